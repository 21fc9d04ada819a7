//! Reading, adding, changing and removing a frame's outermost 802.1Q tag.
//!
//! As in an 802.1Q bridge, only the type 0x8100 is such a tag. A frame that starts with a service
//! tag counts as untagged.

use super::buffer::Frame;
use super::bytes::{be16, set_be16};
use super::ethernet::{HEADER, TAG, VLAN};

/// The offset of the tag, which follows the two MACs.
const AT: usize = 12;

/// The least length of an Ethernet frame, without its check sequence.
pub const LEAST_LEN: usize = 60;

/// The VLAN id of the frame's tag, or `None` if it has no whole tag. The id of a priority tag is 0.
#[inline(always)]
pub fn id(frame: &[u8]) -> Option<u16> {
    let tag = u32::from_be_bytes(*frame.first_chunk::<{ HEADER + TAG }>()?[AT..].first_chunk()?);
    (tag >> 16 == u32::from(VLAN)).then_some(tag as u16 & 0xfff)
}

/// Whether the frame has a whole header, and no tag.
#[inline(always)]
pub fn is_absent(frame: &[u8]) -> bool {
    frame.first_chunk::<HEADER>().is_some_and(|header| be16(header, AT) != VLAN)
}

/// Whether the frame ends within its tag.
#[inline(always)]
pub fn is_cut_short(frame: &[u8]) -> bool {
    (HEADER..HEADER + TAG).contains(&frame.len()) && be16(frame, AT) == VLAN
}

/// Gives the frame's tag this id and keeps its priority, or adds a tag. Returns `None`, and changes
/// nothing, if the frame's buffer does not allow that.
#[inline(always)]
pub fn set(frame: &mut impl Frame, vlan: u16) -> Option<()> {
    if id(frame.bytes()).is_some() {
        let bytes = frame.bytes_mut()?;
        set_be16(bytes, AT + 2, be16(bytes, AT + 2) & !0xfff | vlan);
    } else {
        let macs = *frame.bytes().first_chunk::<AT>()?;
        let header = frame.resize_header(TAG as i16)?.first_chunk_mut::<{ AT + TAG }>()?;
        header[..AT].copy_from_slice(&macs);
        header[AT..].copy_from_slice(&(u32::from(VLAN) << 16 | u32::from(vlan)).to_be_bytes());
    }
    Some(())
}

/// Removes the frame's tag, which it must have.
#[inline(always)]
pub fn remove(frame: &mut impl Frame) -> Option<()> {
    let macs = *frame.bytes().first_chunk::<AT>()?;
    *frame.resize_header(-(TAG as i16))?.first_chunk_mut()? = macs;
    Some(())
}

/// Removes the frame's tag, which it must have. If that takes the frame below Ethernet's least
/// length, zeros bring it back to that length.
#[inline(always)]
pub fn remove_and_pad(frame: &mut impl Frame) -> Option<()> {
    let bytes = frame.bytes();
    let Some(spare @ ..TAG) = bytes.len().checked_sub(LEAST_LEN) else { return remove(frame) };
    let mut padded = [0; LEAST_LEN];
    padded[..AT].copy_from_slice(&bytes[..AT]);
    padded[AT..bytes.len() - TAG].copy_from_slice(&bytes[AT + TAG..]);
    frame.resize_header(-(spare as i16))?.copy_from_slice(&padded);
    Some(())
}
