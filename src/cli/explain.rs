//! `concise explain`: prints the way of one frame through a running forwarder.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use controller::api::Explanation;
use protocol::net;

use super::api::{self, ApiFlags};
use super::output::Stdout;

#[derive(clap::Args)]
#[command(mut_arg("idempotency_key", |key| key.hide(true)))]
pub struct Args {
    /// The port on which the frame comes in
    #[arg(long = "in", value_name = "PORT")]
    port: String,

    /// The frame's name, with its fields joined by commas
    #[arg(required_unless_present = "capture", conflicts_with = "capture")]
    name: Option<String>,

    /// A pcap or pcapng file that holds the frame
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,

    /// The number of the frame in that file, counting from 1 as Wireshark does
    #[arg(long, value_name = "N", default_value = "1", requires = "capture", value_parser = clap::value_parser!(u64).range(1..))]
    frame: u64,

    /// The switch to ask, if the controller has several
    #[arg(long, value_name = "NAME")]
    switch: Option<String>,

    #[command(flatten)]
    api: ApiFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let mut client = args.api.client()?;
    client.query.push(("port", args.port.clone()));
    client.query.extend(args.switch.clone().map(|switch| ("switch", switch)));
    client.query.extend(args.name.clone().map(|name| ("name", name)));
    if let Some(path) = &args.capture {
        client.query.push(("frame", hex::encode(read_frame(path, args.frame)?)));
    }
    let Explanation { steps, .. } = net::block_on(api::get(&client, &["explain"]))?;
    for step in steps {
        writeln!(Stdout, "{:11} {}", step.topic + ":", step.text)?;
    }
    Ok(())
}

/// The bytes that a snap length has cut off the frame are taken to be zero.
#[cfg(feature = "dpdk")]
fn read_frame(path: &Path, number: u64) -> Result<Vec<u8>> {
    let mut capture = dataplane::port::Capture::open(path)?;
    let mut frame = Vec::new();
    for read in 0..number {
        let next = capture.next(|bytes, origin| {
            frame = bytes.into();
            frame.resize(bytes.len().max(origin.wire_len.min(1 << 16) as usize), 0);
        });
        let frames = model::text::count(read, "frame");
        anyhow::ensure!(next?.is_some(), "{} has only {frames}", path.display());
    }
    Ok(frame)
}

#[cfg(not(feature = "dpdk"))]
fn read_frame(_: &Path, _: u64) -> Result<Vec<u8>> {
    anyhow::bail!("--capture needs a build with DPDK")
}
