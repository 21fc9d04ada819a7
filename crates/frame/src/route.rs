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

/// Sets the MACs of `frame` to `src` and `dst`, and decrements its TTL or hop limit. A frame that
/// is not IP only gets the new MACs.
pub fn route(frame: &mut [u8], src: Mac, dst: Mac) -> Result<(), Unroutable> {
    let ethernet = Ethernet::parse(frame)?;
    let start = frame.len() - ethernet.payload.len();
    match ethernet.ip()? {
        Some(Ip::V4(header, _)) if header[8] <= 1 => return Err(Unroutable::Expired),
        Some(Ip::V6(header, _)) if header[7] <= 1 => return Err(Unroutable::Expired),
        Some(Ip::V4(header, _)) => {
            // The checksum is adjusted rather than recomputed, so that a wrong checksum stays
            // wrong.
            let old = be16(header, 8);
            let sum = Checksum::default().word(!be16(header, 10)).replace(old, old - 0x100);
            frame[start + 8] -= 1;
            set_be16(frame, start + 10, !sum.fold());
        }
        Some(Ip::V6(..)) => frame[start + 7] -= 1,
        None => {}
    }
    frame[..12].copy_from_slice([dst.0, src.0].as_flattened());
    Ok(())
}
