//! The hash by which a group picks a member for a flow.

use super::bytes::big_endian;
use super::ethernet::ip_in;
use super::icmp;
use super::ip::Transport;
use super::usual::{UsualIpv4, UsualIpv6};

/// Forwarders with different seeds share flows out independently of each other.
#[derive(Clone, Copy, Default)]
pub struct HashSeed(pub(super) u64);

impl HashSeed {
    /// The number 0 gives the default.
    pub fn new(number: u64) -> HashSeed {
        HashSeed(step(0, step(0, number)))
    }
}

/// A hash that all frames of one flow share, in every forwarder and every run. For an IP packet it
/// covers the addresses, and the protocol and ports as far as they can be read. An ICMP error
/// belongs to the flow that runs against the packet it quotes. For any other frame the hash covers
/// the two MACs.
#[inline(always)]
pub fn flow_hash(frame: &[u8], HashSeed(seed): HashSeed) -> u64 {
    match UsualIpv4::of(frame) {
        Some(ip) if ip.has_ports() => of_flow(seed, &ip.0[12..], ip.0[9]),
        _ => of_other_frame(seed, frame),
    }
}

#[inline(never)]
fn of_other_frame(seed: u64, frame: &[u8]) -> u64 {
    match UsualIpv6::of(frame) {
        Some(ip) if ip.has_ports() => of_flow(seed, &ip.0[8..], ip.0[6]),
        _ => of_any_frame(seed, frame),
    }
}

fn of_any_frame(seed: u64, frame: &[u8]) -> u64 {
    let Some(outer) = ip_in(frame) else {
        return mix(seed ^ 1, &frame[..frame.len().min(12)]);
    };
    let quoted = icmp::quoted(outer);
    let ip = quoted.unwrap_or(outer);
    let transport = ip.transport().ok();
    let (addresses, ports) = match quoted {
        Some(_) => ([ip.dst(), ip.src()], transport.and_then(Transport::ports_of_answer)),
        None => ([ip.src(), ip.dst()], transport.and_then(|own| own.ports().ok()?)),
    };
    let ports = ports.unwrap_or_default();
    let protocol = transport.map_or(0, |transport| transport.protocol);
    let hash = addresses.into_iter().fold(seed ^ 2, mix);
    mix(mix(hash, ports.map(u16::to_be_bytes).as_flattened()), &[protocol])
}

/// `ends` holds the two addresses and then the two ports.
#[inline(always)]
pub(super) fn of_flow(seed: u64, ends: &[u8], protocol: u8) -> u64 {
    let words = ends.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word).into());
    step(words.fold(seed ^ 2, step), protocol.into())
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
            assert_eq!(flow_hash(&frame, HashSeed(7)), of_any_frame(7, &frame), "{frame:02x?}");
        }
    }
}
