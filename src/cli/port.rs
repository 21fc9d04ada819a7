//! `concise port`: lists and changes the ports of a running forwarder.

use std::io::Write;
use std::slice::from_ref;

use anyhow::{Result, ensure};
use dataplane::port::PortSpec;
use model::port::PortName;
use protocol::net;
use protocol::stats::PortStats;
use protocol::wire::{Features, Message, PortChange};

use super::flags::{UsageError, plain};
use super::observer::ObserverFlags;
use super::output::{Stdout, print_table};
use super::vlans::VlanFlags;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,

    #[command(flatten)]
    forwarder: ObserverFlags,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add a port. With --state, the forwarder opens it again after a restart
    Add {
        /// The port's name and its SPEC, as `concise forward --port` takes them
        #[arg(value_name = "NAME=SPEC", value_parser = plain::<PortSpec>)]
        port: PortSpec,

        #[command(flatten)]
        vlans: VlanFlags,
    },
    /// Change a port's VLAN mode. With --state, the change outlasts a restart
    #[command(group = clap::ArgGroup::new("mode").args(["access", "trunk", "no_vlans"]).required(true))]
    Set {
        /// The port's name. It may instead stand in the flag, as in --access left=10
        #[arg(value_parser = plain::<PortName>)]
        name: Option<PortName>,

        #[command(flatten)]
        vlans: VlanFlags,

        /// Take the port's mode away, so that it carries every frame as it is
        #[arg(long, requires = "name")]
        no_vlans: bool,
    },
    /// Remove a port. Routes to it stay, and work again when it returns
    Del {
        /// The port's name
        #[arg(value_parser = plain::<PortName>)]
        name: PortName,
    },
    /// Print each port's name, OpenFlow number, link state, VLAN mode, SPEC and error
    List {
        /// Print the ports as JSON, with their counters
        #[arg(long)]
        json: bool,
    },
}

pub fn run(args: &Args) -> Result<()> {
    net::block_on(async {
        let mut forwarder = args.forwarder.connect().await?;
        ensure!(
            forwarder.features.has(Features::PORTS),
            "the forwarder is too old for this command; upgrade it"
        );
        let change = match &args.verb {
            Verb::List { json: true } => {
                let ports = forwarder.stats().await?.0.ports;
                return Ok(writeln!(Stdout, "{}", serde_json::to_string_pretty(&ports)?)?);
            }
            Verb::List { json: false } => {
                let ports = forwarder.stats().await?.0.ports;
                return print_table(
                    ["port", "number", "link", "vlans", "spec", "error"],
                    ports.into_iter().map(row),
                );
            }
            Verb::Add { port: PortSpec { name, kind, .. }, vlans } => {
                // The forwarder has another working folder than this command.
                let kind =
                    if forwarder.is_local() { &kind.clone().with_absolute_paths()? } else { kind };
                let spec = kind.to_string();
                ensure!(spec.len() <= 4096, "a SPEC has at most 4096 bytes");
                PortChange::Add(name.clone(), spec, vlans.modes(from_ref(name))?.remove(0))
            }
            Verb::Set { name, vlans, .. } => {
                let name = name
                    .as_ref()
                    .or(vlans.named())
                    .ok_or(UsageError("give the port's name".into()))?;
                PortChange::Set(name.clone(), vlans.modes(from_ref(name))?.remove(0))
            }
            Verb::Del { name } => PortChange::Remove(name.clone()),
        };
        forwarder.ask(&Message::ChangePorts(change)).await.map(drop)
    })
}

fn row((name, port): (String, PortStats)) -> [String; 6] {
    let link = if port.link_up { "up" } else { "down" };
    [
        name,
        port.number.to_string(),
        link.into(),
        port.vlans,
        port.spec,
        port.error.unwrap_or("-".into()),
    ]
}
