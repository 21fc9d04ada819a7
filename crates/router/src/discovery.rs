//! Making the messages of ARP and of neighbour discovery.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use frame::discovery::{
    ADVERTISEMENT, ALL_NODES, ARP_REPLY, ARP_REQUEST, ARP_START, HOP_LIMIT, OVERRIDE, ROUTER,
    SOLICITATION, SOLICITED, SOURCE_MAC_OPTION, TARGET_MAC_OPTION, solicited_node,
};
use frame::{ARP, Mac};
use pipeline::PortInfo;
use pipeline::router::link_local_address;

use crate::packet::{Header, frame, octets};

pub fn mac_of(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    Mac([0x33, 0x33, a, b, c, d])
}

/// `to` is the MAC of the target, if that is known.
fn arp(port: &PortInfo, operation: u8, own: IpAddr, target: IpAddr, to: Option<Mac>) -> Vec<u8> {
    let sender = [&port.mac.0[..], &octets(own)].concat();
    let target = [&to.unwrap_or_default().0[..], &octets(target)].concat();
    let packet = [&ARP_START[..], &[operation], &sender, &target].concat();
    frame(port, to.unwrap_or(Mac::BROADCAST), ARP, &packet)
}

/// A solicitation or an advertisement about `target`, with the port's MAC.
fn neighbor_message(port: &PortInfo, kind: u8, flags: u8, target: IpAddr) -> Vec<u8> {
    let option = if kind == SOLICITATION { SOURCE_MAC_OPTION } else { TARGET_MAC_OPTION };
    [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &octets(target), &[option, 1], &port.mac.0].concat()
}

fn on_link(src: IpAddr, dst: IpAddr) -> Header {
    Header { ttl: HOP_LIMIT, ..Header::new(src, dst) }
}

/// Asks for the MAC of `target`. The request goes to `known` alone, if that is given.
pub fn request(port: &PortInfo, target: IpAddr, known: Option<Mac>) -> Vec<u8> {
    let own = port.source_for(target);
    let IpAddr::V6(address) = target else {
        return arp(port, ARP_REQUEST, own.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), target, known);
    };
    let group = solicited_node(address);
    let (dst, mac) = known.map_or((group.into(), mac_of(group)), |mac| (target, mac));
    let header = on_link(own.unwrap_or(link_local_address(port.mac)), dst);
    header.icmp(port, mac, neighbor_message(port, SOLICITATION, 0, target))
}

/// Answers a request for the address `own`.
pub fn answer(port: &PortInfo, own: IpAddr, asker: IpAddr, mac: Mac) -> Vec<u8> {
    if own.is_ipv4() {
        return arp(port, ARP_REPLY, own, asker, Some(mac));
    }
    // A host that asks without an address is about to take this one.
    if asker.is_unspecified() {
        return announcement(port, own);
    }
    let flags = ROUTER | SOLICITED | OVERRIDE;
    on_link(own, asker).icmp(port, mac, neighbor_message(port, ADVERTISEMENT, flags, own))
}

fn announcement(port: &PortInfo, own: IpAddr) -> Vec<u8> {
    if own.is_ipv4() {
        return arp(port, ARP_REQUEST, own, own, None);
    }
    let message = neighbor_message(port, ADVERTISEMENT, ROUTER | OVERRIDE, own);
    on_link(own, ALL_NODES.into()).icmp(port, mac_of(ALL_NODES), message)
}

/// The frames that tell a link where the port's addresses are.
pub fn announcements(port: &PortInfo) -> impl Iterator<Item = Vec<u8>> {
    port.addresses().map(|own| announcement(port, own))
}
