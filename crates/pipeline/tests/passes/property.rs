//! Every feature together, against the oracle. `CONCISE_SEEDS=100000` runs more switches than usual.

use std::collections::BTreeSet;

use crate::bed::Bed;
use crate::oracle;
use crate::packet::Packet;
use crate::random::Random;
use crate::setup::{Outcome, Setup};

const BURSTS: usize = 12;

#[test]
fn the_passes_do_what_the_oracle_does_while_ports_routes_and_rules_change() {
    let seeds = std::env::var("CONCISE_SEEDS").map_or(1000, |seeds| seeds.parse().unwrap());
    let mut reasons = BTreeSet::new();
    for seed in 0..seeds {
        let mut random = Random::new(seed);
        let mut setup = random.setup();
        let mut bed = Bed::new(&setup);
        let mut reported = BTreeSet::new();
        for _ in 0..BURSTS {
            let from = random.below(setup.ports.len());
            let from = if setup.ports[from].tunnel.is_some() { 0 } else { from };
            let most = [2, 8, 80][random.below(3)];
            let mut packets: Vec<_> =
                (0..=random.below(most)).map(|_| random.packet_on(&setup, from)).collect();
            let stalled = setup.routes.keys().next().filter(|_| random.one_in(8));
            // A frame that was given a tag and then parked counts as one that came with that tag.
            packets.retain(|packet| stalled.is_none() || packet.size >= 46);

            bed.forward(from, &packets, stalled.map(String::as_str));
            let mut got = bed.outcome(from);
            let mut expected = oracle::expect(&setup, from, &packets);
            // A station that has been reported may be reported again, in case it has moved back.
            got.learned.retain(|station| {
                expected.learned.contains(station) || !reported.contains(station)
            });
            reported.extend(got.learned.clone());
            if stalled.is_some() {
                allow_for_parking(&mut got);
                allow_for_parking(&mut expected);
            }
            if packets.iter().any(|packet| packet.outer.is_some()) {
                allow_for_any_order(&mut got);
                allow_for_any_order(&mut expected);
            }
            if got != expected {
                explain(seed, &setup, from, &packets);
                panic!("seed {seed}: {setup:#?}\nfrom p{from}\n{got:?}\nis not\n{expected:?}");
            }
            reasons.extend(got.drops.into_keys());
            random.change(&mut setup);
            bed.follow(&setup);
        }
    }
    let expected = "action controller link_down local martian no_neighbor not_for_us reserved same_port too_big ttl tunnel unknown vlan";
    assert_eq!(reasons, expected.split(' ').collect());
}

#[test]
fn a_burst_that_is_worked_ahead_gets_the_routes_that_hold_when_it_is_forwarded() {
    for seed in 0..16 {
        let mut random = Random::new(seed);
        let mut setup = Setup { filler: 500_000, learns: false, ..random.setup() };
        setup.ports[0].is_up = true;
        let mut bed = Bed::new(&setup);
        for changes in [false, false, true] {
            let packets =
                (0..).map(|_| random.packet_on(&setup, 0)).filter(|packet| packet.size >= 46);
            let packets: Vec<_> = packets.take(frame::BURST).collect();
            if changes {
                (0..20).for_each(|_| random.change_a_route(&mut setup));
            }
            let mut got = bed.send_ahead(0, &packets, changes.then_some(&setup));
            let mut expected = oracle::expect(&setup, 0, &packets);
            allow_for_any_order(&mut got);
            allow_for_any_order(&mut expected);
            assert_eq!(got, expected, "seed {seed}");
        }
    }
}

/// Other frames overtake those that are parked, and a source is not looked up past a stall.
fn allow_for_parking(outcome: &mut Outcome) {
    allow_for_any_order(outcome);
    outcome.learned.clear();
}

/// The frames of a burst keep their order only among those of one port or tunnel.
fn allow_for_any_order(outcome: &mut Outcome) {
    for frames in outcome.sent.values_mut() {
        frames.sort_by(|one, other| one.bytes.cmp(&other.bytes));
    }
    outcome.punted.sort();
}

/// Fails with the first of `packets` that goes wrong even alone on a new switch, if any does.
fn explain(seed: u64, setup: &Setup, from: usize, packets: &[Packet]) {
    for &packet in packets {
        let got = Bed::new(setup).send(from, &[packet]);
        let expected = oracle::expect(setup, from, &[packet]);
        assert_eq!(got, expected, "seed {seed}: {packet:?} from p{from} of {setup:?}");
    }
}
