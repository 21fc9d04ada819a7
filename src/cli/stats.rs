use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::{plain, secure};
use crate::net::{self, Addr, HANDSHAKE, Service};
use crate::protocol::{Channel, Message, Role};
use crate::stats::Stats;

const PERIOD: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Args {
    /// The forwarder's control socket [default: a local one's]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    control: Option<Addr>,

    /// Print JSON; with --watch, one line each time
    #[arg(long)]
    json: bool,

    /// Print them every second, with rates
    #[arg(long)]
    watch: bool,

    #[command(flatten)]
    security: net::Options,
}

pub fn run(args: &Args) -> Result<()> {
    let security = secure(&args.security, &args.control)?;
    let addr = args.control.clone().unwrap_or_else(|| Service::Control.find_local());
    net::block_on(async {
        let stream = net::connect(&addr, &security)
            .await
            .context("no forwarder answers (--control names its address)")?;
        let (mut channel, _) =
            Channel::open(stream, Role::Observer).await.with_context(|| addr.to_string())?;
        let (mut out, mut before) = (io::stdout(), None);
        loop {
            let json = ask(&mut channel).await.with_context(|| addr.to_string())?;
            // JSON is passed on as it is, since a newer forwarder may have more to say.
            let stats: Stats = serde_json::from_slice(&json)?;
            match (args.json, args.watch) {
                (true, false) => out.write_all(&json)?,
                (true, true) => {
                    writeln!(out, "{}", serde_json::from_slice::<serde_json::Value>(&json)?)?
                }
                (false, false) => write!(out, "{}", stats.report(None))?,
                (false, true) => {
                    let between = if out.is_terminal() { CLEAR_SCREEN } else { "\n" };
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

async fn ask(channel: &mut Channel) -> Result<bytes::Bytes> {
    channel.send(&Message::AskStats).await?;
    let reply = tokio::time::timeout(HANDSHAKE, channel.reply())
        .await
        .ok()
        .context("it does not answer")?;
    let Message::Stats(json) = reply? else { bail!("it sent no counters") };
    Ok(json)
}
