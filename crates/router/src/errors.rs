//! ICMP errors (RFC 1812 and RFC 4443). An error goes back the way that its packet came.

use std::net::IpAddr;

use frame::{Ethernet, Ip, Part, icmp};
use model::address::{is_broadcast, is_host, is_link_local};
use pipeline::router::Failure;
use pipeline::{PortInfo, Switch};

use crate::packet::Header;

/// The class of an IPv4 error, which is that of internetwork control.
const IPV4_CLASS: u8 = 0xc0;

pub const LEAST_IPV6_MTU: usize = 1280;

/// An error's type, its code, and the rest of its header.
#[derive(Clone, Copy)]
pub struct Error(pub u8, pub u8, pub u32);

impl Error {
    fn of(failure: Failure, ip: Ip) -> Error {
        let [v4, v6] = match failure {
            Failure::NoRoute => [Error(3, 0, 0), Error(1, 0, 0)],
            Failure::NoNeighbor => [Error(3, 1, 0), Error(1, 3, 0)],
            Failure::BeyondScope => [Error(3, 0, 0), Error(1, 2, 0)],
            Failure::Expired => [Error(11, 0, 0), Error(3, 0, 0)],
            Failure::TooBig { mtu } => [Error(3, 4, mtu as u32), Error(2, 0, mtu as u32)],
        };
        if let Ip::V4(..) = ip { v4 } else { v6 }
    }
}

/// The error for a frame that came in on `port`, unless none may be sent.
pub fn for_failure(
    switch: &Switch,
    port: &PortInfo,
    frame: &[u8],
    failure: Failure,
) -> Option<Vec<u8>> {
    let ip = frame::ip_in(frame).filter(|_| !is_from_itself(switch, frame))?;
    let [sender, destination] = ip.addresses();
    // The port may have no address of the sender's version, or only a link-local one.
    let ports = [port].into_iter().chain(routed_ports(switch));
    let sources = ports.filter_map(|port| port.source_for(sender));
    let own = sources.min_by_key(|&own| is_link_local(own) != is_link_local(sender));
    let is_too_big = matches!(failure, Failure::TooBig { .. });
    let own = own.or(is_too_big.then_some(destination))?;
    from_address(port, own, frame, Error::of(failure, ip))
}

/// Tells the sender of a bridged frame the MTU of a tunnel. The forwarder has no address in the
/// sender's network, so the error comes as from the frame's destination, as on Linux.
pub fn as_from_destination(frame: &[u8], mtu: usize) -> Option<Vec<u8>> {
    let ethernet = Ethernet::parse(frame).ok()?;
    let ip = ethernet.ip().ok()??;
    let [_, destination] = ip.addresses();
    if ethernet.dst().is_group() || !is_host(destination) {
        return None;
    }
    let host = PortInfo { mac: ethernet.dst(), ..PortInfo::named("host".parse().ok()?) };
    let mut error =
        from_address(&host, destination, frame, Error::of(Failure::TooBig { mtu }, ip))?;
    let tags = &frame[12..frame.len() - ethernet.payload.len() - 2];
    error.splice(12..12, tags.iter().copied());
    Some(error)
}

/// An error from the address `own`, unless none may be sent.
pub fn from_address(port: &PortInfo, own: IpAddr, frame: &[u8], error: Error) -> Option<Vec<u8>> {
    let ethernet = Ethernet::parse(frame).ok()?;
    let ip = ethernet.ip().ok()??;
    let [sender, _] = ip.addresses();
    let is_later_fragment = ip.transport().is_ok_and(|transport| transport.part == Part::Later);
    if !may_answer(port, ethernet, sender) || icmp::is_error(ip) || icmp::is_neighbor_discovery(ip)
    {
        return None;
    }
    let (most, class) = match ip {
        Ip::V4(..) if is_later_fragment => return None,
        Ip::V4(..) => (576.min(port.mtu) - 20, IPV4_CLASS),
        Ip::V6(..) => (LEAST_IPV6_MTU.min(port.mtu) - 40, 0),
    };
    let Error(kind, code, rest) = error;
    let quote = &ethernet.payload[..ethernet.payload.len().min(ip.total_len())];
    let mut message = [&[kind, code, 0, 0][..], &rest.to_be_bytes(), quote].concat();
    message.truncate(most);
    Some(Header { class, ..Header::new(own, sender) }.icmp(port, ethernet.src(), message))
}

/// Whether a frame has a single sender, which is not the port itself.
pub fn may_answer(port: &PortInfo, ethernet: Ethernet, sender: IpAddr) -> bool {
    is_host(sender) && !ethernet.src().is_group() && !port.has_address(sender)
}

/// Whether a packet's source is an address of the forwarder, or the broadcast of one of its subnets.
pub fn is_from_itself(switch: &Switch, frame: &[u8]) -> bool {
    let Some([sender, _]) = frame::ip_in(frame).map(Ip::addresses) else { return false };
    let mut subnets = routed_ports(switch).flat_map(|port| &port.settings.addressing.addresses);
    !is_link_local(sender) && subnets.any(|own| own.addr() == sender || is_broadcast(own, sender))
}

fn routed_ports(switch: &Switch) -> impl Iterator<Item = &PortInfo> {
    switch.routed().iter().map(|port| &switch.ports[port.index()])
}
