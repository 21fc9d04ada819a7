//! The hash by which a group picks a member for a flow.

use super::bytes::big_endian;
use super::ethernet::Ethernet;
use super::usual::{UsualIpv4, UsualIpv6};

/// A hash that all frames of one flow share, in every forwarder and every run. For an IP packet it
/// covers the addresses, and the protocol and ports as far as they can be read. For any other frame
/// it covers the two MACs.
#[inline(always)]
pub fn flow_hash(frame: &[u8]) -> u64 {
    match UsualIpv4::of(frame) {
        Some(ip) if ip.has_ports() => of_flow(&ip.0[12..], ip.0[9]),
        _ => of_other_frame(frame),
    }
}

#[inline(never)]
fn of_other_frame(frame: &[u8]) -> u64 {
    match UsualIpv6::of(frame) {
        Some(ip) if ip.has_ports() => of_flow(&ip.0[8..], ip.0[6]),
        _ => of_any_frame(frame),
    }
}

fn of_any_frame(frame: &[u8]) -> u64 {
    let Ok(Some(ip)) = Ethernet::parse(frame).and_then(Ethernet::ip) else {
        return mix(1, &frame[..frame.len().min(12)]);
    };
    let transport = ip.transport().ok();
    let ports = transport.and_then(|transport| transport.ports().ok()?).unwrap_or_default();
    let protocol = transport.map_or(0, |transport| transport.protocol);
    let hash = mix(mix(mix(2, ip.src()), ip.dst()), ports.map(u16::to_be_bytes).as_flattened());
    mix(hash, &[protocol])
}

/// `ends` holds the two addresses and then the two ports.
#[inline(always)]
fn of_flow(ends: &[u8], protocol: u8) -> u64 {
    let words = ends.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word).into());
    step(words.fold(2, step), protocol.into())
}

fn mix(hash: u64, bytes: &[u8]) -> u64 {
    bytes.chunks(4).map(big_endian).fold(hash, step)
}

#[inline(always)]
fn step(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::frames;

    #[test]
    fn the_quick_hash_is_that_of_the_full_parsers() {
        for frame in frames() {
            assert_eq!(flow_hash(&frame), of_any_frame(&frame), "{frame:02x?}");
        }
    }
}
