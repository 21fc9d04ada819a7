//! Reading the messages by which neighbours find each other's MACs: ARP (RFC 826), and IPv6's
//! neighbour solicitations and advertisements (RFC 4861).

use std::net::{IpAddr, Ipv6Addr};

use super::ethernet::{ARP, Ethernet};
use super::icmp;
use super::ip::{Ip, address};
use super::mac::Mac;

/// How an ARP packet for IPv4 over Ethernet starts, up to the last byte of its operation.
pub const ARP_START: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
pub const ARP_REQUEST: u8 = 1;
pub const ARP_REPLY: u8 = 2;

pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;
pub const SOURCE_MAC_OPTION: u8 = 1;
pub const TARGET_MAC_OPTION: u8 = 2;

/// The flags of an advertisement.
pub const ROUTER: u8 = 0x80;
pub const SOLICITED: u8 = 0x40;
pub const OVERRIDE: u8 = 0x20;

/// Only a packet that no router has passed on still has this hop limit.
pub const HOP_LIMIT: u8 = 255;

pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
pub const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);

/// The group in which `address` is solicited.
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xff02 << 112 | 0x1_ff00_0000 | address.to_bits() & 0xff_ffff)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Message {
    /// The address that the message speaks for, and its MAC if the message gives one.
    pub sender: IpAddr,
    pub mac: Option<Mac>,
    /// The address whose MAC is asked for, if this is a request.
    pub target: Option<IpAddr>,
    /// Whether the message answers a request, and so shows that the sender can hear us.
    pub is_answer: bool,
    /// Whether `mac` is to replace another that is known.
    pub overrides: bool,
}

impl Message {
    pub fn of(frame: &[u8]) -> Option<Message> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let message = match ethernet.ether_type()? {
            ARP => Message::of_arp(ethernet),
            _ => Message::of_ipv6(ethernet.ip().ok()??),
        };
        message.filter(|message| {
            message.mac.is_none_or(|mac| !mac.is_group() && mac != Mac::default())
        })
    }

    fn of_arp(ethernet: Ethernet) -> Option<Message> {
        let packet = ethernet.payload.first_chunk::<28>()?;
        let operation = packet[7];
        let is_known =
            packet.starts_with(&ARP_START) && matches!(operation, ARP_REQUEST | ARP_REPLY);
        is_known.then_some(Message {
            sender: address(&packet[14..18])?,
            mac: Some(Mac(*packet[8..].first_chunk()?)),
            target: address(&packet[24..]).filter(|_| operation == ARP_REQUEST),
            is_answer: operation == ARP_REPLY && !ethernet.dst().is_group(),
            overrides: true,
        })
    }

    fn of_ipv6(ip: Ip) -> Option<Message> {
        if !icmp::is_neighbor_discovery(ip) || ip.ttl() != HOP_LIMIT {
            return None;
        }
        let (fixed, options) = icmp::sound_message(ip)?.split_first_chunk::<24>()?;
        let [src, dst] = ip.addresses();
        let target = address(&fixed[8..]).filter(|target| !target.is_multicast())?;
        let flags = fixed[4];
        match fixed[..2] {
            [SOLICITATION, 0] => {
                let mac = find_mac(options, SOURCE_MAC_OPTION)?;
                let is_sound = !src.is_unspecified() || mac.is_none() && dst.is_multicast();
                let target = Some(target);
                is_sound.then_some(Message {
                    sender: src,
                    mac,
                    target,
                    is_answer: false,
                    overrides: true,
                })
            }
            [ADVERTISEMENT, 0] if flags & SOLICITED == 0 || !dst.is_multicast() => Some(Message {
                sender: target,
                mac: find_mac(options, TARGET_MAC_OPTION)?,
                target: None,
                is_answer: flags & SOLICITED != 0,
                overrides: flags & OVERRIDE != 0,
            }),
            _ => None,
        }
    }
}

/// The address that an ARP packet or a neighbour solicitation is aimed at, or else the destination
/// of the frame's packet `ip`.
#[inline]
pub fn target<'a>(ethernet: Ethernet<'a>, ip: Option<Ip<'a>>) -> Option<&'a [u8]> {
    let Some(ip) = ip else {
        let packet = ethernet.payload.first_chunk::<28>()?;
        let is_arp = ethernet.ether_type() == Some(ARP) && packet.starts_with(&ARP_START);
        return is_arp.then_some(&packet[24..]);
    };
    let is_solicitation = |message: &&[u8]| matches!(ip, Ip::V6(..)) && message[0] == SOLICITATION;
    let solicited =
        icmp::message(ip).filter(is_solicitation).and_then(|message| message.get(8..24));
    solicited.or(Some(ip.dst()))
}

/// The MAC in any option of this `kind`. Returns `None` if the options are malformed.
fn find_mac(mut options: &[u8], kind: u8) -> Option<Option<Mac>> {
    let mut mac = None;
    while !options.is_empty() {
        let len = 8 * usize::from(*options.get(1).filter(|&&len| len > 0)?);
        let option = options.split_off(..len)?;
        if option[0] == kind {
            mac = Some(Mac(option[2..].try_into().ok()?));
        }
    }
    Some(mac)
}
