//! The composer, which builds a frame that has a given name.

use anyhow::{Result, ensure};

use crate::name::{Field, MAX_FIXED, Match, Origin};
use frame::big_endian;
use frame::ndn::{self, put_tlv};
use frame::{Checksum, GTP_U, IPV4, IPV6, MPLS, TCP, UDP, VLAN, VXLAN};

// These addresses fill the fields that the name does not give. The IP addresses are from the
// ranges for benchmarks (RFC 2544, RFC 5180).
const DST_MAC: [u8; 6] = [2, 0, 0, 0, 0xff, 2];
const SRC_MAC: [u8; 6] = [2, 0, 0, 0, 0xff, 1];
const V4: [[u8; 4]; 2] = [[198, 18, 0, 1], [198, 19, 0, 1]];
const V6: [u128; 2] = [0x2001_0002 << 96 | 1, 0x2001_0002 << 96 | 2];

pub struct Composer<'a> {
    fields: &'a Match,
    scratch: Vec<u8>,
    /// Whether frames get their VNIs from a tunnel or a VLAN, and not from a header of their own.
    pub is_in_overlay: bool,
}

#[derive(Clone, Copy)]
struct Name<'a> {
    fields: &'a Match,
    bytes: &'a [u8],
    is_in_overlay: bool,
}

impl<'a> Name<'a> {
    fn get(self, field: Field) -> Option<&'a [u8]> {
        let own = self.fields.value(self.bytes, field);
        match field {
            Field::IpDst => own.or(self.get(Field::IpTarget)),
            Field::Vni if self.is_in_overlay => None,
            _ => own,
        }
    }

    fn number(self, field: Field) -> Option<u32> {
        Some(big_endian(self.get(field)?) as u32)
    }

    /// Whether the frame must carry `field`. A missing field reads as zero, so a field that is zero
    /// may be left out, unless the match has no other field but `vlan` and `in_port`.
    fn needs(self, field: Field) -> bool {
        let others = self
            .fields
            .fields()
            .iter()
            .any(|other| ![field, Field::Vlan, Field::InPort].contains(other));
        self.get(field).is_some_and(|value| !others || value.iter().any(|&byte| byte != 0))
    }
}

impl<'a> Composer<'a> {
    pub fn new(fields: &'a Match) -> Self {
        Composer { fields, scratch: vec![0; MAX_FIXED + (2 << 16)], is_in_overlay: false }
    }

    /// Builds a frame that has `name` and ends in `trailer`. The frame is `len` bytes long, or
    /// longer if the name needs it. `flow` varies the source port, unless the name gives that port.
    pub fn compose(
        &mut self,
        name: &[u8],
        flow: u16,
        len: usize,
        trailer: &[u8],
    ) -> Result<Vec<u8>> {
        let vni = self.fields.value(name, Field::Vni).filter(|_| self.is_in_overlay);
        let name = Name { fields: self.fields, bytes: name, is_in_overlay: self.is_in_overlay };
        let mut frame = [
            name.get(Field::EthDst).unwrap_or(&DST_MAC),
            name.get(Field::EthSrc).unwrap_or(&SRC_MAC),
        ]
        .concat();
        let vlan = name.number(Field::Vlan).unwrap_or(0);
        if vlan != 0 || name.needs(Field::VlanPcp) {
            let tag = name.number(Field::VlanPcp).unwrap_or(0) << 13 | vlan;
            frame.extend((u32::from(VLAN) << 16 | tag).to_be_bytes());
        }
        let patches = self.fields.values(name.bytes).filter_map(|(field, value)| match field {
            Field::Bytes { offset, .. } => Some((usize::from(offset), value)),
            _ => None,
        });
        let patches: Vec<_> = patches.collect();
        let len = patches
            .iter()
            .map(|(offset, value)| offset + value.len() + trailer.len())
            .fold(len, usize::max);

        let is_v6 = [Field::IpSrc, Field::IpDst]
            .into_iter()
            .any(|field| name.get(field).is_some_and(|ip| ip.len() == 16));
        let ether_type = match name.number(Field::EthType) {
            Some(given) => given as u16,
            None if name.needs(Field::Ndn) => ndn::ETHER_TYPE,
            None if name.needs(Field::MplsLabel) => MPLS,
            None if is_v6 => IPV6,
            None => IPV4,
        };
        frame.extend(ether_type.to_be_bytes());
        let room = len.saturating_sub(frame.len());
        frame.extend(match ether_type {
            IPV4 | IPV6 => ip(name, ether_type == IPV6, flow, room, trailer),
            MPLS | 0x8848 => {
                let entry = name.number(Field::MplsLabel).unwrap_or(16) << 12 | 0x140;
                pad(entry.to_be_bytes().into(), room, trailer)
            }
            ndn::ETHER_TYPE => {
                pad(ndn_interest(name.get(Field::Ndn).unwrap_or_default()), room, trailer)
            }
            _ => pad(Vec::new(), room, trailer),
        });
        for (offset, value) in patches {
            frame[offset..][..value.len()].copy_from_slice(value);
        }

        let in_port = str::from_utf8(name.get(Field::InPort).unwrap_or_default())?;
        let origin = Origin { in_port, vni: vni.map_or(0, big_endian) as u32 };
        let read = self.fields.extractor().extract(&frame, origin, &mut self.scratch);
        ensure!(
            read.is_ok_and(|len| self.scratch[..len] == *name.bytes),
            "no frame can have the name {}",
            self.fields.print(name.bytes)
        );
        Ok(frame)
    }
}

fn pad(mut headers: Vec<u8>, len: usize, trailer: &[u8]) -> Vec<u8> {
    headers.resize(headers.len().max(len.saturating_sub(trailer.len())), 0);
    headers.extend(trailer);
    headers
}

fn ndn_interest(components: &[u8]) -> Vec<u8> {
    let (mut name, mut packet) = (Vec::new(), Vec::new());
    put_tlv(&mut name, ndn::NAME, components);
    put_tlv(&mut packet, ndn::INTEREST, &name);
    packet
}

fn ip(name: Name, is_v6: bool, flow: u16, len: usize, trailer: &[u8]) -> Vec<u8> {
    let address = |field, at: usize| match name.get(field) {
        Some(given) => given.to_vec(),
        None if is_v6 => V6[at].to_be_bytes().into(),
        None => V4[at].into(),
    };
    let addresses = [address(Field::IpSrc, 0), address(Field::IpDst, 1)].concat();
    let protocol = name.number(Field::IpProto).map_or(UDP, |protocol| protocol as u8);
    let class =
        name.number(Field::IpDscp).unwrap_or(0) << 2 | name.number(Field::IpEcn).unwrap_or(0);

    let mut payload = pad(
        transport(name, protocol, flow),
        len.saturating_sub(if is_v6 { 40 } else { 20 }),
        trailer,
    );
    let payload_len = payload.len() as u16;
    if protocol == UDP {
        payload[4..6].copy_from_slice(&payload_len.to_be_bytes());
    }
    if name.needs(Field::Teid) && protocol == UDP {
        payload[10..12].copy_from_slice(&(payload_len - 16).to_be_bytes());
    }
    if let TCP | UDP = protocol {
        let sum = Checksum::default()
            .bytes(&addresses)
            .word(protocol.into())
            .word(payload_len)
            .bytes(&payload);
        let sum = Some(!sum.fold()).filter(|&sum| sum != 0).unwrap_or(0xffff);
        payload[if protocol == TCP { 16 } else { 6 }..][..2].copy_from_slice(&sum.to_be_bytes());
    }

    let header = if is_v6 {
        [
            &(6 << 28 | class << 20).to_be_bytes()[..],
            &payload_len.to_be_bytes(),
            &[protocol, 64],
            &addresses,
        ]
        .concat()
    } else {
        let total = payload_len.wrapping_add(20).to_be_bytes();
        let mut header =
            [&[0x45, class as u8][..], &total, &[0, 0, 0, 0, 64, protocol, 0, 0], &addresses]
                .concat();
        let sum = !Checksum::default().bytes(&header).fold();
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        header
    };
    [header, payload].concat()
}

/// Builds the transport header and any tunnel header, with their lengths and checksum left zero.
fn transport(name: Name, protocol: u8, flow: u16) -> Vec<u8> {
    let tunnel = [(Field::Vni, VXLAN), (Field::Teid, GTP_U)]
        .into_iter()
        .find(|&(field, _)| name.needs(field));
    let src = name.number(Field::L4Src).map_or(flow | 0x8000, |port| port as u16);
    let dst =
        name.number(Field::L4Dst).map_or(tunnel.map_or(9, |(_, port)| port), |port| port as u16);
    let mut header = [src.to_be_bytes(), dst.to_be_bytes(), [0; 2], [0; 2]].concat();
    let id = |field| name.number(field).unwrap_or(0);
    match (protocol, tunnel) {
        (TCP, _) => header.extend([0, 0, 0, 0, 0x50, 0x10, 0xff, 0xff, 0, 0, 0, 0]),
        (_, Some((Field::Vni, _))) => {
            header.extend([0x0800_0000, id(Field::Vni) << 8].map(u32::to_be_bytes).concat())
        }
        (_, Some(_)) => {
            header.extend([0x30ff_0000, id(Field::Teid)].map(u32::to_be_bytes).concat())
        }
        (_, None) => {}
    }
    header
}
