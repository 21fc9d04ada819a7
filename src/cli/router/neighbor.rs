//! `concise neighbor`: lists the neighbours of a running forwarder's routed ports.

use std::io::Write;

use anyhow::{Result, bail, ensure};
use protocol::net;
use protocol::stats::NeighborReport;
use protocol::wire::{Features, Message};

use crate::cli::observer::ObserverFlags;
use crate::cli::output::{Stdout, print_table};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,

    #[command(flatten)]
    forwarder: ObserverFlags,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Print each neighbour's address, port, MAC and state, and whether it is a next hop or a host
    List {
        /// Print the neighbours as JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(args: &Args) -> Result<()> {
    let Verb::List { json } = args.verb;
    let all = net::block_on(fetch(&args.forwarder))?;
    if json {
        return Ok(writeln!(Stdout, "{}", serde_json::to_string_pretty(&all)?)?);
    }
    let row = |NeighborReport { address, port, mac, state, next_hop }| {
        let role = if next_hop { "next hop" } else { "host" };
        [address, port, mac.unwrap_or("-".into()), state, role.into()]
    };
    print_table(["address", "port", "mac", "state", "role"], all.into_iter().map(row))
}

async fn fetch(flags: &ObserverFlags) -> Result<Vec<NeighborReport>> {
    let mut forwarder = flags.connect().await?;
    ensure!(
        forwarder.features.has(Features::ROUTER),
        "the forwarder is too old for this command; upgrade it"
    );
    let mut all = Vec::new();
    loop {
        let Message::Neighbors(json) =
            forwarder.ask(&Message::AskNeighbors(all.len() as u32)).await?
        else {
            bail!("the forwarder answered a request for neighbours with another message")
        };
        let page: Vec<_> = serde_json::from_slice(&json)?;
        if page.is_empty() {
            return Ok(all);
        }
        all.extend(page);
    }
}
