//! The hash by which a group picks a member for a flow.

use super::bytes::big_endian;
use super::ethernet::Ethernet;

/// A hash that all frames of one flow share, in every forwarder and every run. For an IP packet it
/// covers the addresses, and the protocol and ports as far as they can be read. For any other frame
/// it covers the two MACs.
pub fn flow_hash(frame: &[u8]) -> u64 {
    let mix = |hash: u64, bytes: &[u8]| {
        bytes.chunks(4).fold(hash, |hash, word| {
            let product = (hash ^ big_endian(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            product ^ product >> 32
        })
    };
    let Ok(Some(ip)) = Ethernet::parse(frame).and_then(Ethernet::ip) else {
        return mix(1, &frame[..frame.len().min(12)]);
    };
    let transport = ip.transport().ok();
    let ports = transport.and_then(|transport| transport.ports().ok()?).unwrap_or_default();
    let protocol = transport.map_or(0, |transport| transport.protocol);
    let hash = mix(mix(mix(2, ip.src()), ip.dst()), ports.map(u16::to_be_bytes).as_flattened());
    mix(hash, &[protocol])
}
