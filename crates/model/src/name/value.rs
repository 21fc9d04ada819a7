//! Conversion of one field's value from text to its bytes in a name, and back.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::field::{Field, FieldFormat};
use super::ndn;
use crate::port::PortName;
use crate::text::{count, number, strip_hex};
use frame::Mac;
use frame::big_endian;

const PROTOCOLS: &[(&str, u64)] = &[
    ("icmp", 1),
    ("igmp", 2),
    ("ipip", 4),
    ("tcp", 6),
    ("udp", 17),
    ("dccp", 33),
    ("ipv6", 41),
    ("rsvp", 46),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("icmpv6", 58),
    ("icmp6", 58),
    ("ipv6-icmp", 58),
    ("eigrp", 88),
    ("ospf", 89),
    ("pim", 103),
    ("vrrp", 112),
    ("l2tp", 115),
    ("sctp", 132),
    ("udplite", 136),
];

const ETHER_TYPES: &[(&str, u64)] = &[
    ("ip", 0x0800),
    ("ipv4", 0x0800),
    ("arp", 0x0806),
    ("rarp", 0x8035),
    ("ndn", 0x8624),
    ("ipv6", 0x86dd),
    ("lacp", 0x8809),
    ("mpls", 0x8847),
    ("eapol", 0x888e),
    ("lldp", 0x88cc),
];

/// Parses `text` as a value of `field`, and appends its bytes to `name`.
pub fn parse(field: Field, text: &str, name: &mut Vec<u8>) -> Result<()> {
    ensure!(
        !text.is_empty(),
        "`{field}` is empty; there are no wildcards, so write a value, or 0 if frames lack it"
    );
    let mut counted = |width: usize, bytes: &[u8]| {
        name.extend_from_slice(&bytes.len().to_be_bytes()[size_of::<usize>() - width..]);
        name.extend_from_slice(bytes);
    };
    match (field, field.format()) {
        (Field::EthDst | Field::EthSrc, _) => name.extend(text.parse::<Mac>()?.0),
        (Field::InPort, _) => counted(1, text.parse::<PortName>()?.as_str().as_bytes()),
        (Field::Ndn, _) => counted(2, &ndn::parse(text)?),
        (Field::IpSrc | Field::IpDst | Field::IpTarget, _) => match address(text)? {
            IpAddr::V4(address) => counted(1, &address.octets()),
            IpAddr::V6(address) => counted(1, &address.octets()),
        },
        (_, FieldFormat::Number(bits)) => {
            let words = match field {
                Field::IpProto => PROTOCOLS,
                Field::EthType => ETHER_TYPES,
                _ => &[],
            };
            let value = match words.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)) {
                Some(&(_, value)) => value,
                None => number(text, bits).map_err(|error| anyhow!("{field}: {error}"))?,
            };
            // People write `0800` and `0806` for hex by habit. Read as decimals, those are 802.3
            // lengths and not EtherTypes.
            ensure!(
                field != Field::EthType || !(1..0x600).contains(&value),
                "`{text}` is not an EtherType; those start at 0x0600, and hex is written with 0x"
            );
            name.extend_from_slice(&value.to_be_bytes()[8 - bits.div_ceil(8) as usize..]);
        }
        (_, FieldFormat::Fixed(len)) => name.extend(bytes(text, len)?),
        (_, _) => {
            ensure!(!text.contains(['\n', '\r']), "a name cannot span lines");
            ensure!(!text.contains('\0'), "a name cannot hold a NUL character");
            name.extend_from_slice(text.as_bytes());
        }
    }
    Ok(())
}

pub fn print(field: Field, value: &[u8]) -> String {
    let number = || big_endian(value);
    match (field, field.format()) {
        (Field::EthDst | Field::EthSrc, _) => Mac(value.try_into().unwrap_or_default()).to_string(),
        (Field::IpSrc | Field::IpDst | Field::IpTarget, _) => match <[u8; 16]>::try_from(value) {
            Ok(octets) => Ipv6Addr::from(octets).to_string(),
            Err(_) => Ipv4Addr::from(number() as u32).to_string(),
        },
        (Field::Ndn, _) => ndn::print(value),
        (Field::EthType, _) => format!("{:#06x}", number()),
        (_, FieldFormat::Number(_)) => number().to_string(),
        (_, FieldFormat::Fixed(_)) => format!("0x{}", hex::encode(value)),
        (_, _) => String::from_utf8_lossy(value).into(),
    }
}

fn address(text: &str) -> Result<IpAddr> {
    let (address, prefix) =
        text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let address =
        address.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(address);
    // A field that a frame lacks reads as zero, so `0` is accepted for an address too.
    let address = if address == "0" { "0.0.0.0" } else { address };
    let Ok(parsed) = address.parse::<IpAddr>() else {
        let padded = address.split('.').any(|part| part.len() > 1 && part.starts_with('0'))
            && !address.contains(':');
        ensure!(!padded, "`{text}` has leading zeros, which may mean octal; leave them out");
        bail!("`{text}` is not an IPv4 or IPv6 address");
    };
    ensure!(
        prefix != Some("0"),
        "`{text}` is a prefix, but only exact matches are possible; give the default route with \
         --unknown, or with `concise route defaults`"
    );
    let whole = if parsed.is_ipv4() { ["32", "255.255.255.255"] } else { ["128"; 2] };
    ensure!(
        prefix.is_none_or(|prefix| whole.contains(&prefix)),
        "`{text}` is a prefix, but only exact matches are possible; list each address, as a /{}",
        whole[0]
    );
    Ok(parsed)
}

/// Parses `len` bytes, written as a number or as pairs of hex digits between colons.
fn bytes(text: &str, len: usize) -> Result<Vec<u8>> {
    let digits = match (strip_hex(text), text.parse::<u128>()) {
        (Some(digits), _) => digits.to_owned(),
        (_, Ok(number)) if number < 10 || !text.starts_with('0') => format!("{number:x}"),
        _ if text.split(':').all(|pair| pair.len() == 2)
            && len > 1
            && text.len() == 3 * len - 1 =>
        {
            text.replace(':', "")
        }
        _ => String::new(),
    };
    let bytes = hex::decode(format!("{:0>1$}", digits.trim_start_matches('0'), 2 * len)).ok();
    let bytes = bytes.filter(|bytes| bytes.len() == len && !digits.is_empty());
    bytes.with_context(|| {
        format!("`{text}` is not a number of {}, in decimal or 0x hex", count(len, "byte"))
    })
}
