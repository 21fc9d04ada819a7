//! The rewrite that `via` applies to a frame: new MACs, and a decremented TTL or hop limit.

use super::bytes::{Malformed, be16, set_be16};
use super::ethernet::Ethernet;
use super::ip::Ip;
use super::mac::Mac;
use super::usual::{UsualIpv4, UsualIpv6};

#[derive(Debug, PartialEq)]
pub enum Unroutable {
    Malformed,
    /// The packet's TTL or hop limit would reach zero.
    Expired,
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
            Some(Ip::V4(header, _)) if header[8] > 1 => Ok(Lifetime::Ttl(start)),
            Some(Ip::V6(header, _)) if header[7] > 1 => Ok(Lifetime::HopLimit(start)),
            Some(_) => Err(Unroutable::Expired),
            None => Ok(Lifetime::None),
        }
    }

    /// The same for a usual frame that can be routed, and `None` for any other.
    #[inline(always)]
    pub fn of_usual(frame: &[u8]) -> Option<Lifetime> {
        if let Some((start, UsualIpv4(header))) = UsualIpv4::with_offset(frame) {
            return (header[8] > 1).then_some(Lifetime::Ttl(start as u16));
        }
        let (start, UsualIpv6(header)) = UsualIpv6::with_offset(frame)?;
        (header[7] > 1).then_some(Lifetime::HopLimit(start as u16))
    }
}

/// Writes `macs` at the start of `frame`, and decrements its TTL or hop limit. `lifetime` must be
/// the frame's own.
#[inline(always)]
pub fn route(frame: &mut [u8], macs: &[u8; 12], lifetime: Lifetime) {
    match lifetime {
        Lifetime::Ttl(start) => {
            let header = &mut frame[start.into()..][..12];
            header[8] -= 1;
            set_be16(header, 10, checksum_after_hop(be16(header, 10)));
        }
        Lifetime::HopLimit(start) => frame[usize::from(start) + 7] -= 1,
        Lifetime::None => {}
    }
    frame[..12].copy_from_slice(macs);
}

/// The checksum is adjusted rather than recomputed, so that a wrong checksum stays wrong.
#[inline(always)]
fn checksum_after_hop(checksum: u16) -> u16 {
    checksum.wrapping_add(0x100 + u16::from(checksum >= 0xfeff))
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
            assert_eq!(checksum_after_hop(checksum), !sum.fold());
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
