//! `concise stats`: prints a running forwarder's counters, once or every second.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use protocol::net;

use super::observer::ObserverFlags;
use super::output::Stdout;

const PERIOD: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Args {
    /// Print the counters as JSON. With --watch, each reading takes one line
    #[arg(long)]
    json: bool,

    /// Print the counters every second, with rates
    #[arg(long)]
    watch: bool,

    #[command(flatten)]
    forwarder: ObserverFlags,
}

pub fn run(args: &Args) -> Result<()> {
    net::block_on(async {
        let mut forwarder = args.forwarder.connect().await?;
        let (mut out, mut before) = (Stdout, None);
        loop {
            // `--json` prints the forwarder's own JSON, because a newer forwarder may send keys
            // that `Stats` lacks.
            let (stats, json) = forwarder.stats().await?;
            match (args.json, args.watch) {
                (true, false) => out.write_all(&json)?,
                (true, true) => {
                    writeln!(out, "{}", serde_json::from_slice::<serde_json::Value>(&json)?)?
                }
                (false, false) => write!(out, "{}", stats.report(None))?,
                (false, true) => {
                    let between = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
                    write!(out, "{between}{}", stats.report(before.as_ref()))?;
                }
            }
            if !args.watch {
                return Ok(());
            }
            before = Some(stats);
            tokio::time::sleep(PERIOD).await;
        }
    })
}
