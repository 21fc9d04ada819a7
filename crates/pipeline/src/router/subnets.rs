//! The forwarder's own addresses and connected subnets, in the form that the lcores search.

use std::net::{IpAddr, Ipv6Addr};

use frame::Mac;
use hashbrown::HashSet;
use model::address::{IpNet, is_link_local};
use model::port::PortId;
use model::router::Addressing;

/// The link-local address that a port with any IPv6 address also has (RFC 4291, appendix A).
pub fn link_local_address(Mac([a, b, c, d, e, f]): Mac) -> IpAddr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]).into()
}

/// A bit for each value of two bytes of an address.
pub struct Filter(Box<[u64; 1024]>);

impl Filter {
    fn of(values: impl Iterator<Item = u16>) -> Filter {
        let mut bits = Box::new([0; 1024]);
        for value in values {
            bits[usize::from(value / 64)] |= 1 << (value % 64);
        }
        Filter(bits)
    }

    /// Mixes the last four bytes of an address into two. Many addresses end in `.0.1`.
    #[inline(always)]
    pub fn digest(address: &[u8]) -> [u8; 2] {
        let end = u32::from_le_bytes(*address.last_chunk().expect("an address has four bytes"));
        ((end.wrapping_mul(0x9e37_79b1) >> 16) as u16).to_le_bytes()
    }

    #[inline(always)]
    pub fn has(&self, bytes: [u8; 2]) -> bool {
        let value = u16::from_le_bytes(bytes);
        self.0[usize::from(value / 64)] >> (value % 64) & 1 == 1
    }
}

pub struct Subnets {
    /// The addresses that are not link-local. A packet for one may come in on any routed port.
    own: HashSet<IpAddr>,
    /// In order, and without those that lie within another.
    connected: Vec<(IpNet, PortId)>,
    /// The digest of each own address, and the first two bytes of each connected IPv4 address.
    pub own_ends: Filter,
    pub connected_starts: Filter,
}

impl Subnets {
    pub fn new<'a>(ports: impl Iterator<Item = (PortId, &'a Addressing)>) -> Subnets {
        let mut own = HashSet::new();
        let mut connected = Vec::new();
        for (port, addressing) in ports {
            for address in addressing.addresses.iter().filter(|own| !is_link_local(own.addr())) {
                own.insert(address.addr());
                connected.push((address.trunc(), port));
            }
        }
        connected.sort();
        connected.dedup_by(|(later, _), (earlier, _)| earlier.contains(&*later));

        let end = |address: &IpAddr| match address {
            IpAddr::V4(address) => u16::from_le_bytes(Filter::digest(&address.octets())),
            IpAddr::V6(address) => u16::from_le_bytes(Filter::digest(&address.octets())),
        };
        let starts = connected.iter().filter_map(|(subnet, _)| {
            let IpNet::V4(subnet) = subnet else { return None };
            Some(subnet.network().to_bits() >> 16..=subnet.broadcast().to_bits() >> 16)
        });
        Subnets {
            own_ends: Filter::of(own.iter().map(end)),
            connected_starts: Filter::of(starts.flatten().map(|start| (start as u16).swap_bytes())),
            own,
            connected,
        }
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        self.own.contains(&address)
    }

    /// The port whose subnet holds `address`.
    pub fn port_for(&self, address: IpAddr) -> Option<PortId> {
        let after = self.connected.partition_point(|(subnet, _)| subnet.addr() <= address);
        let (subnet, port) = self.connected[..after].last()?;
        subnet.contains(&address).then_some(*port)
    }
}
