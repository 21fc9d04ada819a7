//! Quick extractors for the common matches. Each gives the name of a usual frame, or else `None`.

use frame::{HEADER, UsualIpv4, UsualIpv6, VLAN};

/// The name under `eth_dst`.
#[inline(always)]
pub fn mac(frame: &[u8]) -> Option<[u8; 6]> {
    frame.first_chunk::<HEADER>()?.first_chunk().copied()
}

/// The name under `vlan,eth_dst`, of a frame that has one tag, or none and is in the VLAN `implied`.
#[inline(always)]
pub fn vlan_mac(frame: &[u8], implied: u16) -> Option<[u8; 8]> {
    let header = frame.first_chunk::<{ HEADER + 4 }>()?;
    let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let is_tagged = word(12) == VLAN;
    let vlan = if is_tagged { word(14) & 0xfff } else { implied };
    // The other kinds of tag have types from 0x88a8 up, where no common protocol has one.
    let may_have_more_tags = matches!(word(if is_tagged { 16 } else { 12 }), VLAN | 0x88a8..);
    let dst = u64::from_le_bytes(*header.first_chunk()?) << 16;
    (!may_have_more_tags).then_some((dst | u64::from(vlan.swap_bytes())).to_le_bytes())
}

/// The name under `vni,eth_dst`, of a frame whose tunnel or VLAN gives it a VNI.
#[inline(always)]
pub fn vni_mac(frame: &[u8], vni: u32) -> Option<[u8; 9]> {
    let dst = mac(frame).filter(|_| vni != 0)?;
    Some(join([&vni.to_be_bytes()[1..], &dst]))
}

/// The same under `vni,ip_target`.
#[inline(always)]
pub fn vni_ipv4_target(frame: &[u8], vni: u32) -> Option<[u8; 8]> {
    let UsualIpv4(header) = UsualIpv4::of(frame).filter(|_| vni != 0)?;
    Some(join([&(vni << 8 | 4).to_be_bytes(), &header[16..20]]))
}

#[inline(always)]
pub fn vni_ipv6_target(frame: &[u8], vni: u32) -> Option<[u8; 20]> {
    let UsualIpv6(header) = UsualIpv6::of(frame).filter(|ip| vni != 0 && ip.has_ports())?;
    Some(join([&(vni << 8 | 16).to_be_bytes(), &header[24..40]]))
}

/// The name under `ip_target`. For IPv4 that is the one under `ip_dst`.
#[inline(always)]
pub fn ipv6_target(frame: &[u8]) -> Option<[u8; 17]> {
    UsualIpv6::of(frame).filter(|ip| ip.has_ports()).and(ipv6_dst(frame))
}

/// The name under `ip_dst`.
#[inline(always)]
pub fn ipv4_dst(frame: &[u8]) -> Option<[u8; 5]> {
    let UsualIpv4(header) = UsualIpv4::of(frame)?;
    Some(join([&[4], &header[16..20]]))
}

#[inline(always)]
pub fn ipv6_dst(frame: &[u8]) -> Option<[u8; 17]> {
    let UsualIpv6(header) = UsualIpv6::of(frame)?;
    Some(join([&[16], &header[24..40]]))
}

/// The name under `flow`.
#[inline(always)]
pub fn ipv4_flow(frame: &[u8]) -> Option<[u8; 15]> {
    let UsualIpv4(header) = UsualIpv4::of(frame).filter(|ip| ip.has_ports())?;
    Some(join([&[4], &header[12..16], &[4], &header[16..20], &[header[9]], &header[20..]]))
}

#[inline(always)]
pub fn ipv6_flow(frame: &[u8]) -> Option<[u8; 39]> {
    let UsualIpv6(header) = UsualIpv6::of(frame).filter(|ip| ip.has_ports())?;
    Some(join([&[16], &header[8..24], &[16], &header[24..40], &[header[6]], &header[40..]]))
}

#[inline(always)]
fn join<const PARTS: usize, const LEN: usize>(parts: [&[u8]; PARTS]) -> [u8; LEN] {
    let mut name = [0; LEN];
    let mut at = 0;
    for part in parts {
        name[at..at + part.len()].copy_from_slice(part);
        at += part.len();
    }
    name
}
