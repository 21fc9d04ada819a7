//! Conversion between names and OpenFlow's matches, whose fields are in the OXM (OpenFlow
//! Extensible Match) format.
//!
//! [`of_name`] gives the one match that stands for a name. A flow's match is converted to a name,
//! and then compared with that name's own match. Anything that the table cannot hold exactly shows
//! up as a difference between the two.

use anyhow::{bail, ensure};
use bytes::{Buf, BufMut};
use frame::big_endian;
use frame::{IPV4, IPV6, MPLS, Mac};
use model::name::{Field, FieldFormat, Match};
use model::policy::{Condition, RuleKey};

use crate::errors::ErrorCode;
use crate::flow::{FlowKey, FlowRef};
use crate::layout::SwitchLayout;
use crate::wire::{put_item, take_item};

const BASIC_CLASS: u16 = 0x8000;
const OXM_MATCH: u16 = 1;
const VLAN_PRESENT: u128 = 0x1000;

/// The `in_port` that is shown for a port which the switch no longer has a number for.
pub const UNNUMBERED: u32 = 0;

pub const IN_PORT: u8 = 0;
const ETH_DST: u8 = 3;
const ETH_TYPE: u8 = 5;

/// Each supported OXM field: its number, its length in bytes, and the field of a name that it maps
/// to.
const KNOWN: &[(u8, usize, Field)] = &[
    (IN_PORT, 4, Field::InPort),
    (ETH_DST, 6, Field::EthDst),
    (4, 6, Field::EthSrc),
    (ETH_TYPE, 2, Field::EthType),
    (6, 2, Field::Vlan),
    (7, 1, Field::VlanPcp),
    (8, 1, Field::IpDscp),
    (9, 1, Field::IpEcn),
    (10, 1, Field::IpProto),
    (11, 4, Field::IpSrc),
    (12, 4, Field::IpDst),
    // The next six are the source and destination ports of TCP, UDP and SCTP.
    (13, 2, Field::L4Src),
    (14, 2, Field::L4Dst),
    (15, 2, Field::L4Src),
    (16, 2, Field::L4Dst),
    (17, 2, Field::L4Src),
    (18, 2, Field::L4Dst),
    (26, 16, Field::IpSrc),
    (27, 16, Field::IpDst),
    (34, 4, Field::MplsLabel),
    // OpenFlow has one tunnel id, which stands for either a VNI or a TEID.
    (38, 8, Field::Vni),
    (38, 8, Field::Teid),
];

/// An OXM field of the basic class. A field that came without a mask has a mask of all ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Oxm {
    number: u8,
    value: u128,
    mask: u128,
}

/// A match as the client sent it, which may be partial or masked.
#[derive(Clone, Debug, Default)]
pub struct Pattern {
    fields: Vec<Oxm>,
    /// Whether the match also has an unsupported field. No flow in the table has such a field.
    has_unknown_field: bool,
}

/// Refuses a match that OpenFlow cannot express exactly, because OpenFlow lacks one of its fields
/// or because a field's prerequisite is missing.
pub fn check(fields: &Match) -> anyhow::Result<()> {
    use Field::*;
    let has = |field| fields.fields().contains(&field);
    for &field in fields.fields() {
        let needs = match field {
            IpTarget | Ndn | Bytes { .. } | Text => bail!("OpenFlow has no field for `{field}`"),
            Vni if has(Teid) => {
                bail!("OpenFlow has one tunnel id, so it cannot match both vni and teid")
            }
            VlanPcp => Vlan,
            L4Src | L4Dst => IpProto,
            IpProto | IpDscp | IpEcn if has(IpSrc) || has(IpDst) => continue,
            IpProto | IpDscp | IpEcn | MplsLabel => EthType,
            _ => continue,
        };
        ensure!(
            has(needs),
            "in OpenFlow `{field}` goes only with `{needs}`; add `{needs}` to the match"
        );
    }
    Ok(())
}

fn known(number: u8) -> Option<(usize, Field)> {
    KNOWN.iter().find(|known| known.0 == number).map(|&(_, len, field)| (len, field))
}

/// The OXM headers of the fields that a flow may have when the switch's match is `fields`.
fn headers(fields: &Match) -> impl Iterator<Item = u32> {
    let has = |field| fields.fields().contains(&field);
    let is_used = move |field| {
        has(field) || field == Field::EthType && (has(Field::IpSrc) || has(Field::IpDst))
    };
    KNOWN.iter().filter(move |known| is_used(known.2)).map(|&(number, len, _)| header(number, len))
}

/// The OXM headers of the fields that a rule may have.
pub fn all_headers() -> Vec<u32> {
    let mut headers: Vec<_> = KNOWN.iter().map(|&(number, len, _)| header(number, len)).collect();
    headers.dedup();
    headers
}

fn header(number: u8, len: usize) -> u32 {
    u32::from(BASIC_CLASS) << 16 | u32::from(number) << 9 | len as u32
}

fn to_u128(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

impl Oxm {
    pub fn exact(number: u8, value: impl Into<u128>) -> Oxm {
        Oxm { number, value: value.into(), mask: u128::MAX }
    }
}

/// The match for a name, with prerequisites first. A field is left out if its prerequisite is not
/// met.
pub fn of_name(layout: &SwitchLayout, name: &[u8]) -> Vec<Oxm> {
    let bytes = |field| layout.fields.value(name, field);
    let number = |field| bytes(field).map(big_endian);
    let family = bytes(Field::IpDst)
        .or(bytes(Field::IpSrc))
        .map(|address| if address.len() == 4 { IPV4 } else { IPV6 });
    let eth_type = number(Field::EthType).map(|number| number as u16).or(family);
    let transport = number(Field::IpProto)
        .and_then(|protocol| [6, 17, 132].iter().position(|&known| known == protocol));
    let is_ip = matches!(eth_type, Some(IPV4 | IPV6));

    let oxm = |&(oxm, len, field): &(u8, usize, Field)| {
        if field == Field::EthType {
            return eth_type.map(|eth_type| Oxm::exact(oxm, eth_type));
        }
        let value = bytes(field)?;
        let applies = match field {
            Field::InPort => {
                return Some(Oxm::exact(oxm, layout.number(value).unwrap_or(UNNUMBERED)));
            }
            Field::Vlan if to_u128(value) != 0 => {
                return Some(Oxm::exact(oxm, VLAN_PRESENT | to_u128(value)));
            }
            Field::VlanPcp => number(Field::Vlan) != Some(0),
            Field::IpSrc | Field::IpDst => eth_type == Some(if len == 4 { IPV4 } else { IPV6 }),
            Field::IpDscp | Field::IpEcn | Field::IpProto => is_ip,
            Field::L4Src | Field::L4Dst => is_ip && transport == Some(usize::from(oxm - 13) / 2),
            Field::MplsLabel => matches!(eth_type, Some(MPLS | 0x8848)),
            _ => true,
        };
        applies.then(|| Oxm::exact(oxm, to_u128(value)))
    };
    KNOWN.iter().filter_map(oxm).collect()
}

/// The match for a flow.
pub fn of_flow(layout: &SwitchLayout, key: FlowRef) -> Vec<Oxm> {
    match key {
        FlowRef::Rule(RuleKey { condition: Condition(None), .. }) => Vec::new(),
        FlowRef::Name(name) => of_name(layout, name),
        FlowRef::Rule(RuleKey { condition: Condition(Some((fields, name))), .. }) => {
            of_name(&SwitchLayout { fields: fields.clone(), ports: layout.ports.clone() }, name)
        }
    }
}

/// Appends a match of exact fields.
pub fn put(out: &mut Vec<u8>, fields: &[Oxm]) {
    put_item(out, OXM_MATCH, |out| {
        for oxm in fields {
            let (len, _) = known(oxm.number).expect("only known fields are written");
            out.put_u32(header(oxm.number, len));
            out.put_slice(&oxm.value.to_be_bytes()[16 - len..]);
        }
    });
}

impl Pattern {
    pub fn take(bytes: &mut &[u8]) -> Result<Pattern, ErrorCode> {
        let (kind, mut rest) = take_item(bytes).ok_or(ErrorCode::MATCH_LEN)?;
        if kind != OXM_MATCH {
            return Err(ErrorCode::MATCH_TYPE);
        }
        let mut pattern = Pattern::default();
        while !rest.is_empty() {
            let [high, low, id, len] =
                rest.try_get_u32().or(Err(ErrorCode::MATCH_LEN))?.to_be_bytes();
            let body = rest.split_off(..len.into()).ok_or(ErrorCode::MATCH_LEN)?;
            let (number, has_mask) = (id >> 1, id & 1 == 1);
            let Some((len, _)) = known(number).filter(|_| [high, low] == BASIC_CLASS.to_be_bytes())
            else {
                pattern.has_unknown_field = true;
                continue;
            };
            if body.len() != len << usize::from(has_mask) {
                return Err(ErrorCode::MATCH_LEN);
            }
            if pattern.fields.iter().any(|earlier| earlier.number == number) {
                return Err(ErrorCode::DUPLICATE_FIELD);
            }
            let (value, mask) = body.split_at(len);
            let is_exact = mask.iter().all(|&byte| byte == u8::MAX);
            let oxm = Oxm {
                number,
                value: to_u128(value),
                mask: if is_exact { u128::MAX } else { to_u128(mask) },
            };
            if oxm.value & !oxm.mask != 0 {
                return Err(ErrorCode::WILDCARDS);
            }
            pattern.fields.extend((oxm.mask != 0).then_some(oxm));
        }
        Ok(pattern)
    }

    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty() && !self.has_unknown_field
    }

    pub fn in_port(&self) -> Option<u32> {
        self.fields.iter().find(|oxm| oxm.number == IN_PORT).map(|oxm| oxm.value as u32)
    }

    /// Whether this pattern gives every field of `fields`.
    pub fn has_all(&self, fields: &Match) -> bool {
        let is_given = |number| self.fields.iter().any(|oxm| oxm.number == number);
        fields
            .fields()
            .iter()
            .all(|&field| KNOWN.iter().any(|known| known.2 == field && is_given(known.0)))
    }

    /// Whether the match `flow` is equal to this pattern or narrower than it.
    pub fn covers(&self, flow: &[Oxm]) -> bool {
        let has = |wanted: &Oxm| {
            flow.iter().any(|oxm| {
                oxm.number == wanted.number && (oxm.value ^ wanted.value) & wanted.mask == 0
            })
        };
        !self.has_unknown_field && self.fields.iter().all(has)
    }

    /// The flow that this pattern makes at `priority`: a route if it gives a name that the table
    /// can be asked for, and otherwise a rule.
    pub fn to_key(&self, layout: &SwitchLayout, priority: u16) -> Result<FlowKey, ErrorCode> {
        let is_reserved = |oxm: &Oxm| {
            let [.., a, b, c, d, e, f] = oxm.value.to_be_bytes();
            oxm.number == ETH_DST && Mac([a, b, c, d, e, f]).is_reserved()
        };
        let key = match self.to_name(layout) {
            Ok(name) if !self.fields.iter().any(is_reserved) && !self.is_empty() => {
                FlowKey::Name(name)
            }
            _ => FlowKey::Rule(RuleKey { priority, condition: self.to_condition(layout)? }),
        };
        // A removed port's flows can be selected, but it gets no more.
        match self.in_port() {
            Some(number) if layout.port(number).is_none() => Err(ErrorCode::VALUE),
            _ => Ok(key),
        }
    }

    /// The condition with this pattern's own fields.
    fn to_condition(&self, layout: &SwitchLayout) -> Result<Condition, ErrorCode> {
        let has_teid = layout.fields.fields().contains(&Field::Teid);
        let fields = self.fields.iter().filter_map(|oxm| known(oxm.number));
        let mut fields: Vec<_> = fields
            .map(|(_, field)| if field == Field::Vni && has_teid { Field::Teid } else { field })
            .collect();
        fields.sort_by_key(|field| field.rank());
        if self.has_unknown_field {
            return Err(ErrorCode::FIELD);
        }
        if fields.is_empty() {
            return Ok(Condition(None));
        }
        // A field comes twice if the pattern mixes two protocols.
        let fields = Match::new(fields)
            .ok()
            .filter(|fields| check(fields).is_ok())
            .ok_or(ErrorCode::PREREQUISITE)?;
        let own = SwitchLayout { fields, ports: layout.ports.clone() };
        self.to_name(&own).map(|name| Condition(Some((own.fields, name))))
    }

    /// The name that this pattern matches exactly, or the error that says why there is none.
    pub fn to_name(&self, layout: &SwitchLayout) -> Result<Vec<u8>, ErrorCode> {
        let allowed: Vec<_> =
            headers(&layout.fields).map(|header| (header >> 9) as u8 & 0x7f).collect();
        if self.has_unknown_field || self.fields.iter().any(|oxm| !allowed.contains(&oxm.number)) {
            return Err(ErrorCode::FIELD);
        }
        if let Some(masked) = self.fields.iter().find(|oxm| oxm.mask != u128::MAX) {
            return Err(match known(masked.number) {
                Some((_, Field::EthDst | Field::EthSrc)) => ErrorCode::MAC_MASK,
                Some((_, Field::IpDst | Field::IpSrc)) => ErrorCode::ADDRESS_MASK,
                _ => ErrorCode::MASK,
            });
        }
        let mut name = Vec::new();
        layout
            .fields
            .fields()
            .iter()
            .try_for_each(|&field| self.put_field(layout, field, &mut name))?;
        let own = of_name(layout, &name);
        if !self.covers(&own) {
            Err(ErrorCode::PREREQUISITE)
        } else if own.len() > self.fields.len() {
            let lacks_type = self.fields.iter().all(|oxm| oxm.number != ETH_TYPE);
            let is_implied = lacks_type
                && own.len() == self.fields.len() + 1
                && !layout.fields.fields().contains(&Field::EthType);
            Err(if is_implied && own.iter().any(|oxm| oxm.number == ETH_TYPE) {
                ErrorCode::PREREQUISITE
            } else {
                ErrorCode::WILDCARDS
            })
        } else {
            Ok(name)
        }
    }

    /// Appends this pattern's value for `field` to `name`, or zero if the pattern lacks the field.
    fn put_field(
        &self,
        layout: &SwitchLayout,
        field: Field,
        name: &mut Vec<u8>,
    ) -> Result<(), ErrorCode> {
        let given = KNOWN.iter().filter(|known| known.2 == field).find_map(|&(number, len, _)| {
            Some((self.fields.iter().find(|oxm| oxm.number == number)?.value, len))
        });
        let (value, len) = match (field, given) {
            (Field::InPort, None) => return Err(ErrorCode::WILDCARDS),
            (Field::InPort, Some((number, _))) => {
                let port = layout.name(number as u32).ok_or(ErrorCode::VALUE)?.as_str();
                name.push(port.len() as u8);
                name.extend(port.bytes());
                return Ok(());
            }
            // A tag with the VLAN id 0 counts as no tag, so it cannot be matched separately.
            (Field::Vlan, Some((1..=VLAN_PRESENT, _))) => return Err(ErrorCode::VALUE),
            (Field::Vlan, Some((value, len))) => (value & !VLAN_PRESENT, len),
            // A value below 0x600 is an 802.3 length, and a frame with a length has no EtherType.
            (Field::EthType, Some((1..0x600, _))) => return Err(ErrorCode::VALUE),
            // DCCP and UDP-Lite have ports that OpenFlow cannot match.
            (Field::IpProto, Some((33 | 136, _)))
                if [Field::L4Src, Field::L4Dst]
                    .iter()
                    .any(|port| layout.fields.fields().contains(port)) =>
            {
                return Err(ErrorCode::VALUE);
            }
            (_, Some(given)) => given,
            (_, None) => {
                (0, if self.fields.contains(&Oxm::exact(ETH_TYPE, IPV6)) { 16 } else { 4 })
            }
        };
        let len = match field.format() {
            FieldFormat::Number(bits) if value >> bits != 0 => return Err(ErrorCode::VALUE),
            FieldFormat::Number(bits) => bits.div_ceil(8) as usize,
            FieldFormat::Fixed(len) => len,
            FieldFormat::Counted(_) | FieldFormat::Rest => {
                name.push(len as u8);
                len
            }
        };
        name.extend_from_slice(&value.to_be_bytes()[16 - len..]);
        Ok(())
    }
}
