//! The Ethernet header and its VLAN tags.

use super::bytes::{Malformed, be16, split};
use super::ip::Ip;
use super::mac::Mac;

pub const HEADER: usize = 14;
pub const TAG: usize = 4;

/// The most by which a frame may exceed the MTU: the Ethernet header and two VLAN tags.
pub const OVERHEAD: usize = HEADER + 2 * TAG;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const VLAN: u16 = 0x8100;

#[inline(always)]
fn is_tag(ether_type: u16) -> bool {
    matches!(ether_type, VLAN | 0x88a8 | 0x9100)
}

/// The MTU that `frame` needs: its length less its header and up to two tags.
pub fn mtu_needed(frame: &[u8]) -> usize {
    let tagged =
        |&tag: &usize| frame.len() >= HEADER + tag * TAG && is_tag(be16(frame, 12 + tag * TAG));
    frame.len().saturating_sub(HEADER + TAG * (0..2).take_while(tagged).count())
}

#[derive(Clone, Copy)]
pub struct Ethernet<'a> {
    header: &'a [u8; HEADER],
    /// The outermost tag's priority and id.
    tag: Option<u16>,
    type_or_len: u16,
    pub payload: &'a [u8],
}

impl<'a> Ethernet<'a> {
    /// Parses only the Ethernet header, and leaves any VLAN tags in the payload.
    #[inline(always)]
    pub fn outermost(frame: &'a [u8]) -> Result<Self, Malformed> {
        let (header, payload) = split(frame)?;
        Ok(Ethernet { header, tag: None, type_or_len: be16(header, 12), payload })
    }

    /// Parses the Ethernet header and all its VLAN tags.
    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Result<Self, Malformed> {
        let mut ethernet = Self::outermost(frame)?;
        while is_tag(ethernet.type_or_len) {
            let (tag, payload) = split::<TAG>(ethernet.payload)?;
            let outermost = ethernet.tag.or(Some(be16(tag, 0)));
            ethernet = Ethernet { tag: outermost, type_or_len: be16(tag, 2), payload, ..ethernet };
        }
        Ok(ethernet)
    }

    #[inline(always)]
    pub fn dst(self) -> Mac {
        Mac(*self.header.first_chunk().expect("an Ethernet header holds two MACs"))
    }

    #[inline(always)]
    pub fn src(self) -> Mac {
        Mac(*self.header[6..].first_chunk().expect("an Ethernet header holds two MACs"))
    }

    #[inline(always)]
    pub fn vlan(self) -> u16 {
        self.tag.unwrap_or(0) & 0xfff
    }

    #[inline(always)]
    pub fn priority(self) -> Option<u16> {
        self.tag.map(|tag| tag >> 13)
    }

    /// The EtherType, or `None` for an 802.3 frame, which has a length in that field.
    #[inline(always)]
    pub fn ether_type(self) -> Option<u16> {
        (self.type_or_len >= 0x600).then_some(self.type_or_len)
    }

    /// The top MPLS label, or `None` if the frame is not MPLS.
    #[inline]
    pub fn mpls_label(self) -> Result<Option<u32>, Malformed> {
        match self.type_or_len {
            MPLS | 0x8848 => Ok(Some(u32::from_be_bytes(*split(self.payload)?.0) >> 12)),
            _ => Ok(None),
        }
    }

    #[inline(always)]
    pub fn ip(self) -> Result<Option<Ip<'a>>, Malformed> {
        match self.type_or_len {
            IPV4 => Ip::v4(self.payload).map(Some),
            IPV6 => Ip::v6(self.payload).map(Some),
            _ => Ok(None),
        }
    }
}

/// The IP packet in a frame, if it holds one whose header is sound.
pub fn ip_in(frame: &[u8]) -> Option<Ip<'_>> {
    Ethernet::parse(frame).ok()?.ip().ok()?
}
