//! The connection that a TCP or UDP packet belongs to, and what the packet does in it.

use super::bytes::be16;
use super::ethernet::{HEADER, ip_in};
use super::flow::{HashSeed, of_flow};
use super::icmp;
use super::ip::{Part, TCP, Transport, UDP};
use super::usual::{UsualIpv4, UsualIpv6};

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// The offset of the flags in a TCP header.
const FLAGS: usize = 13;

/// The addresses and the ports of a packet. Those of an ICMP error are the ones that an answer to
/// its quote would have. The ports of a fragment are 0.
#[derive(Clone, Copy)]
pub struct Ends<'a> {
    pub src: &'a [u8],
    pub dst: &'a [u8],
    pub protocol: u8,
    pub src_port: u16,
    pub dst_port: u16,
}

/// What a packet does in its connection. A TCP segment comes with its sequence number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Open(u32),
    Continue(u32),
    Close(u32),
    Reset(u32),
    /// The packet is UDP, or a fragment.
    Datagram,
    Error,
}

impl Purpose {
    fn of(transport: Transport) -> Option<Purpose> {
        if transport.protocol == UDP || transport.part != Part::Whole {
            return Some(Purpose::Datagram);
        }
        let header = transport.bytes.first_chunk::<{ FLAGS + 1 }>()?;
        let sequence = u32::from_be_bytes(*header[4..].first_chunk()?);
        Some(match header[FLAGS] {
            flags if flags & RST != 0 => Purpose::Reset(sequence),
            flags if flags & (SYN | ACK) == SYN => Purpose::Open(sequence),
            flags if flags & FIN != 0 => Purpose::Close(sequence),
            _ => Purpose::Continue(sequence),
        })
    }
}

impl<'a> Ends<'a> {
    /// Returns `None` unless the frame has TCP or UDP, or an error about either that goes to the
    /// sender of its quote.
    pub fn of(frame: &'a [u8]) -> Option<(Ends<'a>, Purpose)> {
        let outer = ip_in(frame)?;
        let quoted = icmp::quoted(outer);
        let ip = quoted.unwrap_or(outer);
        let transport = ip.transport().ok().filter(|own| matches!(own.protocol, TCP | UDP))?;
        let protocol = transport.protocol;
        if quoted.is_none() {
            let [src_port, dst_port] = transport.ports().ok()??;
            let ends = Ends { src: ip.src(), dst: ip.dst(), protocol, src_port, dst_port };
            return Some((ends, Purpose::of(transport)?));
        }
        let [src_port, dst_port] = transport.ports_of_answer()?;
        let ends = Ends { src: ip.dst(), dst: ip.src(), protocol, src_port, dst_port };
        (ends.dst == outer.dst()).then_some((ends, Purpose::Error))
    }

    /// The quick way for a whole packet without a tag or options. It also gives the hash of the
    /// flow, and whether the packet may be TCP that opens or ends its connection.
    #[inline(always)]
    pub fn of_usual_ipv4(frame: &'a [u8], seed: HashSeed) -> Option<(Ends<'a>, u64, bool)> {
        let UsualIpv4(ip) = UsualIpv4::untagged(frame).filter(|ip| ip.has_ports())?;
        Ends::of_usual(&ip[12..], ip[9], frame.get(HEADER + 20 + FLAGS), seed)
    }

    #[inline(always)]
    pub fn of_usual_ipv6(frame: &'a [u8], seed: HashSeed) -> Option<(Ends<'a>, u64, bool)> {
        let UsualIpv6(ip) = UsualIpv6::untagged(frame).filter(|ip| ip.has_ports())?;
        Ends::of_usual(&ip[8..], ip[6], frame.get(HEADER + 40 + FLAGS), seed)
    }

    /// `bytes` holds the two addresses and then the two ports.
    #[inline(always)]
    fn of_usual(
        bytes: &'a [u8],
        protocol: u8,
        flags: Option<&u8>,
        seed: HashSeed,
    ) -> Option<(Ends<'a>, u64, bool)> {
        let (addresses, ports) = bytes.split_last_chunk::<4>()?;
        let (src, dst) = addresses.split_at(addresses.len() / 2);
        let ends = Ends { src, dst, protocol, src_port: be16(ports, 0), dst_port: be16(ports, 2) };
        let has_flag = flags.is_none_or(|flags| flags & (SYN | FIN | RST) != 0);
        Some((ends, of_flow(seed.0, bytes, protocol), (protocol == TCP) & has_flag))
    }
}
