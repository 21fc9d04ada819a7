//! Segmenting a large frame: where its headers are, and how they differ in each segment.

use super::bytes::{be16, set_be16};
use super::checksum::{Checksum, finish_checksum};
use super::ethernet::{Ethernet, IPV4, IPV6, MPLS};
use super::ip::{Ip, UDP};

const GRE: u8 = 47;
const GRE_HAS_CHECKSUM: u8 = 0x80;
const TCP_FIN_PSH: u8 = 0x09;
pub const TCP_CWR: u8 = 0x80;

/// How a large frame is to be segmented.
#[derive(Clone, Copy, Debug)]
pub struct Segmentation {
    /// Whether the frame is TCP. Otherwise it is UDP.
    pub tcp: bool,
    /// Whether the TCP flag CWR belongs on the first segment only, as in classic ECN. In accurate
    /// ECN the flag is a bit of a counter, and stays on every segment.
    pub classic_ecn: bool,
    /// The bytes of payload in each segment.
    pub size: usize,
}

/// Where the headers of a large frame start.
#[derive(Clone, Copy)]
pub struct Layout {
    segmentation: Segmentation,
    /// The first IP header, which follows any VLAN tags and MPLS labels.
    outer_ip: usize,
    tunnel: Option<Tunnel>,
    has_labels: bool,
    transport: usize,
    pub payload: usize,
}

#[derive(Clone, Copy)]
struct Tunnel {
    /// The protocol that follows the outer IP header, and where its header starts.
    protocol: u8,
    start: usize,
    inner_ip: usize,
}

impl Layout {
    /// Finds the headers of `frame`, whose TCP or UDP header starts at `transport`.
    pub fn of(frame: &[u8], transport: usize, segmentation: Segmentation) -> Option<Layout> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let has_labels = matches!(ethernet.ether_type()?, MPLS | 0x8848);
        let packet = match ethernet.ether_type()? {
            IPV4 | IPV6 => ethernet.payload,
            _ if has_labels => below_labels(ethernet.payload)?,
            _ => return None,
        };
        let outer = parse_ip(packet)?.transport().ok()?;
        let start = outer.bytes.as_ptr().addr() - frame.as_ptr().addr();
        let tunnel = match start == transport {
            true => None,
            false => {
                let least = start + if outer.protocol == UDP { 8 } else { 0 };
                let inner_ip = find_inner_ip(frame, least, transport)?;
                Some(Tunnel { protocol: outer.protocol, start, inner_ip })
            }
        };
        let header_len = match segmentation.tcp {
            true => 20.max(4 * usize::from(frame.get(transport + 12)? >> 4)),
            false => 8,
        };
        let (outer_ip, payload) = (frame.len() - packet.len(), transport + header_len);
        let layout = Layout { segmentation, outer_ip, tunnel, has_labels, transport, payload };
        (payload <= frame.len()).then_some(layout)
    }

    /// Where the IP header of the transport header starts, unless it is below MPLS labels or in a
    /// tunnel other than over UDP.
    pub fn network(self) -> Option<usize> {
        match self.tunnel {
            _ if self.has_labels => None,
            Some(tunnel) => (tunnel.protocol == UDP).then_some(tunnel.inner_ip),
            None => Some(self.outer_ip),
        }
    }

    /// Fixes up the headers that were copied into `segment`, from the innermost to the outermost.
    /// It is segment `index` of a frame of `frame_len` bytes, and `more` says whether others
    /// follow.
    pub fn fix_up(self, segment: &mut [u8], frame_len: usize, index: usize, more: bool) {
        let transport = &mut segment[self.transport..];
        let (old_len, len) = ((frame_len - self.transport) as u16, transport.len() as u16);
        let checksum = if self.segmentation.tcp {
            let sequence =
                u32::from_be_bytes(*transport[4..].first_chunk().expect("the header is whole"));
            transport[4..8].copy_from_slice(
                &sequence.wrapping_add((index * self.segmentation.size) as u32).to_be_bytes(),
            );
            if more {
                transport[13] &= !TCP_FIN_PSH;
            }
            if index > 0 && self.segmentation.classic_ecn {
                transport[13] &= !TCP_CWR;
            }
            16
        } else {
            set_be16(transport, 4, len);
            6
        };
        let pseudo_header =
            Checksum::default().word(be16(transport, checksum)).replace(old_len, len);
        set_be16(transport, checksum, pseudo_header.fold());
        finish_checksum(transport, checksum);

        if let Some(Tunnel { protocol, start, inner_ip }) = self.tunnel {
            fix_up_ip(&mut segment[inner_ip..], index);
            match protocol {
                UDP => fix_up_udp(&mut segment[self.outer_ip..], start - self.outer_ip),
                GRE => fix_up_gre(&mut segment[start..]),
                _ => {}
            }
        }
        fix_up_ip(&mut segment[self.outer_ip..], index);
    }
}

fn parse_ip(packet: &[u8]) -> Option<Ip<'_>> {
    Ip::v6(packet).or_else(|_| Ip::v4(packet)).ok()
}

/// What follows the MPLS label that is marked as the bottom of the stack.
fn below_labels(stack: &[u8]) -> Option<&[u8]> {
    let bottom = stack.as_chunks::<4>().0.iter().position(|label| label[2] & 1 == 1)?;
    Some(&stack[4 * (bottom + 1)..])
}

/// The kernel does not say where a tunnel's inner IP header starts. That header starts at `least`
/// or later and ends at the transport header, and its length field covers the rest of the frame.
fn find_inner_ip(frame: &[u8], least: usize, transport: usize) -> Option<usize> {
    let fits = |&at: &usize| match frame[at] >> 4 {
        4 => {
            at + 4 * usize::from(frame[at] & 0xf) == transport
                && usize::from(be16(frame, at + 2)) == frame.len() - at
        }
        6 => at + 40 == transport && usize::from(be16(frame, at + 4)) == frame.len() - transport,
        _ => false,
    };
    (least..=transport.checked_sub(20)?).rev().find(fits)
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

/// Fixes up the UDP header of a tunnel, which is at offset `udp` of the outer IP packet.
fn fix_up_udp(packet: &mut [u8], udp: usize) {
    let len = (packet.len() - udp) as u16;
    set_be16(packet, udp + 4, len);
    if let (Some(ip), 1..) = (parse_ip(packet), be16(packet, udp + 6)) {
        let pseudo_header =
            Checksum::default().bytes(ip.src()).bytes(ip.dst()).word(UDP.into()).word(len);
        set_be16(packet, udp + 6, pseudo_header.fold());
        finish_checksum(&mut packet[udp..], 6);
    }
}

/// GRE's optional checksum covers its own header and all that follows, with no pseudo-header.
fn fix_up_gre(gre: &mut [u8]) {
    if gre[0] & GRE_HAS_CHECKSUM != 0 {
        set_be16(gre, 4, 0);
        finish_checksum(gre, 4);
    }
}
