//! The answers to IP packets for the forwarder itself, which serves nothing but pings.

use frame::{Checksum, Ethernet, Ip, Part, TCP, Transport, UDP, icmp};
use pipeline::PortInfo;

use crate::errors::{self, Error, may_answer};
use crate::packet::{self, DEFAULT_TTL, Header};

const NO_NEXT_HEADER: u8 = 59;

/// The types of an echo request and of its reply.
fn echo_types(ip: Ip) -> [u8; 2] {
    if let Ip::V4(..) = ip { [8, 0] } else { [128, 129] }
}

/// Whether IPv6 has a header other than that of a fragment. Such a header may forbid an answer.
fn has_extensions(ip: Ip, transport: Transport) -> bool {
    matches!(ip, Ip::V6(header, _) if ![transport.protocol, frame::IPV6_FRAGMENT].contains(&header[6]))
}

pub fn answer(port: &PortInfo, frame: &[u8]) -> Option<Vec<u8>> {
    let ethernet = Ethernet::parse(frame).ok()?;
    let ip = ethernet.ip().ok()??;
    let [sender, dst] = ip.addresses();
    let transport = ip.transport().ok()?;
    if !may_answer(port, ethernet, sender) || has_extensions(ip, transport) {
        return None;
    }
    let own = if dst.is_multicast() { port.source_for(sender)? } else { dst };
    let header = Header::new(own, sender);
    let error =
        |v4, v6| errors::from_address(port, own, frame, if own.is_ipv4() { v4 } else { v6 });
    match (transport.protocol, transport.part) {
        (protocol, Part::Whole) if protocol == ip.icmp_protocol() => {
            let [request, reply] = echo_types(ip);
            let message = icmp::sound_message(ip).filter(|message| message[0] == request)?;
            let header = Header { class: ip.dscp() << 2, ..header };
            Some(header.icmp(port, ethernet.src(), [&[reply], &message[1..]].concat()))
        }
        _ if dst.is_multicast() => None,
        (protocol, _) if protocol == ip.icmp_protocol() => {
            reflect_fragment(port, ethernet, ip, transport)
        }
        (TCP, Part::Whole) => {
            Some(header.frame(port, ethernet.src(), TCP, reset(transport.bytes)?))
        }
        (TCP | NO_NEXT_HEADER, _) | (_, Part::Later) => None,
        (UDP, _) => error(Error(3, 3, 0), Error(1, 4, 0)),
        _ => error(Error(3, 2, 0), Error(4, 1, 6)),
    }
}

/// Answers a fragment of a ping with the same fragment of the reply, so nothing is reassembled.
fn reflect_fragment(
    port: &PortInfo,
    ethernet: Ethernet,
    ip: Ip,
    transport: Transport,
) -> Option<Vec<u8>> {
    let mut packet = ethernet.payload.get(..ip.total_len())?.to_vec();
    let message_at = packet.len().checked_sub(transport.bytes.len())?;
    if transport.part == Part::First {
        let [request, reply] = echo_types(ip);
        let message =
            packet[message_at..].first_chunk_mut::<4>().filter(|message| message[0] == request)?;
        let sum = Checksum::default().word(!u16::from_be_bytes([message[2], message[3]]));
        let sum = sum.replace(u16::from(request) << 8, u16::from(reply) << 8);
        message[0] = reply;
        message[2..].copy_from_slice(&(!sum.fold()).to_be_bytes());
    }
    // A later fragment does not show whether it is of a request. Its TTL goes down, so that two
    // routers cannot reflect it to each other for ever.
    let ttl = ip.ttl().min(DEFAULT_TTL + 1).checked_sub(1).filter(|&ttl| ttl > 0)?;
    if let Ip::V4(..) = ip {
        packet[8] = ttl;
        packet[12..20].rotate_left(4);
        Checksum::default().fill_in(&mut packet[..message_at], 10);
    } else {
        packet[7] = ttl;
        packet[8..40].rotate_left(16);
    }
    Some(packet::frame(port, ethernet.src(), ethernet.ether_type()?, &packet))
}

/// The reset that answers a TCP segment for a closed port (RFC 9293, section 3.10.7.1).
fn reset(segment: &[u8]) -> Option<Vec<u8>> {
    const FIN: u8 = 1;
    const SYN: u8 = 2;
    const RST: u8 = 4;
    const ACK: u8 = 16;
    let header = segment.first_chunk::<20>().filter(|header| header[13] & RST == 0)?;
    let flags = header[13];
    let mut reset = [&header[2..4], &header[..2], &[0; 8], &[5 << 4, RST], &[0; 6]].concat();
    if flags & ACK != 0 {
        reset[4..8].copy_from_slice(&header[8..12]);
    } else {
        let data = segment.len().checked_sub(4 * usize::from(header[12] >> 4))?;
        let len = data as u32 + (flags & (SYN | FIN)).count_ones();
        let sequence = u32::from_be_bytes(*header[4..].first_chunk()?);
        reset[8..12].copy_from_slice(&sequence.wrapping_add(len).to_be_bytes());
        reset[13] |= ACK;
    }
    Some(reset)
}
