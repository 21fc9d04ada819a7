//! `concise port`: lists and changes the ports of a running forwarder.

use std::io::Write;
use std::slice::from_ref;

use anyhow::{Result, ensure};
use dataplane::port::PortSpec;
use indexmap::IndexMap;
use model::port::{PortName, SettingsChange, VlanMode};
use protocol::net;
use protocol::stats::PortStats;
use protocol::wire::{Features, Message, PortChange};

use super::flags::{UsageError, plain};
use super::observer::ObserverFlags;
use super::output::{Stdout, print_table};
use super::router::flags::AddressFlags;
use super::tunnel::flags::OverlayFlags;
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
        #[arg(value_name = "NAME=SPEC", value_parser = |text: &str| plain::<PortSpec>(text).map(Box::new))]
        port: Box<PortSpec>,

        #[command(flatten)]
        vlans: VlanFlags,

        #[command(flatten)]
        addresses: AddressFlags,

        #[command(flatten)]
        overlay: OverlayFlags,
    },
    /// Change a port's VLAN mode or a tunnel's VNIs, or replace a port's addresses or its gateways. With --state, the change outlasts a restart
    #[command(group = clap::ArgGroup::new("mode").args(["access", "trunk", "no_vlans"]))]
    #[command(group = clap::ArgGroup::new("change").multiple(true).required(true)
        .args(["access", "trunk", "no_vlans", "addresses", "gateways", "no_addresses", "no_gateways", "vnis", "vteps"]))]
    Set {
        /// The port's name. It may instead stand in the flag, as in --access left=10
        #[arg(value_parser = plain::<PortName>)]
        name: Option<PortName>,

        #[command(flatten)]
        vlans: VlanFlags,

        /// Take the port's mode away, so that it carries every frame as it is
        #[arg(long, requires = "name")]
        no_vlans: bool,

        #[command(flatten)]
        addresses: AddressFlags,

        /// Take the port's addresses and gateways away, so that it is no longer routed
        #[arg(long, requires = "name", conflicts_with_all = ["addresses", "gateways"])]
        no_addresses: bool,

        /// Take the port's gateways away
        #[arg(long, requires = "name", conflicts_with = "gateways")]
        no_gateways: bool,

        #[command(flatten)]
        overlay: OverlayFlags,
    },
    /// Remove a port. Routes to it stay, and work again when it returns
    Del {
        /// The port's name
        #[arg(value_parser = plain::<PortName>)]
        name: PortName,
    },
    /// Print each port's name, OpenFlow number, link state, VLAN mode, SPEC, addresses and error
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
                return print_ports(ports);
            }
            Verb::Add { port, vlans, addresses, overlay } => {
                let PortSpec { name, kind, .. } = &**port;
                // The forwarder has another working folder than this command.
                let kind =
                    if forwarder.is_local() { &kind.clone().with_absolute_paths()? } else { kind };
                let spec = kind.to_string();
                ensure!(spec.len() <= 4096, "a SPEC has at most 4096 bytes");
                PortChange::Add(name.clone(), spec, change_of(name, vlans, addresses, overlay)?)
            }
            Verb::Set { name, vlans, no_vlans, addresses, no_addresses, no_gateways, overlay } => {
                let name = name
                    .as_ref()
                    .or(vlans.named())
                    .or(addresses.named())
                    .or(overlay.named())
                    .ok_or(UsageError("give the port's name".into()))?;
                let given = change_of(name, vlans, addresses, overlay)?;
                let change = SettingsChange {
                    vlans: given.vlans.or(no_vlans.then(VlanMode::default)),
                    addresses: given.addresses.or(no_addresses.then(Vec::new)),
                    gateways: given.gateways.or((*no_addresses || *no_gateways).then(Vec::new)),
                    overlay: given.overlay,
                };
                PortChange::Set(name.clone(), change)
            }
            Verb::Del { name } => PortChange::Remove(name.clone()),
        };
        if let PortChange::Add(.., change) | PortChange::Set(_, change) = &change {
            ensure!(
                forwarder.features.has(Features::ROUTER)
                    || change.addresses.is_none()
                        && change.gateways.is_none()
                        && change.overlay.is_empty(),
                "the forwarder is too old for addresses and tunnels; upgrade it"
            );
        }
        forwarder.ask(&Message::ChangePorts(change)).await.map(drop)
    })
}

fn change_of(
    name: &PortName,
    vlans: &VlanFlags,
    addresses: &AddressFlags,
    overlay: &OverlayFlags,
) -> Result<SettingsChange> {
    let mut changes = vlans.changes(from_ref(name))?;
    addresses.add_to(from_ref(name), &mut changes)?;
    overlay.add_to((from_ref(name), from_ref(name)), &mut changes)?;
    Ok(changes.remove(0))
}

/// The column of addresses is there only if some port has any.
fn print_ports(ports: IndexMap<String, PortStats>) -> Result<()> {
    if ports.values().all(|port| port.addresses.is_empty()) {
        return print_table(
            ["port", "number", "link", "vlans", "spec", "error"],
            ports.into_iter().map(row),
        );
    }
    let routed_row = |(name, port): (String, PortStats)| {
        let gateways = port.gateways.iter().map(|gateway| format!("gateway={gateway}"));
        let all = Vec::from_iter(port.addresses.iter().cloned().chain(gateways));
        let addresses = if all.is_empty() { "-".into() } else { all.join(",") };
        let [name, number, link, vlans, spec, error] = row((name, port));
        [name, number, link, vlans, spec, addresses, error]
    };
    print_table(
        ["port", "number", "link", "vlans", "spec", "addresses", "error"],
        ports.into_iter().map(routed_row),
    )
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
