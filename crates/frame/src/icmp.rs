//! ICMP and ICMPv6 messages.

use super::checksum::Checksum;
use super::ip::{ICMPV6, Ip, Part};

/// The length of the header of every message.
pub const HEADER: usize = 8;

/// The message in a packet, or its start if the packet is a first fragment.
pub fn message(ip: Ip<'_>) -> Option<&[u8]> {
    let transport = ip.transport().ok()?;
    let is_message = transport.protocol == ip.icmp_protocol() && transport.part != Part::Later;
    Some(transport.bytes).filter(|bytes| is_message && bytes.len() >= HEADER)
}

/// The same for a message that is whole, and whose checksum is right.
pub fn sound_message(ip: Ip<'_>) -> Option<&[u8]> {
    let message = message(ip)?;
    let start = match ip {
        Ip::V4(..) => Checksum::default(),
        Ip::V6(..) => Checksum::of_pseudo_header(ip.src(), ip.dst(), ICMPV6, message.len()),
    };
    (ip.transport().ok()?.part == Part::Whole && start.bytes(message).is_right()).then_some(message)
}

pub fn is_error(ip: Ip) -> bool {
    message(ip).is_some_and(|message| match ip {
        Ip::V4(..) => matches!(message[0], 3 | 4 | 5 | 11 | 12),
        Ip::V6(..) => message[0] < 128,
    })
}

/// The packet that an error quotes. The fragments of an error quote none, so they stay together.
pub fn quoted(ip: Ip<'_>) -> Option<Ip<'_>> {
    let is_whole_error = is_error(ip) && ip.transport().ok()?.part == Part::Whole;
    let quote = &message(ip).filter(|_| is_whole_error)?[HEADER..];
    match ip {
        Ip::V4(..) => Ip::v4(quote).ok(),
        Ip::V6(..) => Ip::v6(quote).ok(),
    }
}

/// Whether a packet is one of the five messages of neighbour discovery.
pub fn is_neighbor_discovery(ip: Ip) -> bool {
    matches!(ip, Ip::V6(..)) && message(ip).is_some_and(|message| matches!(message[0], 133..=137))
}
