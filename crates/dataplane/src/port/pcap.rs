//! `pcap:` ports, which read and write capture files.
//!
//! DPDK's pcap driver cannot tell the end of a file from a pause in traffic. That driver also loses
//! or truncates a frame when mbufs run short or the frame is large.

use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use daemon::shutdown;
use dpdk::{BURST, MAX_FRAME, Mbuf, Origin, OriginField, Pool};
use frame::{Frame, Mac};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::capture::Capture;
use super::pipe::Pipe;
use super::queues::{AlwaysUp, Port, Receive, Transmit};
use super::unpack::Unpacker;

pub fn open(
    input: Option<(&Path, Unpacker)>,
    output: Option<&Path>,
    index: usize,
    mtu: Option<usize>,
    origins: OriginField,
) -> Result<Port> {
    let mut rx: Vec<Box<dyn Receive>> = Vec::new();
    if let Some((path, unpacker)) = input {
        let spares = [unpacker.pool, unpacker.large].map(|pool| (pool, Vec::with_capacity(1)));
        rx.push(Box::new(PcapRx { capture: Capture::open(path)?, spares, origins, ended: false }));
    }
    let tx: Box<dyn Transmit> = match output {
        Some(path) => Box::new(PcapOutput { origins: Some(origins), ..PcapOutput::create(path)? }),
        None => Box::new(Discard),
    };
    let mac = Mac::generated(index);
    Ok(Port { mac, mtu: mtu.unwrap_or(MAX_FRAME), rx, tx: vec![tx], link: Arc::new(AlwaysUp) })
}

struct PcapRx {
    capture: Capture,
    /// Each pool with the mbufs already taken from it, smallest mbufs first. A frame is read only
    /// when every pool has a spare mbuf, so the frame always has a buffer.
    spares: [(Arc<Pool>, Vec<Mbuf>); 2],
    origins: OriginField,
    ended: bool,
}

impl Receive for PcapRx {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        for _ in 0..BURST {
            let ready = |(pool, spares): &mut (Arc<Pool>, Vec<Mbuf>)| {
                !spares.is_empty() || pool.push(spares).is_some()
            };
            if self.ended || !self.spares.iter_mut().all(ready) {
                break;
            }
            let read = self.capture.next(|bytes, origin| {
                let fitting = self.spares.iter().position(|(pool, _)| pool.room() >= bytes.len());
                let mut frame =
                    self.spares[fitting.unwrap_or(0)].1.pop().expect("each pool has a spare");
                frame.fill(bytes);
                // The length of a whole frame may yet change with its tag.
                let is_whole = origin.wire_len as usize <= bytes.len();
                let wire_len = if is_whole { 0 } else { origin.wire_len };
                self.origins.set(&mut frame, Origin { wire_len, ..origin });
                frames.push(frame);
            });
            self.ended = !matches!(read, Ok(Some(())));
            // A pipe that is abandoned at shutdown looks like a truncated file, which is no error.
            if !shutdown::is_urgent() {
                read?;
            }
        }
        Ok(())
    }

    fn can_wait(&self) -> bool {
        true
    }

    fn has_ended(&self) -> bool {
        self.ended
    }
}

/// Writes frames to a pcap file.
pub struct PcapOutput {
    path: PathBuf,
    writer: PcapWriter<BufWriter<Pipe>>,
    /// Where the frames of a capture have their timestamps and wire lengths, which are kept.
    origins: Option<OriginField>,
    /// Whether the warning about an abandoned pipe has been logged.
    has_warned: bool,
}

impl PcapOutput {
    pub fn create(path: &Path) -> Result<PcapOutput> {
        let file =
            Pipe::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        let header = PcapHeader {
            snaplen: 262_144,
            endianness: pcap_file::Endianness::Little,
            ..PcapHeader::default()
        };
        let writer = PcapWriter::with_header(BufWriter::with_capacity(1 << 18, file), header)?;
        Ok(PcapOutput { path: path.into(), writer, origins: None, has_warned: false })
    }

    /// The current time, as a capture's timestamp.
    pub fn now() -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    pub fn record(&mut self, time: Duration, frame: &[u8]) -> Result<()> {
        self.write(Origin { time, wire_len: 0 }, frame)
    }

    fn write(&mut self, Origin { time, wire_len }: Origin, frame: &[u8]) -> Result<()> {
        // A pcap file has 32 bits for the seconds, and a pcapng file may give a later time.
        let time = time.min(Duration::from_secs(u32::MAX.into()));
        let written = self.writer.write_packet(&PcapPacket::new(
            time,
            wire_len.max(frame.len() as u32),
            frame,
        )?);
        self.check(written.map(drop))
    }

    /// Adds the path to a write error. A pipe that is abandoned at shutdown gives only a warning.
    fn check(&mut self, result: Result<(), impl Into<anyhow::Error>>) -> Result<()> {
        let Err(error) = result else { return Ok(()) };
        let (path, error) = (self.path.display(), error.into());
        let cause = error.root_cause();
        let is_abandoned = cause
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::TimedOut);
        ensure!(is_abandoned && shutdown::is_urgent(), "cannot write {path}: {cause}");
        if !std::mem::replace(&mut self.has_warned, true) {
            log::warn!("nobody reads {path}, so the last frames sent there are lost");
        }
        Ok(())
    }
}

impl Transmit for PcapOutput {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let (now, origins) = (Origin { time: Self::now(), wire_len: 0 }, self.origins);
        let origin = |frame| origins.and_then(|origins| origins.get(frame)).unwrap_or(now);
        frames.iter().try_for_each(|frame| self.write(origin(frame), frame.bytes()))?;
        dpdk::free(frames);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let flushed = self.writer.flush();
        self.check(flushed)
    }
}

/// A transmit queue that accepts every frame and frees it.
pub struct Discard;

impl Transmit for Discard {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        dpdk::free(frames);
        Ok(())
    }
}
