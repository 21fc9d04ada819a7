//! The fields that a match can have: their spellings, and their formats in a name.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use crate::text::number;
use frame::big_endian;

/// The length of the longest `bytes:` field, in bytes.
pub const MAX_BYTES: u16 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Field {
    /// The name of the port that a frame came in on.
    InPort,
    EthDst,
    EthSrc,
    EthType,
    Vlan,
    VlanPcp,
    IpSrc,
    IpDst,
    IpProto,
    IpDscp,
    IpEcn,
    L4Src,
    L4Dst,
    MplsLabel,
    Vni,
    /// `IpDst`, or the address that an ARP packet or a neighbour solicitation is aimed at.
    IpTarget,
    Teid,
    Ndn,
    Bytes {
        offset: u16,
        len: u16,
    },
    /// Free text, which no frame carries.
    Text,
}

/// How a field is held in a name.
#[derive(Clone, Copy)]
pub enum FieldFormat {
    /// A number of this many bits, in as few bytes as hold them.
    Number(u32),
    /// Exactly this many bytes.
    Fixed(usize),
    /// A length of this many bytes, followed by the value.
    Counted(usize),
    /// All the remaining bytes of the name.
    Rest,
}

/// The spellings of each field: first the canonical one, then the aliases that other tables use.
const SPELLINGS: &[(Field, &[&str])] = &[
    (Field::InPort, &["in_port", "ingress_port"]),
    (
        Field::EthDst,
        &["eth_dst", "dl_dst", "mac", "mac_address", "mac_addr", "dst_mac", "destination_mac"],
    ),
    (Field::EthSrc, &["eth_src", "dl_src", "src_mac", "source_mac"]),
    (Field::EthType, &["eth_type", "dl_type", "ethertype"]),
    (Field::Vlan, &["vlan", "dl_vlan", "vlan_id", "vlan_vid", "vid"]),
    (Field::VlanPcp, &["vlan_pcp", "dl_vlan_pcp"]),
    (Field::IpSrc, &["ip_src", "nw_src", "ipv4_src", "ipv6_src", "src_ip", "source_ip"]),
    (
        Field::IpDst,
        &[
            "ip_dst",
            "nw_dst",
            "ipv4_dst",
            "ipv6_dst",
            "dst_ip",
            "destination_ip",
            "ip",
            "ip_address",
        ],
    ),
    (Field::IpTarget, &["ip_target"]),
    (Field::IpProto, &["ip_proto", "nw_proto", "proto", "protocol"]),
    (Field::IpDscp, &["ip_dscp", "dscp"]),
    (Field::IpEcn, &["ip_ecn", "nw_ecn"]),
    (Field::L4Src, &["l4_src", "tp_src", "tcp_src", "udp_src", "src_port", "sport"]),
    (Field::L4Dst, &["l4_dst", "tp_dst", "tcp_dst", "udp_dst", "dst_port", "dport"]),
    (Field::MplsLabel, &["mpls_label"]),
    (Field::Vni, &["vni"]),
    (Field::Teid, &["teid"]),
    (Field::Ndn, &["ndn"]),
    (Field::Text, &["text", "name", "path"]),
];

impl Field {
    pub const FLOW: [Field; 5] =
        [Field::IpSrc, Field::IpDst, Field::IpProto, Field::L4Src, Field::L4Dst];

    pub const OPENFLOW: [Field; 12] = {
        use Field::*;
        [
            InPort, EthDst, EthSrc, EthType, Vlan, VlanPcp, IpSrc, IpDst, IpProto, IpDscp, L4Src,
            L4Dst,
        ]
    };

    #[inline(always)]
    pub fn format(self) -> FieldFormat {
        match self {
            Field::VlanPcp => FieldFormat::Number(3),
            Field::IpDscp => FieldFormat::Number(6),
            Field::IpEcn => FieldFormat::Number(2),
            Field::IpProto => FieldFormat::Number(8),
            Field::Vlan => FieldFormat::Number(12),
            Field::EthType | Field::L4Src | Field::L4Dst => FieldFormat::Number(16),
            Field::MplsLabel => FieldFormat::Number(20),
            Field::Vni => FieldFormat::Number(24),
            Field::Teid => FieldFormat::Number(32),
            Field::EthDst | Field::EthSrc => FieldFormat::Fixed(6),
            Field::Bytes { len, .. } => FieldFormat::Fixed(len.into()),
            Field::InPort | Field::IpSrc | Field::IpDst | Field::IpTarget => {
                FieldFormat::Counted(1)
            }
            Field::Ndn => FieldFormat::Counted(2),
            Field::Text => FieldFormat::Rest,
        }
    }

    /// Takes this field off the front of `name`.
    pub(super) fn take<'a>(self, name: &mut &'a [u8]) -> Option<&'a [u8]> {
        let len = match self.format() {
            FieldFormat::Number(bits) => bits.div_ceil(8) as usize,
            FieldFormat::Fixed(len) => len,
            FieldFormat::Counted(width) => big_endian(name.split_off(..width)?) as usize,
            FieldFormat::Rest => name.len(),
        };
        name.split_off(..len)
    }

    /// The key that sorts fields into their usual order: `in_port`, `vlan`, then the others.
    pub fn rank(self) -> impl Ord {
        (self != Field::InPort, self != Field::Vlan, self)
    }

    /// Whether `word` is this field's canonical spelling, rather than an alias.
    pub fn is_canonical(self, word: &str) -> bool {
        matches!(self, Field::Bytes { .. }) || normalize(word) == self.to_string()
    }
}

fn normalize(word: &str) -> String {
    word.trim().to_ascii_lowercase().replace([' ', '-'], "_")
}

impl FromStr for Field {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let word = normalize(text);
        if let Some(range) = word.strip_prefix("bytes:") {
            let (offset, len) = range
                .split_once(':')
                .context("a `bytes` field is written as bytes:OFFSET:LENGTH")?;
            let (offset, len) = (number(offset, 16)? as u16, number(len, 16)? as u16);
            ensure!(
                (1..=MAX_BYTES).contains(&len),
                "a `bytes` field is 1 to {MAX_BYTES} bytes long"
            );
            return Ok(Field::Bytes { offset, len });
        }
        match SPELLINGS.iter().find(|(_, words)| words.contains(&word.as_str())) {
            Some(&(field, _)) => Ok(field),
            None => {
                let fields: Vec<_> = SPELLINGS.iter().map(|(_, words)| words[0]).collect();
                bail!(
                    "`{text}` is not a field; use {}, bytes:OFFSET:LENGTH, flow or openflow",
                    fields.join(", ")
                )
            }
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Field::Bytes { offset, len } = self {
            return write!(f, "bytes:{offset}:{len}");
        }
        f.write_str(
            SPELLINGS.iter().find(|(field, _)| field == self).expect("every field has a word").1[0],
        )
    }
}
