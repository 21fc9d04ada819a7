//! Explicit congestion notification across a tunnel (RFC 6040).

use super::bytes::{be16, set_be16};
use super::checksum::Checksum;
use super::ethernet::{Ethernet, ip_in};
use super::ip::Ip;
use super::usual::UsualIpv4;

pub const NOT_ECT: u8 = 0;
pub const ECT_1: u8 = 1;
pub const ECT_0: u8 = 2;
pub const CE: u8 = 3;

/// The ECN field of a frame's packet, which the outer header copies.
#[inline(always)]
pub fn of(frame: &[u8]) -> u8 {
    match UsualIpv4::untagged(frame) {
        Some(ip) => ip.0[1] & 3,
        None => of_any(frame),
    }
}

#[inline(never)]
fn of_any(frame: &[u8]) -> u8 {
    ip_in(frame).map_or(NOT_ECT, Ip::ecn)
}

/// Whether the field of an `outer` header may change the packet in it.
#[inline(always)]
pub fn must_pass_on(outer: u8) -> bool {
    matches!(outer, ECT_1 | CE)
}

/// Passes such a field on to the packet in `frame`. Returns `None`, and changes nothing, if the
/// packet must be dropped, because it has met congestion and cannot say so.
#[cold]
pub fn pass_on(outer: u8, frame: &mut [u8]) -> Option<()> {
    let Ok(ethernet) = Ethernet::parse(frame) else { return Some(()) };
    let Ok(Some(ip)) = ethernet.ip() else { return Some(()) };
    match (ip.ecn(), outer) {
        (NOT_ECT, CE) => return None,
        (NOT_ECT | CE, _) => return Some(()),
        _ => {}
    }
    let is_ipv4 = matches!(ip, Ip::V4(..));
    let start = frame.len() - ethernet.payload.len();
    let header = &mut frame[start..];
    if is_ipv4 {
        let old = be16(header, 0);
        header[1] = header[1] & !3 | outer;
        let sum = Checksum::default().word(!be16(header, 10)).replace(old, be16(header, 0));
        set_be16(header, 10, !sum.fold());
    } else {
        header[1] = header[1] & !0x30 | outer << 4;
    }
    Some(())
}
