//! Named Data Networking (NDN) packets: Interests and Data, bare or wrapped in NDNLPv2.

use super::bytes::Malformed;
use super::bytes::big_endian;
use super::ethernet::Ethernet;

pub const ETHER_TYPE: u16 = 0x8624;
pub const INTEREST: u64 = 5;
pub const NAME: u64 = 7;
const DATA: u64 = 6;
const LP_PACKET: u64 = 100;
const FRAGMENT: u64 = 80;
const FRAGMENT_INDEX: u64 = 82;
const FRAGMENT_COUNT: u64 = 83;

/// The components of the packet's NDN name, as TLVs, or `None` if the frame has no such name.
pub fn name(ethernet: Ethernet<'_>) -> Result<Option<&[u8]>, Malformed> {
    if ethernet.ether_type() != Some(ETHER_TYPE) {
        return Ok(None);
    }
    let mut packet = ethernet.payload;
    let mut whole = true;
    if packet.first() == Some(&(LP_PACKET as u8)) {
        let (_, mut fields) = take_tlv(&mut packet)?;
        let exceeds = |value: &[u8], max| {
            value
                .split_last()
                .is_some_and(|(&low, high)| low > max || high.iter().any(|&byte| byte > 0))
        };
        packet = loop {
            if fields.is_empty() {
                return Ok(None);
            }
            match take_tlv(&mut fields)? {
                (FRAGMENT, fragment) => break fragment,
                (FRAGMENT_INDEX, index) if exceeds(index, 0) => return Ok(None),
                (FRAGMENT_COUNT, count) => whole = !exceeds(count, 1),
                _ => {}
            }
        };
    }
    let (kind, len) = (take_number(&mut packet)?, take_number(&mut packet)?);
    if kind != INTEREST && kind != DATA {
        return Ok(None);
    }
    // A first fragment holds only the start of its packet, and perhaps not all of the name.
    let mut inside = if whole { packet.get(..len as usize).ok_or(Malformed)? } else { packet };
    match take_tlv(&mut inside) {
        Ok((NAME, name)) => Ok(Some(name)),
        Err(_) if !whole => Ok(None),
        _ => Err(Malformed),
    }
}

fn take_number(bytes: &mut &[u8]) -> Result<u64, Malformed> {
    match *bytes.split_off_first().ok_or(Malformed)? {
        small @ ..253 => Ok(small.into()),
        marker => {
            let number = bytes.split_off(..2 << (marker - 253)).ok_or(Malformed)?;
            Ok(big_endian(number))
        }
    }
}

/// Takes one TLV off the front of `bytes`, and returns its type and its value.
pub fn take_tlv<'a>(bytes: &mut &'a [u8]) -> Result<(u64, &'a [u8]), Malformed> {
    let (kind, len) = (take_number(bytes)?, take_number(bytes)?);
    Ok((kind, bytes.split_off(..len as usize).ok_or(Malformed)?))
}

pub fn put_tlv(out: &mut Vec<u8>, kind: u64, value: &[u8]) {
    for number in [kind, value.len() as u64] {
        let (marker, len) = match number {
            ..253 => (number as u8, 0),
            253..=0xffff => (253, 2),
            0x1_0000..=0xffff_ffff => (254, 4),
            _ => (255, 8),
        };
        out.push(marker);
        out.extend_from_slice(&number.to_be_bytes()[8 - len..]);
    }
    out.extend_from_slice(value);
}
