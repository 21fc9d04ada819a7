//! Parsing of IPv4 and IPv6 headers, and of the transport and tunnel headers above them.

use std::net::IpAddr;

use super::bytes::{Malformed, be16, split};

pub const ICMP: u8 = 1;
pub const ICMPV6: u8 = 58;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV6_FRAGMENT: u8 = 44;
pub const GTP_U: u16 = 2152;
pub const VXLAN: u16 = 4789;

/// The parts of an IPv4 header's word of flags.
pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const OFFSET: u16 = 0x1fff;

/// An IP packet, split into its fixed header and its payload.
#[derive(Clone, Copy)]
pub enum Ip<'a> {
    /// The payload of an IPv4 packet starts after the options.
    V4(&'a [u8; 20], &'a [u8]),
    V6(&'a [u8; 40], &'a [u8]),
}

/// Trims `bytes` to the length `len` from an IP header, so that padding is not read as the next
/// header. `bytes` may be shorter than `len`, as in a capture of headers alone. A packet of over 64
/// KB has a `len` of 0, and is not trimmed.
#[inline(always)]
fn trim_to_length(bytes: &[u8], len: u16) -> &[u8] {
    if len == 0 { bytes } else { &bytes[..bytes.len().min(len.into())] }
}

/// The address that has these 4 or 16 bytes.
pub(super) fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

impl<'a> Ip<'a> {
    #[inline(always)]
    pub(super) fn v4(packet: &'a [u8]) -> Result<Self, Malformed> {
        let (header, _) = split::<20>(packet)?;
        let payload =
            trim_to_length(packet, be16(header, 2)).get(4 * usize::from(header[0] & 0xf)..);
        match (header[0], payload) {
            (0x45..=0x4f, Some(payload)) => Ok(Ip::V4(header, payload)),
            _ => Err(Malformed),
        }
    }

    #[inline(always)]
    pub(super) fn v6(packet: &'a [u8]) -> Result<Self, Malformed> {
        let (header, payload) = split::<40>(packet)?;
        if header[0] >> 4 == 6 {
            Ok(Ip::V6(header, trim_to_length(payload, be16(header, 4))))
        } else {
            Err(Malformed)
        }
    }

    #[inline(always)]
    pub fn src(self) -> &'a [u8] {
        match self {
            Ip::V4(header, _) => &header[12..16],
            Ip::V6(header, _) => &header[8..24],
        }
    }

    #[inline(always)]
    pub fn dst(self) -> &'a [u8] {
        match self {
            Ip::V4(header, _) => &header[16..],
            Ip::V6(header, _) => &header[24..],
        }
    }

    /// The source and the destination.
    pub fn addresses(self) -> [IpAddr; 2] {
        [self.src(), self.dst()].map(|bytes| address(bytes).expect("it has 4 or 16 bytes"))
    }

    /// The TTL or the hop limit.
    pub fn ttl(self) -> u8 {
        match self {
            Ip::V4(header, _) => header[8],
            Ip::V6(header, _) => header[7],
        }
    }

    /// The length that the header gives the whole packet.
    pub fn total_len(self) -> usize {
        match self {
            Ip::V4(header, _) => be16(header, 2).into(),
            Ip::V6(header, _) => 40 + usize::from(be16(header, 4)),
        }
    }

    /// The protocol number that ICMP has in this version of IP.
    pub fn icmp_protocol(self) -> u8 {
        if let Ip::V4(..) = self { ICMP } else { ICMPV6 }
    }

    #[inline(always)]
    pub fn dscp(self) -> u8 {
        match self {
            Ip::V4(header, _) => header[1] >> 2,
            Ip::V6(header, _) => (be16(header, 0) >> 6) as u8 & 0x3f,
        }
    }

    #[inline(always)]
    pub fn ecn(self) -> u8 {
        match self {
            Ip::V4(header, _) => header[1] & 3,
            Ip::V6(header, _) => header[1] >> 4 & 3,
        }
    }

    /// The transport layer, which follows the IP header and any extension headers.
    #[inline(always)]
    pub fn transport(self) -> Result<Transport<'a>, Malformed> {
        match self {
            Ip::V4(header, bytes) => {
                let flags = be16(header, 6);
                Ok(Transport {
                    protocol: header[9],
                    part: Part::of(flags & OFFSET, flags & MORE_FRAGMENTS),
                    bytes,
                })
            }
            Ip::V6(header, bytes) => past_extensions(header[6], bytes),
        }
    }
}

#[inline]
fn past_extensions(mut protocol: u8, mut bytes: &[u8]) -> Result<Transport<'_>, Malformed> {
    loop {
        let len = match protocol {
            // 0, 43 and 60 are the hop-by-hop, routing and destination options headers. 51 is the
            // authentication header.
            0 | 43 | 60 => 8 * (usize::from(split::<2>(bytes)?.0[1]) + 1),
            IPV6_FRAGMENT => {
                let (header, bytes) = split::<8>(bytes)?;
                match Part::of(be16(header, 2) >> 3, be16(header, 2) & 1) {
                    Part::Whole => 8,
                    // Parsing stops here, because later fragments have no further headers and all
                    // fragments of a datagram must get the same name.
                    part => return Ok(Transport { protocol: header[0], part, bytes }),
                }
            }
            51 => 4 * (usize::from(split::<2>(bytes)?.0[1]) + 2),
            _ => return Ok(Transport { protocol, part: Part::Whole, bytes }),
        };
        (protocol, bytes) = (bytes[0], bytes.get(len..).ok_or(Malformed)?);
    }
}

/// Which part of its datagram a packet is.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Whole,
    First,
    Later,
}

impl Part {
    #[inline(always)]
    fn of(offset: u16, more: u16) -> Part {
        match (offset, more) {
            (0, 0) => Part::Whole,
            (0, _) => Part::First,
            _ => Part::Later,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Transport<'a> {
    pub protocol: u8,
    pub part: Part,
    pub bytes: &'a [u8],
}

impl<'a> Transport<'a> {
    /// The source and destination ports, if the protocol has ports. Both are 0 in every fragment,
    /// so that all fragments of a datagram take the same path.
    #[inline(always)]
    pub fn ports(self) -> Result<Option<[u16; 2]>, Malformed> {
        // DCCP (33), SCTP (132) and UDP-Lite (136) start with their ports, as TCP and UDP do.
        if !matches!(self.protocol, TCP | UDP | 33 | 132 | 136) {
            return Ok(None);
        }
        let ports = if self.part == Part::Whole { split::<4>(self.bytes)?.0 } else { &[0; 4] };
        Ok(Some([be16(ports, 0), be16(ports, 2)]))
    }

    /// The same ports as an answer to this packet would have them. An answer to a first fragment is
    /// seldom a fragment itself.
    pub(super) fn ports_of_answer(self) -> Option<[u16; 2]> {
        let part = if self.part == Part::First { Part::Whole } else { self.part };
        let [src, dst] = Transport { part, ..self }.ports().ok()??;
        Some([dst, src])
    }

    /// The eight bytes after the UDP header, if `is_tunnel` accepts the source and destination
    /// ports.
    #[inline]
    fn tunnel(
        self,
        is_tunnel: impl Fn(u16, u16) -> bool,
    ) -> Result<Option<&'a [u8; 8]>, Malformed> {
        if self.protocol != UDP || self.part == Part::Later {
            return Ok(None);
        }
        let (udp, payload) = split::<8>(self.bytes)?;
        // A datagram whose UDP length is too short for a tunnel header belongs to another protocol
        // on the same port.
        if !is_tunnel(be16(udp, 0), be16(udp, 2)) || (8..16).contains(&be16(udp, 4)) {
            return Ok(None);
        }
        Ok(Some(split(payload)?.0))
    }

    #[inline]
    pub fn vni(self) -> Result<Option<u32>, Malformed> {
        let header = self.tunnel(|_, dst| dst == VXLAN)?.filter(|header| header[0] & 0x08 != 0);
        Ok(header.map(|&[.., a, b, c, _]| u32::from_be_bytes([0, a, b, c])))
    }

    #[inline]
    pub fn teid(self) -> Result<Option<u32>, Malformed> {
        // The header must be GTP version 1, and not the charging protocol GTP'.
        let header = self
            .tunnel(|src, dst| src == GTP_U || dst == GTP_U)?
            .filter(|header| header[0] >> 4 == 3);
        Ok(header.map(|&[.., a, b, c, d]| u32::from_be_bytes([a, b, c, d])))
    }
}
