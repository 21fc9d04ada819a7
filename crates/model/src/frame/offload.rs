//! The offloads that the kernel leaves to a NIC, done in software: finishing a checksum, and
//! segmenting a large frame.

use super::bytes::{be16, set_be16};
use super::checksum::Checksum;
use super::ethernet::Ethernet;
use super::ip::{Ip, UDP};

/// The size of the `virtio_net_hdr` that comes before each frame.
pub const HEADER: usize = 10;

const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;

/// The offloads that a `virtio_net_hdr` requests for its frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offload {
    /// Where the transport header starts, if its checksum is unfinished.
    start: Option<usize>,
    /// The offset of the checksum field in the transport header. The kernel leaves the sum of the
    /// pseudo-header in that field.
    offset: usize,
    segmentation: Option<Segmentation>,
}

#[derive(Clone, Copy, Debug)]
struct Segmentation {
    tcp: bool,
    /// The bytes of payload in each segment.
    size: usize,
}

impl Offload {
    pub fn parse(header: &[u8; HEADER]) -> Offload {
        let field = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        let segmentation = match (header[1] & 0x7f, field(4)) {
            (1 | 4, size @ 1..) => Some(Segmentation { tcp: true, size }),
            (5, size @ 1..) => Some(Segmentation { tcp: false, size }),
            _ => None,
        };
        Offload { start: (header[0] & 1 == 1).then(|| field(6)), offset: field(8), segmentation }
    }

    /// Adjusts the offsets after `bytes` bytes were inserted before the frame's IP header.
    pub fn shift(&mut self, bytes: usize) {
        self.start = self.start.map(|start| start + bytes);
    }

    /// Writes segment `index` of `frame`, and returns whether more segments follow. `reserve` is
    /// given the segment's length and returns the buffer to write to. A frame that need not or
    /// cannot be segmented is written whole, as its only segment.
    pub fn segment<'a>(
        &self,
        frame: &[u8],
        index: usize,
        reserve: impl FnOnce(usize) -> &'a mut [u8],
    ) -> bool {
        let start = self.start.filter(|start| start + self.offset + 2 <= frame.len());
        let layout = start
            .zip(self.segmentation)
            .and_then(|(start, segmentation)| Layout::of(frame, start, segmentation));
        let (headers, payload) =
            frame.split_at(layout.map_or(frame.len(), |layout| layout.payload));
        let mut parts = payload
            .chunks(self.segmentation.map_or(1, |segmentation| segmentation.size))
            .skip(index);
        let (part, more) = (parts.next().unwrap_or_default(), parts.next().is_some());

        let out = reserve(headers.len() + part.len());
        if out.len() == headers.len() + part.len() {
            out[..headers.len()].copy_from_slice(headers);
            out[headers.len()..].copy_from_slice(part);
            match (layout, start) {
                (Some(layout), _) => layout.fix_up(out, frame.len(), index, more),
                (None, Some(start)) => finish_checksum(&mut out[start..], self.offset),
                (None, None) => {}
            }
        }
        more
    }
}

/// Finishes the checksum at `offset` of a transport header.
fn finish_checksum(transport: &mut [u8], offset: usize) {
    // Only SCTP has its checksum at offset 8, and that checksum is a CRC32c.
    if offset == 8 && transport.len() >= 12 {
        transport[8..12].fill(0);
        let crc = crc32c::crc32c(transport);
        transport[8..12].copy_from_slice(&crc.to_le_bytes());
    } else {
        // In UDP, whose checksum is at offset 6, a zero means that there is no checksum.
        let sum = !Checksum::default().bytes(transport).fold();
        set_be16(transport, offset, if sum == 0 && offset == 6 { 0xffff } else { sum });
    }
}

/// Where the headers of a large frame start.
#[derive(Clone, Copy)]
struct Layout {
    segmentation: Segmentation,
    outer_ip: usize,
    /// For a tunneled frame, the offsets of the outer UDP header, if any, and of the inner IP
    /// header.
    tunnel: Option<(Option<usize>, usize)>,
    transport: usize,
    payload: usize,
}

impl Layout {
    fn of(frame: &[u8], transport: usize, segmentation: Segmentation) -> Option<Layout> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let outer = ethernet.ip().ok()??.transport().ok()?;
        let above_outer = outer.bytes.as_ptr().addr() - frame.as_ptr().addr();
        let tunnel = if above_outer == transport {
            None
        } else {
            // The kernel does not say where the inner IP header starts. That header ends at the
            // transport header, and its length field covers the rest of the frame.
            let fits = |&at: &usize| match frame[at] >> 4 {
                4 => {
                    at + 4 * usize::from(frame[at] & 0xf) == transport
                        && usize::from(be16(frame, at + 2)) == frame.len() - at
                }
                6 => {
                    at + 40 == transport
                        && usize::from(be16(frame, at + 4)) == frame.len() - transport
                }
                _ => false,
            };
            let udp = (outer.protocol == UDP).then_some(above_outer);
            Some((
                udp,
                (udp.map_or(above_outer, |udp| udp + 8)..=transport.checked_sub(20)?)
                    .rev()
                    .find(fits)?,
            ))
        };
        let len = if segmentation.tcp {
            20.max(4 * usize::from(frame.get(transport + 12)? >> 4))
        } else {
            8
        };
        let outer_ip = frame.len() - ethernet.payload.len();
        (transport + len <= frame.len()).then_some(Layout {
            segmentation,
            outer_ip,
            tunnel,
            transport,
            payload: transport + len,
        })
    }

    /// Fixes up the headers that were copied into `segment`, from the innermost to the outermost.
    fn fix_up(self, segment: &mut [u8], frame_len: usize, index: usize, more: bool) {
        let transport = &mut segment[self.transport..];
        let (old_len, len) = ((frame_len - self.transport) as u16, transport.len() as u16);
        let checksum = if self.segmentation.tcp {
            let sequence =
                u32::from_be_bytes(*transport[4..].first_chunk().expect("the header is whole"));
            transport[4..8].copy_from_slice(
                &sequence.wrapping_add((index * self.segmentation.size) as u32).to_be_bytes(),
            );
            transport[13] &=
                !(if more { TCP_FIN_PSH } else { 0 } | if index > 0 { TCP_CWR } else { 0 });
            16
        } else {
            set_be16(transport, 4, len);
            6
        };
        let pseudo_header =
            Checksum::default().word(be16(transport, checksum)).replace(old_len, len);
        set_be16(transport, checksum, pseudo_header.fold());
        finish_checksum(transport, checksum);

        if let Some((udp, inner_ip)) = self.tunnel {
            fix_up_ip(&mut segment[inner_ip..], index);
            if let Some(udp) = udp {
                fix_up_tunnel(&mut segment[self.outer_ip..], udp - self.outer_ip);
            }
        }
        fix_up_ip(&mut segment[self.outer_ip..], index);
    }
}

fn fix_up_ip(packet: &mut [u8], index: usize) {
    let len = packet.len();
    if packet[0] >> 4 == 6 {
        return set_be16(packet, 4, (len - 40) as u16);
    }
    set_be16(packet, 2, len as u16);
    set_be16(packet, 4, be16(packet, 4).wrapping_add(index as u16));
    set_be16(packet, 10, 0);
    let sum = Checksum::default().bytes(&packet[..4 * usize::from(packet[0] & 0xf)]);
    set_be16(packet, 10, !sum.fold());
}

fn fix_up_tunnel(packet: &mut [u8], udp: usize) {
    let len = (packet.len() - udp) as u16;
    set_be16(packet, udp + 4, len);
    if let (Ok(ip), 1..) = (Ip::v6(packet).or_else(|_| Ip::v4(packet)), be16(packet, udp + 6)) {
        let pseudo_header =
            Checksum::default().bytes(ip.src()).bytes(ip.dst()).word(UDP.into()).word(len);
        set_be16(packet, udp + 6, pseudo_header.fold());
        finish_checksum(&mut packet[udp..], 6);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        /// A guest or a local process can make the kernel pass on any header at all.
        #[test]
        fn no_virtio_header_causes_a_read_past_the_frame(
            kind in prop::sample::select(vec![0u8, 1, 4, 5]),
            (size, start, offset) in (0..40u8, prop_oneof![Just(34), Just(62), 0..120u8], 0..20u8),
            protocol in prop::sample::select(vec![6u8, 17, 4]),
            mut frame in prop::collection::vec(any::<u8>(), 0..130),
        ) {
            let inner = frame.len().saturating_sub(42) as u8;
            let ip = [
                (12, 8), (13, 0), (14, 0x45), (16, 0), (17, 0), (23, protocol),
                (42, 0x45), (44, 0), (45, inner),
            ];
            for (at, byte) in ip {
                frame.get_mut(at).into_iter().for_each(|to| *to = byte);
            }
            let offload = Offload::parse(&[1, kind, 0, 0, size, 0, start, 0, offset, 0]);
            let mut buffer = [0; 130];
            let ends = (0..=frame.len())
                .any(|index| !offload.segment(&frame, index, |len| &mut buffer[..len]));
            prop_assert!(ends);
        }
    }
}
