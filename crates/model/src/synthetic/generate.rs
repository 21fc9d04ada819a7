//! Generated names, which are the same in every run.

use crate::name::{Field, FieldFormat, Match};
use frame::ndn::put_tlv;
use frame::{IPV4, UDP};

/// Maps `index` to a number of `bits` bits. The mapping is a permutation of such numbers, and
/// differs for each `salt`.
fn scatter(index: u64, salt: u64, bits: u32) -> u64 {
    let mask = u64::MAX >> (64 - bits);
    let round = |x: u64| {
        let x = x.wrapping_add(salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) & mask;
        x ^ x >> bits.div_ceil(2)
    };
    round(round(index))
}

/// Generates name number `index` of a match. The names are distinct until the match's widest field
/// runs out of values, and frames can carry them. An `in_port` field gets the value `in_port`.
pub fn name(fields: &Match, index: u64, in_port: &str) -> Vec<u8> {
    let mut name = Vec::new();
    for (&field, salt) in fields.fields().iter().zip(1..) {
        let bytes = |bits: u32| {
            scatter(index, salt, bits).to_be_bytes()[8 - bits.div_ceil(8) as usize..].to_vec()
        };
        match (field, field.format()) {
            (Field::InPort, _) => {
                name.extend([&[in_port.len() as u8], in_port.as_bytes()].concat())
            }
            (Field::EthDst | Field::EthSrc, _) => name.extend([vec![2], bytes(40)].concat()),
            (Field::IpSrc | Field::IpDst | Field::IpTarget, _) => {
                name.extend([vec![4], bytes(32)].concat())
            }
            (Field::EthType, _) => name.extend(IPV4.to_be_bytes()),
            (Field::IpProto, _) => name.push(UDP),
            (Field::Ndn, _) => {
                let mut components = Vec::new();
                put_tlv(&mut components, 8, b"example");
                put_tlv(&mut components, 8, index.to_string().as_bytes());
                name.extend([&(components.len() as u16).to_be_bytes()[..], &components].concat());
            }
            (_, FieldFormat::Number(bits)) => name.extend(bytes(bits)),
            (_, FieldFormat::Fixed(len)) => {
                // A leading zero byte keeps the frame unicast if the field starts at the
                // destination MAC.
                let random = bytes(8 * len.saturating_sub(1).clamp(1, 8) as u32);
                name.extend([vec![0; len - random.len()], random].concat());
            }
            (_, _) => name.extend(
                format!("/srv/files/{:03}/{:016x}.dat", index % 1000, scatter(index, salt, 64))
                    .bytes(),
            ),
        }
    }
    name
}
