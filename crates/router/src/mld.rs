//! The reports of MLD (RFC 2710 and RFC 3810), without which a switch that snoops on multicast would
//! keep solicitations from the port.

use std::net::{IpAddr, Ipv6Addr};

use frame::discovery::solicited_node;
use frame::icmp;
use model::address::is_link_local;
use pipeline::PortInfo;
use pipeline::router::link_local_address;

use crate::discovery::mac_of;
use crate::packet::Header;

const ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
const QUERY: u8 = 130;
const V1_REPORT: u8 = 131;
const V2_REPORT: u8 = 143;
const V1_QUERY_LEN: usize = 24;

/// The groups in which the port is solicited.
fn groups(port: &PortInfo) -> impl Iterator<Item = Ipv6Addr> {
    port.addresses().filter_map(|own| match own {
        IpAddr::V4(_) => None,
        IpAddr::V6(own) => Some(solicited_node(own)),
    })
}

fn frame_for(port: &PortInfo, group: Ipv6Addr, message: Vec<u8>) -> Vec<u8> {
    let header = Header::new(link_local_address(port.mac), group.into());
    Header { ttl: 1, alerts_routers: true, ..header }.icmp(port, mac_of(group), message)
}

/// The report of version 2, if the port has IPv6.
pub fn report(port: &PortInfo) -> Option<Vec<u8>> {
    const EXCLUDES_NO_SOURCE: [u8; 4] = [2, 0, 0, 0];
    let mut message = vec![V2_REPORT, 0, 0, 0, 0, 0, 0, 0];
    for group in groups(port) {
        message[7] += 1;
        message.extend(EXCLUDES_NO_SOURCE);
        message.extend(group.octets());
    }
    (message[7] > 0).then(|| frame_for(port, ROUTERS, message))
}

/// The reports that answer `frame`, if it is a query from the link.
pub fn answer(port: &PortInfo, frame: &[u8]) -> Option<Vec<Vec<u8>>> {
    let ip = frame::ip_in(frame)?;
    let [sender, _] = ip.addresses();
    let is_from_link = sender.is_ipv6() && is_link_local(sender) && ip.ttl() == 1;
    let query = icmp::sound_message(ip).filter(|message| is_from_link && message[0] == QUERY)?;
    if query.len() > V1_QUERY_LEN {
        return Some(Vec::from_iter(report(port)));
    }
    let message =
        |group: Ipv6Addr| [&[V1_REPORT, 0, 0, 0, 0, 0, 0, 0][..], &group.octets()].concat();
    Some(groups(port).map(|group| frame_for(port, group, message(group))).collect())
}
