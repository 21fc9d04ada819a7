//! Making the frames that a routed port sends.

use std::net::IpAddr;

use frame::tag::LEAST_LEN;
use frame::{Checksum, ICMP, ICMPV6, IPV4, IPV6, Mac, TCP, VLAN};
use pipeline::PortInfo;

pub const DEFAULT_TTL: u8 = 64;

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// A frame from `port`, with the tag of its VLAN. The egress pass removes that on an access port.
pub fn frame(port: &PortInfo, dst: Mac, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = frame::macs(dst, port.mac).to_vec();
    if let Some(vlan @ 1..) = port.settings.routed_vlan() {
        frame.extend([VLAN, vlan].map(u16::to_be_bytes).as_flattened());
    }
    frame.extend(ether_type.to_be_bytes());
    frame.extend(payload);
    frame.resize(frame.len().max(LEAST_LEN), 0);
    frame
}

/// The header of an IP packet. The two addresses must be of one version.
#[derive(Clone, Copy)]
pub struct Header {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub ttl: u8,
    /// The DSCP and the ECN bits.
    pub class: u8,
    /// Whether an IPv6 packet has the Router Alert option, as MLD needs.
    pub alerts_routers: bool,
}

impl Header {
    pub fn new(src: IpAddr, dst: IpAddr) -> Header {
        Header { src, dst, ttl: DEFAULT_TTL, class: 0, alerts_routers: false }
    }

    /// A frame with an ICMP or ICMPv6 `message`, whose checksum is filled in.
    pub fn icmp(self, port: &PortInfo, mac: Mac, message: Vec<u8>) -> Vec<u8> {
        self.frame(port, mac, if self.src.is_ipv4() { ICMP } else { ICMPV6 }, message)
    }

    /// The same for a message of ICMP, ICMPv6 or TCP.
    pub fn frame(self, port: &PortInfo, mac: Mac, protocol: u8, mut message: Vec<u8>) -> Vec<u8> {
        let [src, dst] = [self.src, self.dst].map(octets);
        let start = match protocol {
            ICMP => Checksum::default(),
            _ => Checksum::of_pseudo_header(&src, &dst, protocol, message.len()),
        };
        start.fill_in(&mut message, if protocol == TCP { 16 } else { 2 });

        let mut packet = Vec::new();
        if self.src.is_ipv4() {
            packet.extend([0x45, self.class]);
            packet.extend((20 + message.len() as u16).to_be_bytes());
            // The id keeps the packet's fragments apart from those of others.
            packet.extend(fastrand::u16(..).to_be_bytes());
            packet.extend([0, 0, self.ttl, protocol, 0, 0]);
            packet.extend([src, dst].concat());
            Checksum::default().fill_in(&mut packet, 10);
        } else {
            let options = self.alerts_routers.then_some([protocol, 0, 5, 2, 0, 0, 1, 0]);
            let options = options.as_slice().as_flattened();
            packet.extend((6 << 28 | u32::from(self.class) << 20).to_be_bytes());
            packet.extend(((options.len() + message.len()) as u16).to_be_bytes());
            packet.extend([if self.alerts_routers { 0 } else { protocol }, self.ttl]);
            packet.extend([&src, &dst, options].concat());
        }
        packet.extend(message);
        frame(port, mac, if self.src.is_ipv4() { IPV4 } else { IPV6 }, &packet)
    }
}
