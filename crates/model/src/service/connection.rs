//! Connections, and what a balancer reports of them.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut};
use frame::Ends;

use super::key::{Protocol, ServiceKey};
use crate::codec::{put_text, take_text};
use crate::pool::{MemberName, member_name};

const MAX_NAME: usize = 39;

/// The packets from one port of a client to one port of a service. It is held as their name under
/// the match `flow`, with zeros after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Connection([u8; MAX_NAME]);

/// The length of a name whose addresses have `address_len` bytes.
fn name_len(address_len: u8) -> usize {
    2 * usize::from(address_len) + 7
}

impl Connection {
    pub fn of(ends: &Ends) -> Connection {
        let mut name = [0; MAX_NAME];
        let mut rest = &mut name[..];
        for address in [ends.src, ends.dst] {
            rest.put_u8(address.len() as u8);
            rest.put_slice(address);
        }
        rest.put_u8(ends.protocol);
        rest.put_u16(ends.src_port);
        rest.put_u16(ends.dst_port);
        Connection(name)
    }

    /// Returns `None` unless `name` is that of a TCP or UDP flow.
    pub fn named(name: &[u8]) -> Option<Connection> {
        let address_len = *name.first().filter(|len| matches!(len, 4 | 16))?;
        if name.len() != name_len(address_len) || name[1 + usize::from(address_len)] != address_len
        {
            return None;
        }
        Protocol::of(name[name.len() - 5])?;
        let mut padded = [0; MAX_NAME];
        padded[..name.len()].copy_from_slice(name);
        Some(Connection(padded))
    }

    pub fn name(&self) -> &[u8] {
        &self.0[..name_len(self.0[0])]
    }

    /// The address, the protocol and the port that the packets are for.
    pub fn service(&self) -> ServiceKey {
        let (addresses, &[protocol, _, _, high, low]) =
            self.name().split_last_chunk().expect("a name ends in a protocol and two ports");
        let address = match addresses.last_chunk::<16>() {
            Some(&ipv6) => IpAddr::from(ipv6),
            None => IpAddr::from(*addresses.last_chunk::<4>().expect("it is IPv4")),
        };
        let protocol = Protocol::of(protocol).expect("only TCP and UDP have connections");
        ServiceKey { address, protocol, port: u16::from_be_bytes([high, low]) }
    }
}

/// What a balancer has seen of a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sighting {
    /// The balancer has chosen the member for the SYN, and more has followed.
    Opened,
    /// The connection is neither remembered nor pinned, and its bucket is moving.
    Older,
    /// The client has sent a FIN.
    Closed,
    Reset,
    /// The connection's pin is watched.
    Used,
    /// The connection's bucket has settled on the member that it is pinned to.
    Needless,
}

impl Sighting {
    const ALL: [Sighting; 6] = {
        use Sighting::*;
        [Opened, Older, Closed, Reset, Used, Needless]
    };
}

/// A sighting, with the member that the packet went to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Report<M> {
    pub connection: Connection,
    pub sighting: Sighting,
    pub member: M,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reports {
    pub members: Vec<MemberName>,
    /// Each report has the position of its member.
    pub list: Vec<Report<u16>>,
}

impl Reports {
    pub fn iter(&self) -> impl Iterator<Item = Report<&MemberName>> {
        self.list.iter().map(|&Report { connection, sighting, member }| Report {
            connection,
            sighting,
            member: &self.members[usize::from(member)],
        })
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.put_u16_le(self.members.len() as u16);
        for member in &self.members {
            put_text(out, member.as_str());
        }
        out.put_u32_le(self.list.len() as u32);
        for Report { connection, sighting, member } in &self.list {
            out.put_u8(*sighting as u8);
            out.put_u16_le(*member);
            out.put_slice(connection.name());
        }
    }

    pub fn take(bytes: &mut &[u8]) -> Result<Reports> {
        let mut reports = Reports::default();
        for _ in 0..bytes.try_get_u16_le()? {
            reports.members.push(member_name(take_text(bytes)?)?);
        }
        for _ in 0..bytes.try_get_u32_le()? {
            let sighting = Sighting::ALL.get(usize::from(bytes.try_get_u8()?));
            let sighting = *sighting.context("a report is of an unknown kind")?;
            let member = bytes.try_get_u16_le()?;
            ensure!(usize::from(member) < reports.members.len(), "a report names no member");
            let name =
                bytes.first().map(|&len| name_len(len)).and_then(|len| bytes.split_off(..len));
            let connection = name.and_then(Connection::named).context("a connection is damaged")?;
            reports.list.push(Report { connection, sighting, member });
        }
        Ok(reports)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::name::Match;

    #[test]
    fn a_connection_is_its_name_under_the_match_flow_and_survives_a_report() {
        let flow: Match = "flow".parse().unwrap();
        for (name, service) in [
            ("10.0.0.7,192.0.2.80,tcp,40000,80", "192.0.2.80:80/tcp"),
            ("2001:db8::7,2001:db8::53,udp,40000,53", "[2001:db8::53]:53/udp"),
        ] {
            let name = flow.parse(name).unwrap();
            let connection = Connection::named(&name).unwrap();
            assert_eq!(connection.name(), name);
            assert_eq!(connection.service().to_string(), service);

            let list = Sighting::ALL.map(|sighting| Report { connection, sighting, member: 0 });
            let reports = Reports { members: vec![member_name("s1").unwrap()], list: list.into() };
            let mut bytes = Vec::new();
            reports.put(&mut bytes);
            assert_eq!(Reports::take(&mut &bytes[..]).unwrap(), reports);
            assert!(Reports::take(&mut &bytes[..bytes.len() - 1]).is_err());
        }
        assert_eq!(Connection::named(&flow.parse("10.0.0.7,10.0.0.8,icmp,0,0").unwrap()), None);
    }
}
