//! The Ethernet and IP headers that a tunnel puts before what it carries.
//!
//! An outer packet is never fragmented, so it needs no id (RFC 6864).

use std::net::IpAddr;

use super::checksum::Checksum;
use super::ethernet::{HEADER, IPV4, IPV6, TAG, VLAN};
use super::ip::DONT_FRAGMENT;
use super::mac::{Mac, MacWord};

const TTL: u8 = 64;

#[derive(Clone, Copy)]
pub struct Outer {
    pub dst_mac: MacWord,
    pub src_mac: Mac,
    /// The id of the tag, or 0 for no tag.
    pub vlan: u16,
    /// The two addresses must be of one version.
    pub src: IpAddr,
    pub dst: IpAddr,
}

/// The length of the header of a packet to `dst`.
#[inline(always)]
pub fn ip_header_len(dst: IpAddr) -> usize {
    if dst.is_ipv4() { 20 } else { 40 }
}

impl Outer {
    #[inline(always)]
    pub fn len(&self) -> usize {
        HEADER + if self.vlan == 0 { 0 } else { TAG } + ip_header_len(self.dst)
    }

    /// Writes the headers to the front of `frame`, and returns the rest of it. `class` has the DSCP
    /// and the ECN bits.
    #[inline(always)]
    pub fn write<'a>(&self, frame: &'a mut [u8], protocol: u8, class: u8) -> &'a mut [u8] {
        frame[..8].copy_from_slice(&self.dst_mac.0.to_le_bytes());
        frame[6..12].copy_from_slice(&self.src_mac.0);
        let mut typed = &mut frame[12..];
        if self.vlan != 0 {
            let tag = u32::from(VLAN) << 16 | u32::from(self.vlan);
            typed[..TAG].copy_from_slice(&tag.to_be_bytes());
            typed = &mut typed[TAG..];
        }
        write_ip(typed, [self.src, self.dst], protocol, class)
    }

    /// The sum of the pseudo-header for `len` bytes of `protocol` over IPv6, or `None` over IPv4.
    #[inline(always)]
    pub(super) fn ipv6_pseudo_header(&self, protocol: u8, len: usize) -> Option<Checksum> {
        let (IpAddr::V6(src), IpAddr::V6(dst)) = (self.src, self.dst) else { return None };
        Some(Checksum::of_pseudo_header(&src.octets(), &dst.octets(), protocol, len))
    }
}

/// Writes an EtherType and an IP header to the front of `typed`, and returns the rest of it.
#[inline(always)]
pub(super) fn write_ip(typed: &mut [u8], ends: [IpAddr; 2], protocol: u8, class: u8) -> &mut [u8] {
    match ends {
        [IpAddr::V4(src), IpAddr::V4(dst)] => {
            write_ipv4(typed, [src.to_bits(), dst.to_bits()], protocol, class)
        }
        [IpAddr::V6(src), IpAddr::V6(dst)] => {
            write_ipv6(typed, [src.octets(), dst.octets()], protocol, class)
        }
        _ => unreachable!("the ends of a tunnel are of one IP version"),
    }
}

#[inline(always)]
fn write_ipv4(typed: &mut [u8], [src, dst]: [u32; 2], protocol: u8, class: u8) -> &mut [u8] {
    let (header, payload) = typed.split_first_chunk_mut::<22>().expect("the frame has room");
    let first = u32::from_be_bytes([0x45, class, 0, 0]) | (20 + payload.len() as u32) & 0xffff;
    let second = u32::from(DONT_FRAGMENT);
    let third = u32::from_be_bytes([TTL, protocol, 0, 0]);
    let sum: u64 = [first, second, third, src, dst].into_iter().map(u64::from).sum();
    // A sum in ones' complement is the remainder by 0xffff, and this one is never zero.
    let checksum = 0xfffe - ((sum - 1) % 0xffff) as u32;
    let pair = |high: u32, low: u32| (u64::from(high) << 32 | u64::from(low)).to_be_bytes();
    header[..2].copy_from_slice(&IPV4.to_be_bytes());
    header[2..10].copy_from_slice(&pair(first, second));
    header[10..18].copy_from_slice(&pair(third | checksum, src));
    header[18..].copy_from_slice(&dst.to_be_bytes());
    payload
}

#[inline(always)]
fn write_ipv6(typed: &mut [u8], ends: [[u8; 16]; 2], protocol: u8, class: u8) -> &mut [u8] {
    let (header, payload) = typed.split_first_chunk_mut::<42>().expect("the frame has room");
    let [high, low] = (payload.len() as u16).to_be_bytes();
    header[..2].copy_from_slice(&IPV6.to_be_bytes());
    header[2..10].copy_from_slice(&[0x60 | class >> 4, class << 4, 0, 0, high, low, protocol, TTL]);
    header[10..].copy_from_slice(ends.as_flattened());
    payload
}
