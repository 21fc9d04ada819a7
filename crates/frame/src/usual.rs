//! A quick way to the headers that nearly all frames have: at most one tag, then IPv4 without
//! options or IPv6. Whatever this finds, the full parsers find too.

use super::bytes::be16;
use super::ethernet::{HEADER, IPV4, IPV6, TAG, VLAN};
use super::ip::{TCP, UDP};

/// An IPv4 header, and the four bytes after it.
#[derive(Clone, Copy)]
pub struct UsualIpv4<'a>(pub &'a [u8; 24]);

/// An IPv6 header, and the four bytes after it.
#[derive(Clone, Copy)]
pub struct UsualIpv6<'a>(pub &'a [u8; 44]);

/// The offset of the packet in a frame of `ether_type`, and its first `LEN` bytes.
#[inline(always)]
pub(crate) fn packet<const LEN: usize>(
    frame: &[u8],
    ether_type: u16,
) -> Option<(usize, &[u8; LEN])> {
    let untagged = frame.get(..HEADER + LEN)?;
    if be16(untagged, 12) == ether_type {
        return Some((HEADER, untagged.last_chunk()?));
    }
    let tagged = frame.get(..HEADER + TAG + LEN)?;
    let is_tagged = be16(tagged, 12) == VLAN && be16(tagged, 16) == ether_type;
    is_tagged.then_some((HEADER + TAG, tagged.last_chunk()?))
}

impl<'a> UsualIpv4<'a> {
    #[inline(always)]
    pub fn of(frame: &'a [u8]) -> Option<Self> {
        Self::with_offset(frame).map(|(_, ip)| ip)
    }

    #[inline(always)]
    pub fn with_offset(frame: &'a [u8]) -> Option<(usize, Self)> {
        let (at, header) = packet(frame, IPV4)?;
        (header[0] == 0x45 && be16(header, 2) >= 24).then_some((at, UsualIpv4(header)))
    }

    /// Whether the four bytes after the header are the ports of a whole TCP or UDP packet.
    #[inline(always)]
    pub fn has_ports(self) -> bool {
        be16(self.0, 6) & 0x3fff == 0 && is_tcp_or_udp(self.0[9])
    }
}

impl<'a> UsualIpv6<'a> {
    #[inline(always)]
    pub fn of(frame: &'a [u8]) -> Option<Self> {
        Self::with_offset(frame).map(|(_, ip)| ip)
    }

    #[inline(always)]
    pub fn with_offset(frame: &'a [u8]) -> Option<(usize, Self)> {
        let (at, header) = packet(frame, IPV6)?;
        (header[0] >> 4 == 6 && be16(header, 4) >= 4).then_some((at, UsualIpv6(header)))
    }

    /// Whether the four bytes after the header are the ports of TCP or UDP.
    #[inline(always)]
    pub fn has_ports(self) -> bool {
        is_tcp_or_udp(self.0[6])
    }
}

/// TCP and UDP come mixed, so this must not branch between them.
#[inline(always)]
fn is_tcp_or_udp(protocol: u8) -> bool {
    const IS_TCP_OR_UDP: [bool; 256] = {
        let mut table = [false; 256];
        table[TCP as usize] = true;
        table[UDP as usize] = true;
        table
    };
    IS_TCP_OR_UDP[usize::from(protocol)]
}
