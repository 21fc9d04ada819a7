//! The rewrite that `via` applies to a frame: new MACs, and a decremented TTL or hop limit.

use std::net::IpAddr;

use super::bytes::Malformed;
use super::ethernet::{Ethernet, HEADER, ip_in};
use super::icmp;
use super::ip::Ip;
use super::mac::{Mac, MacWord};
use super::usual::{UsualIpv4, UsualIpv6};

#[derive(Debug, PartialEq)]
pub enum Unroutable {
    Malformed,
    /// The packet's TTL or hop limit would reach zero.
    Expired,
    /// The packet must not leave its link.
    Confined,
}

impl From<Malformed> for Unroutable {
    fn from(_: Malformed) -> Self {
        Unroutable::Malformed
    }
}

/// The first twelve bytes of a frame from `src` to `dst`.
pub fn macs(dst: Mac, src: Mac) -> [u8; 12] {
    *[dst.0, src.0].as_flattened().first_chunk().expect("two MACs have twelve bytes")
}

/// Whether a frame is neighbour discovery, or has an address that means something only on its link.
#[inline]
pub fn is_confined_to_link(frame: &[u8]) -> bool {
    Lifetime::of_usual(frame).is_none() && ip_in(frame).is_some_and(is_confined)
}

fn is_confined(ip: Ip) -> bool {
    let is_local = |address| match address {
        IpAddr::V4(address) => {
            matches!(address.octets(), [169, 254, ..] | [224, 0, 0, _] | [255, 255, 255, 255])
        }
        IpAddr::V6(address) => {
            address.is_unicast_link_local()
                || matches!(address.segments()[0] & 0xff0f, 0xff01 | 0xff02)
        }
    };
    ip.addresses().into_iter().any(is_local) || icmp::is_neighbor_discovery(ip)
}

/// What routing changes in a frame besides its MACs, with the offset of the IP header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    /// The frame is not IP.
    None,
    Ttl(u16),
    HopLimit(u16),
}

impl Lifetime {
    /// Checks that a frame can be routed.
    pub fn of(frame: &[u8]) -> Result<Lifetime, Unroutable> {
        let ethernet = Ethernet::parse(frame)?;
        let start = (frame.len() - ethernet.payload.len()) as u16;
        match ethernet.ip()? {
            Some(ip) if is_confined(ip) => Err(Unroutable::Confined),
            Some(Ip::V4(header, _)) if header[8] > 1 => Ok(Lifetime::Ttl(start)),
            Some(Ip::V6(header, _)) if header[7] > 1 => Ok(Lifetime::HopLimit(start)),
            Some(_) => Err(Unroutable::Expired),
            None => Ok(Lifetime::None),
        }
    }

    /// What [`Self::of`] gives for a usual frame that can be routed, and `None` for any other.
    #[inline(always)]
    pub fn of_usual(frame: &[u8]) -> Option<Lifetime> {
        if let Some((start, ip)) = UsualIpv4::with_offset(frame) {
            return ip.is_routable().then_some(Lifetime::Ttl(start as u16));
        }
        let (start, ip) = UsualIpv6::with_offset(frame)?;
        ip.is_routable().then_some(Lifetime::HopLimit(start as u16))
    }
}

/// Gives `frame` new MACs, and decrements its TTL or hop limit. `lifetime` must be the frame's own.
#[inline(always)]
pub fn route(frame: &mut [u8], dst: MacWord, src: &Mac, lifetime: Lifetime) {
    match lifetime {
        Lifetime::Ttl(start) => {
            let header = &mut frame[start.into()..][..12];
            header[8] -= 1;
            let checksum = checksum_after_hop([header[10], header[11]]);
            header[10..].copy_from_slice(&checksum);
        }
        Lifetime::HopLimit(start) => frame[usize::from(start) + 7] -= 1,
        Lifetime::None => {}
    }
    frame[..8].copy_from_slice(&dst.0.to_le_bytes());
    frame[6..12].copy_from_slice(&src.0);
}

/// Routes a usual frame that can be routed, and returns whether `frame` is one.
#[inline(always)]
pub fn route_usual(frame: &mut [u8], dst: MacWord, src: &Mac) -> bool {
    route_untagged(frame, dst, src) || route_tagged(frame, dst, src)
}

/// The same for a frame without a tag. In this code every offset is a constant.
#[inline(always)]
pub fn route_untagged(frame: &mut [u8], dst: MacWord, src: &Mac) -> bool {
    if let Some(ip) = UsualIpv4::untagged(frame)
        && ip.is_routable()
    {
        route(frame, dst, src, Lifetime::Ttl(HEADER as u16));
    } else if let Some(ip) = UsualIpv6::untagged(frame)
        && ip.is_routable()
    {
        route(frame, dst, src, Lifetime::HopLimit(HEADER as u16));
    } else {
        return false;
    }
    true
}

#[inline(never)]
fn route_tagged(frame: &mut [u8], dst: MacWord, src: &Mac) -> bool {
    let Some(lifetime) = Lifetime::of_usual(frame) else { return false };
    route(frame, dst, src, lifetime);
    true
}

/// The checksum is adjusted rather than recomputed, so that a wrong checksum stays wrong. A sum in
/// ones' complement works in either byte order.
#[inline(always)]
fn checksum_after_hop(checksum: [u8; 2]) -> [u8; 2] {
    let swapped = u16::from_le_bytes(checksum);
    swapped.wrapping_add(1 + u16::from(swapped >= 0xfffe)).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checksum::Checksum;
    use crate::samples::frames;

    #[test]
    fn the_checksum_changes_as_rfc_1624_says() {
        for checksum in 0..=u16::MAX {
            let sum = Checksum::default().word(!checksum).replace(0x4011, 0x3f11);
            assert_eq!(checksum_after_hop(checksum.to_be_bytes()), (!sum.fold()).to_be_bytes());
        }
    }

    #[test]
    fn the_quick_check_agrees_with_the_full_parsers() {
        let mut usual = 0;
        for frame in frames() {
            if let Some(lifetime) = Lifetime::of_usual(&frame) {
                assert_eq!(Lifetime::of(&frame), Ok(lifetime), "{frame:02x?}");
                usual += 1;
            }
        }
        assert!(usual > 10_000);
    }
}
