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

/// The first `LEN` bytes of the packet at `start`, if the EtherType before it is `ether_type`.
#[inline(always)]
fn packet<const LEN: usize>(frame: &[u8], start: usize, ether_type: u16) -> Option<&[u8; LEN]> {
    let headers = frame.get(..start + LEN)?;
    headers.last_chunk().filter(|_| be16(headers, start - 2) == ether_type)
}

/// What `at` finds behind no tag or one, with its offset.
#[inline(always)]
fn behind_any_tag<T>(frame: &[u8], at: impl Fn(usize) -> Option<T>) -> Option<(usize, T)> {
    if let Some(found) = at(HEADER) {
        return Some((HEADER, found));
    }
    let found = at(HEADER + TAG)?;
    (be16(frame, 12) == VLAN).then_some((HEADER + TAG, found))
}

impl<'a> UsualIpv4<'a> {
    #[inline(always)]
    fn at(frame: &'a [u8], start: usize) -> Option<Self> {
        let header = packet(frame, start, IPV4)?;
        (header[0] == 0x45 && be16(header, 2) >= 24).then_some(UsualIpv4(header))
    }

    #[inline(always)]
    pub fn untagged(frame: &'a [u8]) -> Option<Self> {
        Self::at(frame, HEADER)
    }

    #[inline(always)]
    pub fn of(frame: &'a [u8]) -> Option<Self> {
        Self::with_offset(frame).map(|(_, ip)| ip)
    }

    #[inline(always)]
    pub fn with_offset(frame: &'a [u8]) -> Option<(usize, Self)> {
        behind_any_tag(
            frame,
            #[inline(always)]
            |start| Self::at(frame, start),
        )
    }

    /// The length that the header gives the whole packet.
    #[inline(always)]
    pub fn total_len(self) -> usize {
        be16(self.0, 2).into()
    }

    #[inline(always)]
    pub fn is_routable(self) -> bool {
        self.0[8] > 1 && self.is_between_hosts()
    }

    /// Whether the first byte of each address shows that it is an ordinary host's.
    #[inline(always)]
    pub fn is_between_hosts(self) -> bool {
        const IS_SPECIAL: [bool; 256] = {
            let mut table = [false; 256];
            let mut byte = 0;
            while byte < 256 {
                table[byte] = matches!(byte, 0 | 127 | 169 | 224..=239 | 255);
                byte += 1;
            }
            table
        };
        !(IS_SPECIAL[usize::from(self.0[12])] | IS_SPECIAL[usize::from(self.0[16])])
    }

    /// Whether the header's checksum is right.
    #[inline(always)]
    pub fn is_intact(self) -> bool {
        let words = self.0[..20].as_chunks().0.iter();
        // A sum in ones' complement is right if it is a multiple of 0xffff, in either byte order.
        words.map(|&word| u64::from(u32::from_ne_bytes(word))).sum::<u64>() % 0xffff == 0
    }

    /// Whether the four bytes after the header are the ports of a whole TCP or UDP packet.
    #[inline(always)]
    pub fn has_ports(self) -> bool {
        be16(self.0, 6) & 0x3fff == 0 && is_tcp_or_udp(self.0[9])
    }
}

impl<'a> UsualIpv6<'a> {
    #[inline(always)]
    fn at(frame: &'a [u8], start: usize) -> Option<Self> {
        let header = packet(frame, start, IPV6)?;
        (header[0] >> 4 == 6 && be16(header, 4) >= 4).then_some(UsualIpv6(header))
    }

    #[inline(always)]
    pub fn untagged(frame: &'a [u8]) -> Option<Self> {
        Self::at(frame, HEADER)
    }

    #[inline(always)]
    pub fn of(frame: &'a [u8]) -> Option<Self> {
        Self::with_offset(frame).map(|(_, ip)| ip)
    }

    #[inline(always)]
    pub fn with_offset(frame: &'a [u8]) -> Option<(usize, Self)> {
        behind_any_tag(
            frame,
            #[inline(always)]
            |start| Self::at(frame, start),
        )
    }

    #[inline(always)]
    pub fn total_len(self) -> usize {
        40 + usize::from(be16(self.0, 4))
    }

    #[inline(always)]
    pub fn is_routable(self) -> bool {
        self.0[7] > 1 && self.is_between_hosts() && self.has_ports()
    }

    /// Whether the first byte of each address shows that it is an ordinary host's.
    #[inline(always)]
    pub fn is_between_hosts(self) -> bool {
        matches!([self.0[8], self.0[24]], [1..=0xfd, 1..=0xfd])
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
