//! Tests of names: their extraction from frames, their text form, and their bytes.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use super::extract::MAX_FIXED;
use super::field::{Field, FieldFormat};
use super::matching::Match;
use crate::synthetic::{Composer, generate};
use frame::ndn::put_tlv;

const EVERY_FIELD: &str = "openflow,mpls_label,vni,teid,ndn,bytes:50:3,bytes:0:20";

fn matches() -> impl Strategy<Value = Match> {
    let all = EVERY_FIELD.parse::<Match>().unwrap().fields().to_vec();
    let common = select(vec!["eth_dst", "vlan,eth_dst", "ip_dst", "flow"])
        .prop_map(|text| text.parse().unwrap());
    prop_oneof![
        common,
        subsequence(all.clone(), 1..=3)
            .prop_shuffle()
            .prop_map(|fields| Match::new(fields).unwrap()),
        Just(Match::new(all).unwrap())
    ]
}

/// Valid frames of every kind, with a few bytes changed, often to values that the parsers branch
/// on. Some frames are also truncated.
fn frames() -> impl Strategy<Value = Vec<u8>> {
    let kinds = select(vec!["vlan,flow", "vni", "teid", "mpls_label", "ndn", "ip_dst"]);
    let byte = prop_oneof![
        any::<u8>(),
        select(vec![0, 1, 43, 44, 51, 60, 80, 82, 83, 100, 0x81, 253, 255])
    ];
    (kinds, any::<u16>(), vec((12..70usize, byte), 0..4), 0..200usize).prop_map(
        |(kind, index, changes, len)| {
            let fields: Match = kind.parse().unwrap();
            let name = if kind == "ip_dst" {
                fields.parse("2001:db8::1").unwrap()
            } else {
                generate::name(&fields, index.into(), "")
            };
            let mut frame = Composer::new(&fields).compose(&name, 0, 100, &[]).unwrap();
            changes.into_iter().for_each(|(at, byte)| frame[at] = byte);
            frame.truncate(len);
            frame
        },
    )
}

/// Any name of a match.
fn names(fields: &Match) -> impl Strategy<Value = Vec<u8>> + use<> {
    let component = (
        prop_oneof![Just(8), select(vec![1, 2, 50, 54]), 1..65_536u64],
        prop_oneof![vec(any::<u8>(), 0..40), vec(Just(b'.'), 0..5)],
    );
    let fields = fields.clone();
    (vec(any::<u8>(), 400), any::<bool>(), vec(component, 0..4)).prop_map(
        move |(noise, is_v6, components)| {
            let (mut name, mut noise) = (Vec::new(), &noise[..]);
            let mut take = |len: usize| noise.split_off(..len).unwrap().to_vec();
            for field in fields.fields() {
                name.extend(match (field, field.format()) {
                    (Field::InPort, _) => b"\x04Gi/1".into(),
                    (Field::IpSrc | Field::IpDst, _) => {
                        if is_v6 { [vec![16], take(16)] } else { [vec![4], take(4)] }.concat()
                    }
                    (Field::EthType, _) => [vec![take(1)[0].max(6)], take(1)].concat(),
                    (Field::Ndn, _) => {
                        let mut value = Vec::new();
                        components
                            .iter()
                            .for_each(|(kind, bytes)| put_tlv(&mut value, *kind, bytes));
                        [&(value.len() as u16).to_be_bytes()[..], &value].concat()
                    }
                    (_, FieldFormat::Number(bits)) => {
                        [vec![take(1)[0] >> ((32 - bits) % 8)], take((bits as usize - 1) / 8)]
                            .concat()
                    }
                    (_, FieldFormat::Fixed(len)) => take(len),
                    _ => unreachable!(),
                });
            }
            name
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20_000))]

    #[test]
    fn any_bytes_give_a_whole_name_or_a_reason(
        fields in matches(),
        frame in prop_oneof![frames(), vec(any::<u8>(), 0..100)],
    ) {
        let mut name = vec![0; frame.len() + MAX_FIXED];
        if let Ok(len) = fields.extractor().extract(&frame, "in".into(), &mut name) {
            let mut rest = &name[..len];
            prop_assert!(
                fields.fields().iter().all(|field| field.take(&mut rest).is_some())
                    && rest.is_empty()
            );
        }
        frame::flow_hash(&frame, frame::HashSeed::default());
        if let Ok(lifetime) = frame::Lifetime::of(&frame) {
            frame::route(&mut frame.clone(), frame::MacWord(0), &Default::default(), lifetime);
        }
    }

    #[test]
    fn a_printed_name_parses_back(
        (fields, name) in matches()
            .prop_flat_map(|fields| (names(&fields), Just(fields)))
            .prop_map(|(name, fields)| (fields, name)),
    ) {
        prop_assert_eq!(fields.parse(&fields.print(&name)).unwrap(), name);
        prop_assert_eq!(fields.to_string().parse::<Match>().unwrap(), fields);
    }

    #[test]
    fn any_text_is_a_name_or_an_error(fields in matches(), text in "[0-9a-fx:./%=,é-]{0,24}") {
        if let Ok(name) = fields.parse(&text) {
            prop_assert_eq!(fields.parse(&fields.print(&name)).unwrap(), name);
        }
    }
}

#[test]
fn no_ipv4_name_is_an_ipv6_one() {
    let fields: Match = "ip_dst".parse().unwrap();
    let names = ["1.2.3.4", "::1.2.3.4", "::ffff:1.2.3.4", "102:304::", "0.0.0.0", "::"]
        .map(|text| fields.parse(text).unwrap());
    assert_eq!(names.iter().collect::<std::collections::HashSet<_>>().len(), names.len());
}

/// Stored tables are built on these bytes, so the bytes must never change.
#[test]
fn names_keep_their_bytes() {
    let fields: Match = "openflow,mpls_label,vni,teid,ndn,bytes:2:2".parse().unwrap();
    let name = fields
        .parse("p,2:0:0:0:0:1,2:0:0:0:0:2,ipv4,100,5,1.2.3.4,5.6.7.8,udp,46,1,2,3,4,5,/a,0x607")
        .unwrap();
    let golden = "0170 020000000001 020000000002 0800 0064 05 0401020304 0405060708 11 2e \
                  0001 0002 000003 000004 00000005 0003080161 0607";
    assert_eq!(hex::encode(name), golden.replace(' ', ""));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]

    #[test]
    fn a_quick_extractor_gives_the_name_that_the_full_one_gives(frame in frames(), vni in 0..3u32) {
        use super::usual::*;
        let quick = [
            ("vlan,eth_dst", vlan_mac(&frame, 0).map(Vec::from)),
            ("ip_dst", ipv4_dst(&frame).map(Vec::from)),
            ("ip_dst", ipv6_dst(&frame).map(Vec::from)),
            ("ip_target", ipv4_dst(&frame).map(Vec::from)),
            ("ip_target", ipv6_target(&frame).map(Vec::from)),
            ("vni,eth_dst", vni_mac(&frame, vni).map(Vec::from)),
            ("vni,ip_target", vni_ipv4_target(&frame, vni).map(Vec::from)),
            ("vni,ip_target", vni_ipv6_target(&frame, vni).map(Vec::from)),
            ("flow", ipv4_flow(&frame).map(Vec::from)),
            ("flow", ipv6_flow(&frame).map(Vec::from)),
        ];
        for (fields, name) in quick.into_iter().filter(|(_, name)| name.is_some()) {
            let fields: Match = fields.parse().unwrap();
            let origin = super::Origin { in_port: "a", vni };
            prop_assert_eq!(name, fields.with_short_name(&frame, origin, <[u8]>::to_vec));
        }
    }
}
