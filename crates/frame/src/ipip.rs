//! Putting an IP packet of either version inside another (RFC 2003, 2473 and 4213).

use std::net::IpAddr;

use super::buffer::Frame;
use super::ethernet::{Ethernet, HEADER};
use super::ip::Ip;
use super::mac::{Mac, MacWord};
use super::outer::{ip_header_len, write_ip};
use super::route::{Lifetime, route};
use super::usual::{UsualIpv4, UsualIpv6};

/// The protocol numbers of an inner IPv4 and IPv6 packet.
const IPV4_INSIDE: u8 = 4;
const IPV6_INSIDE: u8 = 41;

/// The bytes that a packet to `endpoint` gains.
#[inline(always)]
pub fn overhead(endpoint: IpAddr) -> usize {
    ip_header_len(endpoint)
}

/// Gives a frame's packet an outer header between `ends`, and leaves its MACs and tags. Returns
/// `None`, and changes nothing, if the frame is not IP or its buffer has no room.
pub fn encapsulate(frame: &mut impl Frame, ends: [IpAddr; 2]) -> Option<()> {
    let ethernet = Ethernet::parse(frame.bytes()).ok()?;
    let ip = ethernet.ip().ok()??;
    let start = frame.len() - ethernet.payload.len();
    let protocol = if let Ip::V4(..) = ip { IPV4_INSIDE } else { IPV6_INSIDE };
    let class = ip.dscp() << 2 | ip.ecn();
    // Padding stays behind both packets. The header of a large frame may give no length.
    let end = if frame.tso().is_some() { frame.len() } else { start + ip.total_len() };
    let end = end.clamp(start, frame.len());

    let added = overhead(ends[1]);
    let bytes = frame.resize_header(added as i16)?;
    bytes.copy_within(added..added + start - 2, 0);
    write_ip(&mut bytes[start - 2..added + end], ends, protocol, class);
    Some(())
}

/// Routes and encapsulates a usual frame without a tag that can be routed, and returns whether
/// `frame` is one. Any other is not changed.
#[inline(always)]
pub fn route_untagged(frame: &mut impl Frame, dst: MacWord, src: &Mac, ends: [IpAddr; 2]) -> bool {
    let added = overhead(ends[1]);
    let start = (HEADER + added) as u16;
    if let Some(ip) = UsualIpv4::untagged(frame.bytes()) {
        let inner = Inner { protocol: IPV4_INSIDE, class: ip.0[1], len: ip.total_len() };
        ip.is_routable() && inner.wrap(frame, (dst, src, Lifetime::Ttl(start)), ends)
    } else if let Some(ip) = UsualIpv6::untagged(frame.bytes()) {
        let class = ip.0[0] << 4 | ip.0[1] >> 4;
        let inner = Inner { protocol: IPV6_INSIDE, class, len: ip.total_len() };
        ip.is_routable() && inner.wrap(frame, (dst, src, Lifetime::HopLimit(start)), ends)
    } else {
        false
    }
}

/// What the outer header takes from the inner one.
struct Inner {
    protocol: u8,
    class: u8,
    len: usize,
}

impl Inner {
    #[inline(always)]
    fn wrap(
        self,
        frame: &mut impl Frame,
        (dst, src, lifetime): (MacWord, &Mac, Lifetime),
        ends: [IpAddr; 2],
    ) -> bool {
        let added = overhead(ends[1]);
        let end = frame.len().min(HEADER + self.len);
        let Some(bytes) = frame.resize_header(added as i16) else { return false };
        route(bytes, dst, src, lifetime);
        write_ip(&mut bytes[HEADER - 2..added + end], ends, self.protocol, self.class);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Outer, UDP, ip_in};

    #[test]
    fn the_outer_header_has_the_class_of_the_inner_one() {
        let versions = [["10.0.0.1", "10.0.0.2"], ["fd00::1", "fd00::2"]];
        let versions = versions.map(|ends| ends.map(|text| text.parse().unwrap()));
        for ([src, dst], ends) in versions.into_iter().flat_map(|own| versions.map(|to| (own, to)))
        {
            let inner = Outer { dst_mac: MacWord(2), src_mac: Mac([4; 6]), vlan: 0, src, dst };
            let mut frames = [(); 2].map(|()| vec![0; 80]);
            for frame in &mut frames {
                inner.write(frame, UDP, 46 << 2 | 1);
            }
            encapsulate(&mut frames[0], ends).unwrap();
            assert!(route_untagged(&mut frames[1], inner.dst_mac, &inner.src_mac, ends));
            for ip in frames.iter().map(|frame| ip_in(frame).unwrap()) {
                assert_eq!((ip.addresses(), ip.dscp(), ip.ecn()), (ends, 46, 1));
            }
        }
    }
}
