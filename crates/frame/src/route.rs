//! The rewrite that `via` applies to a frame: new MACs, and a decremented TTL or hop limit.

use super::bytes::{Malformed, be16, set_be16};
use super::checksum::Checksum;
use super::ethernet::Ethernet;
use super::ip::Ip;
use super::mac::Mac;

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

/// What routing changes besides the MACs, with the offset of the IP header.
enum Lifetime {
    None,
    Ttl(usize),
    HopLimit(usize),
}

#[inline(always)]
fn lifetime(frame: &[u8]) -> Result<Lifetime, Unroutable> {
    let ethernet = Ethernet::parse(frame)?;
    let start = frame.len() - ethernet.payload.len();
    match ethernet.ip()? {
        Some(Ip::V4(header, _)) if header[8] > 1 => Ok(Lifetime::Ttl(start)),
        Some(Ip::V6(header, _)) if header[7] > 1 => Ok(Lifetime::HopLimit(start)),
        Some(_) => Err(Unroutable::Expired),
        None => Ok(Lifetime::None),
    }
}

/// Fails if [`route`] would, and changes nothing.
pub fn check_route(frame: &[u8]) -> Result<(), Unroutable> {
    lifetime(frame).map(drop)
}

/// Writes `macs` at the start of `frame`, and decrements its TTL or hop limit. A frame that is not
/// IP only gets the new MACs.
#[inline(always)]
pub fn route(frame: &mut [u8], macs: &[u8; 12]) -> Result<(), Unroutable> {
    match lifetime(frame)? {
        Lifetime::Ttl(start) => {
            // The checksum is adjusted rather than recomputed, so that a wrong checksum stays
            // wrong.
            let header = &mut frame[start..start + 12];
            let old = be16(header, 8);
            let sum = Checksum::default().word(!be16(header, 10)).replace(old, old - 0x100);
            header[8] -= 1;
            set_be16(header, 10, !sum.fold());
        }
        Lifetime::HopLimit(start) => frame[start + 7] -= 1,
        Lifetime::None => {}
    }
    frame[..12].copy_from_slice(macs);
    Ok(())
}
