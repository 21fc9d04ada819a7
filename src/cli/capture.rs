//! `concise capture`: fetches copies of a running forwarder's frames, and writes them as pcapng.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use daemon::overlap::Files;
use daemon::shutdown;
use model::port::{CaptureFilter, PortId, PortName, PortSet};
use model::text::count;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use protocol::net;
use protocol::wire::{CapturedFrame, Message};

use super::capture_filter;
use super::flags::{UsageError, plain, seconds};
use super::observer::ObserverFlags;
use super::output::Stdout;

#[derive(clap::Args)]
pub struct Args {
    /// The pcapng file to write [default: stdout]
    #[arg(short, long, short_alias = 'w', value_name = "FILE")]
    output: Option<PathBuf>,

    /// Stop after this many frames
    #[arg(long, value_name = "N", default_value = "10000", value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,

    /// Stop after this many seconds
    #[arg(long, value_name = "S", value_parser = seconds)]
    seconds: Option<Duration>,

    /// Capture only frames that came in on this port. May be repeated
    #[arg(long = "port", value_name = "NAME", value_parser = plain::<PortName>)]
    ports: Vec<PortName>,

    /// Capture only frames that the forwarder dropped, or held for a neighbour
    #[arg(long)]
    dropped: bool,

    /// Capture only frames that meet this expression, which is written as for tcpdump
    #[arg(long, value_name = "EXPRESSION")]
    filter: Option<String>,

    /// The most bytes to keep of each frame
    #[arg(long, value_name = "N", default_value = "9216", value_parser = clap::value_parser!(u16).range(14..))]
    snap_len: u16,

    #[command(flatten)]
    forwarder: ObserverFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let path = args.output.as_ref().filter(|path| path.as_os_str() != "-");
    if path.is_none() && io::stdout().is_terminal() {
        bail!(UsageError(
            "stdout is a terminal; give -o FILE, or use a pipe: concise capture | tshark -r -"
                .into()
        ));
    }
    args.forwarder.tls.files(Files::default()).writes("-o", path).check()?;
    let filter = args.filter.as_deref().map(capture_filter::compile).transpose()?;
    // A filter must see the headers, however little of them is kept.
    let copied = if filter.is_some() { args.snap_len.max(256) } else { args.snap_len };
    let interrupted = shutdown::flag_on_signals()?;
    net::block_on(async {
        let mut forwarder = args.forwarder.connect().await?;
        let ports = forwarder.ports.clone();
        let named = args.ports.iter().map(|port| PortId::find(port, &ports));
        let named: PortSet = named.collect::<Result<_>>()?;
        let request = Message::AskFrames(CaptureFilter {
            // Without --port, the ports that are added during the capture are included.
            from: if named.is_empty() { PortSet::from_bits(u64::MAX) } else { named },
            only_dropped: args.dropped,
            snap_len: copied,
        });
        // Ask before creating the file, so that a refusal does not truncate an earlier capture.
        let (start, mut answer) = (Instant::now(), forwarder.ask(&request).await?);
        let out: Box<dyn Write> = match path {
            Some(path) => Box::new(
                (File::options().write(true).create(true).truncate(true).mode(0o600).open(path))
                    .with_context(|| format!("cannot write {}", path.display()))?,
            ),
            None => Box::new(Stdout),
        };
        let mut file = Pcapng::start(out, args.snap_len)?;
        ports.iter().try_for_each(|port| file.add_port(port.to_string()))?;
        log::info!("capturing");

        let mut left = args.count;
        loop {
            let Message::Frames { missed, mut frames } = answer else {
                bail!("the forwarder answered a request for frames with another message")
            };
            if let Some(selects) = &filter {
                frames.retain(|frame| selects(&frame.bytes, frame.len));
                frames.iter_mut().for_each(|frame| frame.bytes.truncate(args.snap_len.into()));
            }
            let frames = &frames[..left.min(frames.len() as u64) as usize];
            let used = frames.iter().flat_map(|frame| (frame.to | frame.from.into()).iter());
            if let Some(last) =
                used.map(PortId::index).max().filter(|&last| last >= file.ports.len())
            {
                let now = forwarder.stats().await?.0.ports;
                for number in file.ports.len() + 1..=last + 1 {
                    let found = now.iter().find(|(_, port)| port.number == number);
                    file.add_port(found.map_or(format!("~{number}"), |(name, _)| name.clone()))?;
                }
            }
            file.write(frames)?;
            left -= frames.len() as u64;
            let is_late = args.seconds.is_some_and(|limit| start.elapsed() >= limit);
            // Relaxed: the flag carries no other data. Its partner is the signal handler's store.
            if left == 0 || is_late || interrupted.load(Relaxed) {
                log::info!(
                    "{} written; {} came too fast to copy",
                    count(args.count - left, "frame"),
                    count(missed, "frame")
                );
                return Ok(());
            }
            answer = forwarder.ask(&request).await?;
        }
    })
}

/// A pcapng file with an interface for each port. Each frame's comment says where the frame went,
/// or why it was dropped.
struct Pcapng {
    writer: PcapNgWriter<Vec<u8>>,
    out: Box<dyn Write>,
    ports: Vec<String>,
    snap_len: u16,
}

impl Pcapng {
    fn start(out: Box<dyn Write>, snap_len: u16) -> Result<Self> {
        Ok(Pcapng { writer: PcapNgWriter::new(Vec::new())?, out, ports: Vec::new(), snap_len })
    }

    /// Describes the port with the next index.
    fn add_port(&mut self, name: String) -> Result<()> {
        let options = vec![InterfaceDescriptionOption::IfName(name.as_str().into())];
        let (linktype, snaplen) = (DataLink::ETHERNET, self.snap_len.into());
        self.writer.write_pcapng_block(InterfaceDescriptionBlock { linktype, snaplen, options })?;
        self.ports.push(name);
        Ok(())
    }

    /// Writes and flushes whole blocks, so that the file is valid after every call.
    fn write(&mut self, frames: &[CapturedFrame]) -> Result<()> {
        for frame in frames {
            let to =
                frame.to.iter().filter_map(|port| Some(self.ports.get(port.index())?.as_str()));
            let mut comment = match frame.to.is_empty() {
                _ if frame.to_controller => "to controller".into(),
                true if frame.reason == CapturedFrame::HELD => frame.reason.clone(),
                true => format!("dropped: {}", frame.reason),
                false => format!("to {}", to.collect::<Vec<_>>().join("+")),
            };
            if let Some((vni, endpoint)) = frame.tunnel {
                comment += &format!("; came in VNI {vni} from {endpoint}");
            }
            self.writer.write_pcapng_block(EnhancedPacketBlock {
                interface_id: frame.from.index() as u32,
                timestamp: frame.time,
                original_len: frame.len,
                data: (&frame.bytes[..]).into(),
                options: vec![EnhancedPacketOption::Common(CommonOption::Comment(comment.into()))],
            })?;
        }
        self.out.write_all(&std::mem::take(self.writer.get_mut()))?;
        Ok(self.out.flush()?)
    }
}
