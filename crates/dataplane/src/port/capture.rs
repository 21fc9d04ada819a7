//! Reading the frames of a capture file, pcap or pcapng.

use std::io::{Chain, Cursor, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use dpdk::Origin;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketOption;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption;
use pcap_file::pcapng::{Block, PcapNgReader};

use super::pipe::Pipe;

/// The magic number that was already read, followed by the rest of the file. The file may be a
/// pipe, so it cannot be rewound.
type Input = Chain<Cursor<[u8; 4]>, Pipe>;

/// The bit of a pcap file's link type which says that the top four bits hold the length of the
/// frame check sequence, in units of two bytes.
const HAS_FCS_LENGTH: u32 = 1 << 26;

enum Format {
    Pcap(PcapReader<Input>),
    PcapNg(PcapNgReader<Input>),
}

pub struct Capture {
    path: PathBuf,
    format: Format,
    frames: u64,
}

/// Checks, before any frame is forwarded, that `path` is an Ethernet capture. A pcapng file is read
/// to its end, because any frame in it may have another link type. Pipes and devices are not
/// checked, because they can be read only once.
pub fn check(path: &Path) -> Result<()> {
    if path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir()) {
        return Ok(());
    }
    let mut capture = Capture::open(path)?;
    while matches!(capture.format, Format::PcapNg(_)) {
        match capture.next(|_, _| ()) {
            Ok(Some(())) => {}
            Err(error) if error.is::<NotEthernet>() => return Err(error),
            // Damage is not an error yet. The frames before it are forwarded, and the error is
            // reported when the reader reaches it.
            Ok(None) | Err(_) => break,
        }
    }
    Ok(())
}

#[derive(Debug, thiserror::Error)]
#[error("{} is not Ethernet: {what} link type {} ({link:?})", path.display(), u32::from(*link))]
struct NotEthernet {
    path: PathBuf,
    what: String,
    link: DataLink,
}

impl Capture {
    pub fn open(path: &Path) -> Result<Capture> {
        let shown = path.display();
        let mut file = Pipe::open(path).with_context(|| format!("cannot read {shown}"))?;
        let mut magic = [0; 4];
        let not_a_capture = || format!("{shown} is not a pcap or pcapng capture");
        file.read_exact(&mut magic).with_context(not_a_capture)?;
        let input = Cursor::new(magic).chain(file);
        let format = match magic {
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                Format::PcapNg(PcapNgReader::new(input).with_context(not_a_capture)?)
            }
            [0x1f, 0x8b, ..] => bail!("{shown} is compressed; unpack it with gunzip"),
            _ => {
                let reader = PcapReader::new(input).ok().with_context(not_a_capture)?;
                // The high bits of the link type describe the frame check sequence.
                let link = DataLink::from(u32::from(reader.header().datalink) & 0xffff);
                ensure!(
                    link == DataLink::ETHERNET,
                    NotEthernet { path: path.into(), what: "it has".into(), link }
                );
                Format::Pcap(reader)
            }
        };
        Ok(Capture { path: path.into(), format, frames: 0 })
    }

    /// Passes the next frame to `take`, without any frame check sequence, and returns the result.
    /// Returns `None` at the end of the capture.
    pub fn next<T>(&mut self, take: impl FnOnce(&[u8], Origin) -> T) -> Result<Option<T>> {
        let take = |bytes: &[u8], time, wire_len: u32, check_sequence: u32| {
            let wire_len = wire_len.max(bytes.len() as u32).saturating_sub(check_sequence);
            take(&bytes[..bytes.len().min(wire_len as usize)], Origin { time, wire_len })
        };
        self.frames += 1;
        let (path, number) = (&self.path, self.frames);
        let damaged = |cause: anyhow::Error| {
            anyhow!(
                "{} is cut short or damaged at frame {number}: {}",
                path.display(),
                cause.root_cause()
            )
        };
        let reader = match &mut self.format {
            Format::Pcap(reader) => {
                let (link, resolution) =
                    (u32::from(reader.header().datalink), reader.header().ts_resolution);
                let check_sequence = if link & HAS_FCS_LENGTH != 0 { 2 * (link >> 28) } else { 0 };
                let unit = Duration::from_nanos(if let PcapTsResolution::NanoSecond = resolution {
                    1
                } else {
                    1000
                });
                let packet =
                    reader.next_raw_packet().transpose().map_err(|error| damaged(error.into()))?;
                return Ok(packet.map(|packet| {
                    let time = Duration::from_secs(packet.ts_sec.into()) + unit * packet.ts_frac;
                    take(&packet.data, time, packet.orig_len, check_sequence)
                }));
            }
            Format::PcapNg(reader) => reader,
        };
        while let Some(block) = reader.next_block() {
            let (block, state) = block.map_err(|error| damaged(error.into()))?;
            let (interface, data, time, wire_len, options) = match &block {
                Block::EnhancedPacket(packet) => (
                    packet.interface_id,
                    &packet.data,
                    packet.timestamp,
                    packet.original_len,
                    &packet.options[..],
                ),
                Block::Packet(packet) => (
                    packet.interface_id.into(),
                    &packet.data,
                    packet.timestamp,
                    packet.original_len,
                    &[][..],
                ),
                Block::SimplePacket(packet) => {
                    (0, &packet.data, Duration::ZERO, packet.original_len, &[][..])
                }
                _ => continue,
            };
            // The data of a simple block includes its padding.
            let is_padded = matches!(block, Block::SimplePacket(_));
            let data = if is_padded { &data[..data.len().min(wire_len as usize)] } else { data };
            let interface = state.interfaces().get(interface as usize);
            let interface =
                interface.ok_or_else(|| damaged(anyhow!("its interface is not described")))?;
            let link = interface.linktype;
            ensure!(
                link == DataLink::ETHERNET,
                NotEthernet { path: path.clone(), what: format!("frame {number} has"), link }
            );
            // An interface gives the length in bits, although some writers give it in bytes.
            let of_interface = interface.options.iter().find_map(|option| match *option {
                InterfaceDescriptionOption::IfFcsLen(len) => {
                    Some(if len < 8 { len } else { len / 8 }.into())
                }
                _ => None,
            });
            let of_frame = options.iter().find_map(|option| match option {
                EnhancedPacketOption::Flags(flags) => {
                    Some(flags >> 5 & 0xf).filter(|&bytes| bytes > 0)
                }
                _ => None,
            });
            return Ok(Some(take(data, time, wire_len, of_frame.or(of_interface).unwrap_or(0))));
        }
        Ok(None)
    }
}
