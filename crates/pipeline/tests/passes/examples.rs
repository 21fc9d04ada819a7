//! The verdicts on particular frames, with each layout of the table.

use std::sync::Arc;

use concise_pipeline::{
    Classifier, DropReason, FibWriter, Flags, OwnTable, PortInfo, Queues, Switch, Verdict,
};
use frame::Mac;
use model::layout::{Layout, Writer};
use model::name::Match;
use model::port::{PortId, PortSet};
use model::routes::{ReadOptions, Routes};
use model::station::LearnMode;
use model::synthetic::Composer;
use model::table::{Image, Width};
use othello::swap::Publisher;
use othello::{Builder, CellBits};

const LAYOUTS: [Layout; 2] = [Layout::Othello, Layout::Compact];

/// Each port's name and MTU. Frames arrive on `in`, and only `jumbo` can send large frames on.
const PORTS: [(&str, usize); 5] =
    [("in", 9000), ("a", 1500), ("b", 1500), ("c", 1500), ("jumbo", 9000)];

struct Fixture {
    fields: Match,
    switch: Arc<Switch>,
    classifier: Classifier,
    writer: Writer,
    queues: Arc<Queues>,
}

fn classify(classifier: &mut Classifier, frames: &mut [Vec<u8>]) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    for frames in frames.chunks_mut(1000) {
        classifier.classify(PortId::new(0), frames);
        verdicts.extend((0..frames.len()).map(|at| classifier.verdict(at)));
    }
    verdicts
}

impl Fixture {
    fn new(layout: Layout, routes: &str, bits: u32, unknown: &str) -> Fixture {
        let routes = Routes::read(routes.as_bytes(), "routes", &ReadOptions::default()).unwrap();
        let Image { schema, table } = routes
            .build(layout, Builder::new().seed(1), Width(Some(CellBits::new(bits).unwrap())))
            .unwrap();
        let ports = PORTS.iter().zip(0..).map(|(&(name, mtu), at)| PortInfo {
            mac: Mac([2, 0, 0, 0, 7, at]),
            mtu,
            ..PortInfo::named(name.parse().unwrap())
        });
        let flags = Flags { unknown: unknown.parse().unwrap(), ..Flags::default() };
        let switch = Arc::new(Switch::new(ports.collect(), flags));
        let writer = Writer::new(table);
        let fib = FibWriter::new(&schema, switch.clone()).fib(&schema, writer.share());
        let queues = Arc::<Queues>::default();
        let classifier = Classifier::new(Publisher::new(fib).reader(), queues.clone(), OwnTable);
        Fixture { fields: schema.fields, classifier, switch, writer, queues }
    }

    fn frame(&self, name: &str, flow: u16, len: usize) -> Vec<u8> {
        Composer::new(&self.fields)
            .compose(&self.fields.parse(name).unwrap(), flow, len, &[])
            .unwrap()
    }

    fn classify(&mut self, frames: &mut [Vec<u8>]) -> Vec<Verdict> {
        classify(&mut self.classifier, frames)
    }

    fn ports(&self, names: &str) -> PortSet {
        names.split(' ').map(|name| self.switch.find(&name.parse().unwrap()).unwrap()).collect()
    }

    fn to(&self, names: &str) -> Verdict {
        Verdict::Send(self.ports(names))
    }
}

#[test]
fn no_false_match_misdirects_a_broadcast_or_multicast() {
    for layout in LAYOUTS {
        // Two actions use up both values of a 1-bit cell, so every lookup matches.
        let mut fixture =
            Fixture::new(layout, "02:00:00:00:00:01,a\n02:00:00:00:00:02,b\n", 1, "drop");
        let names = (0..200)
            .map(|group| format!("01:00:5e:00:00:{group:02x}"))
            .chain(["ff:ff:ff:ff:ff:ff".into()]);
        let mut frames: Vec<_> = names.map(|name| fixture.frame(&name, 0, 60)).collect();
        assert_eq!(fixture.classify(&mut frames), [fixture.to("a b c jumbo"); 201]);
    }
}

#[test]
fn a_frame_goes_only_to_ports_whose_mtu_it_fits_and_tags_do_not_count() {
    for layout in LAYOUTS {
        let mut fixture = Fixture::new(
            layout,
            "vlan,eth_dst,action\n0,2:0:0:0:0:1,a\n5,2:0:0:0:0:1,a\n0,2:0:0:0:0:2,a+jumbo\n",
            32,
            "drop",
        );
        let frames = [
            ("0,2:0:0:0:0:1", 1514),
            ("0,2:0:0:0:0:1", 1515),
            ("5,2:0:0:0:0:1", 1518),
            ("0,2:0:0:0:0:2", 9014),
            ("0,2:0:0:0:0:2", 9015),
        ];
        let mut frames = frames.map(|(name, len)| fixture.frame(name, 0, len));
        let too_big = Verdict::Drop(DropReason::TooBig);
        assert_eq!(
            fixture.classify(&mut frames),
            [fixture.to("a"), too_big, fixture.to("a"), fixture.to("jumbo"), too_big]
        );
    }
}

#[test]
fn a_stalled_writer_parks_its_own_names_frames_and_no_others() {
    for layout in LAYOUTS {
        let routes: String =
            (0..200).map(|host| format!("02:00:00:00:00:{host:02x},a\n")).collect();
        let mut fixture = Fixture::new(layout, &routes, 16, "drop");
        let mut frames: Vec<_> = (0..400)
            .map(|at| fixture.frame(&format!("02:00:00:00:00:{:02x}", at % 200), 0, 60))
            .collect();
        let stalled = || classify(&mut fixture.classifier, &mut frames);
        let verdicts = fixture.writer.stall(&[2, 0, 0, 0, 0, 7], stalled);

        let sent = verdicts.iter().filter(|&&verdict| verdict == fixture.to("a")).count();
        assert!(
            verdicts[7] == Verdict::Park && verdicts[207] == Verdict::Park && sent >= 390,
            "{sent} were sent"
        );
        assert_eq!(fixture.classify(&mut frames), [fixture.to("a"); 400]);
    }
}

#[test]
fn a_multicast_route_is_followed_and_other_groups_are_flooded() {
    for layout in LAYOUTS {
        let mut fixture =
            Fixture::new(layout, "01:00:5e:00:00:01,in+a+b\n01:80:c2:00:00:02,a\n", 32, "drop");
        let names =
            ["01:00:5e:00:00:01", "01:00:5e:00:00:02", "ff:ff:ff:ff:ff:ff", "01:80:c2:00:00:02"];
        let mut frames = names.map(|name| fixture.frame(name, 0, 60));
        let flood = fixture.to("a b c jumbo");
        assert_eq!(
            fixture.classify(&mut frames),
            [fixture.to("a b"), flood, flood, Verdict::Drop(DropReason::Reserved)]
        );
    }
}

#[test]
fn a_group_shares_flows_by_weight_and_a_lost_link_moves_only_its_own() {
    for layout in LAYOUTS {
        let mut fixture = Fixture::new(layout, "ip_dst,action\n", 16, "a|b*3|c*4|in*8");
        let mut frames: Vec<_> =
            (0..8000).map(|flow| fixture.frame("10.0.0.1", flow, 60)).collect();
        let before = fixture.classify(&mut frames);
        let count = |verdicts: &[Verdict], to: Verdict| {
            verdicts.iter().filter(|&&verdict| verdict == to).count()
        };
        for (port, share) in [("a", 1000), ("b", 3000), ("c", 4000)] {
            assert!(
                count(&before, fixture.to(port)).abs_diff(share) < 200,
                "{port}: {}",
                count(&before, fixture.to(port))
            );
        }
        let mut longer: Vec<_> =
            (0..8000).map(|flow| fixture.frame("10.0.0.1", flow, 200)).collect();
        assert_eq!(fixture.classify(&mut longer), before);

        fixture.switch.set_down(fixture.ports("c"));
        let after = fixture.classify(&mut frames);
        assert!(
            before
                .iter()
                .zip(&after)
                .all(|(before, after)| before == after || *before == fixture.to("c"))
        );
        assert!(
            count(&after, fixture.to("c")) == 0
                && count(&after, fixture.to("a")).abs_diff(2000) < 200
        );

        fixture.switch.set_down(fixture.ports("a b c"));
        assert_eq!(fixture.classify(&mut frames[..1]), [Verdict::Drop(DropReason::LinkDown)]);
    }
}

#[test]
fn via_may_use_the_input_port_and_drops_a_frame_whose_ttl_expires() {
    for layout in LAYOUTS {
        let mut fixture = Fixture::new(
            layout,
            "ip_dst,action\n10.0.0.1,in via 2:0:0:0:0:9\n::1,in via 2:0:0:0:0:9\n",
            32,
            "drop",
        );
        for name in ["10.0.0.1", "::1"] {
            let mut frames = [fixture.frame(name, 0, 100)];
            let hops = (0..100)
                .take_while(|_| {
                    fixture.classify(&mut frames) == [Verdict::Send(PortId::new(0).into())]
                })
                .count();
            assert_eq!(
                (hops, fixture.classify(&mut frames)),
                (63, vec![Verdict::Drop(DropReason::Ttl)])
            );
            assert_eq!(frames[0][..12], [2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 7, 0]);
        }
    }
}

#[test]
fn a_frame_without_the_fields_has_no_name_and_a_truncated_one_is_malformed() {
    for layout in LAYOUTS {
        let mut fixture = Fixture::new(layout, "ip_dst,l4_dst,action\n10.0.0.1,80,a\n", 32, "drop");
        let whole = fixture.frame("10.0.0.1,80", 0, 60);
        let changed = |at: usize, byte| [&whole[..at], &[byte], &whole[at + 1..]].concat();
        let mut frames = [
            whole[..38].into(),
            changed(13, 6),
            whole[..37].into(),
            whole[..30].into(),
            changed(14, 0x44),
            changed(14, 0x4f),
            changed(17, 19),
        ];
        let verdicts = fixture.classify(&mut frames);
        assert_eq!(verdicts[..2], [fixture.to("a"), fixture.to("a b c jumbo")]);
        assert_eq!(verdicts[2..], [Verdict::Drop(DropReason::Malformed); 5]);
    }
}

#[test]
fn frames_whose_names_do_not_fit_the_buffer_are_parked() {
    for layout in LAYOUTS {
        let name = format!("/{}", "x".repeat(8000));
        let mut fixture = Fixture::new(layout, &format!("ndn,action\n{name},jumbo\n"), 32, "drop");
        let verdicts = fixture.classify(&mut vec![fixture.frame(&name, 0, 60); 100]);
        let classified =
            verdicts.iter().take_while(|&&verdict| verdict == fixture.to("jumbo")).count();
        assert!(
            (1..100).contains(&classified)
                && verdicts[classified..].iter().all(|&verdict| verdict == Verdict::Park)
        );
    }
}

#[test]
fn a_missing_port_gets_nothing_and_sends_no_frame_back_to_its_input() {
    for layout in LAYOUTS {
        let (dropped, same_port) = (Err(DropReason::LinkDown), Err(DropReason::SamePort));
        for (action, expected) in [
            ("ghost", dropped),
            ("ghost via 2:0:0:0:0:9", dropped),
            ("ghost+phantom", dropped),
            ("ghost|phantom", dropped),
            ("in+ghost", same_port),
            ("in|ghost", same_port),
            ("in*9|ghost via 2:0:0:0:0:9", same_port),
            ("a+ghost", Ok("a")),
            ("a|ghost*9", Ok("a")),
            ("in|a|ghost", Ok("a")),
            ("in via 2:0:0:0:0:9|ghost", Ok("in")),
        ] {
            let mut fixture =
                Fixture::new(layout, &format!("ip_dst,action\n192.0.2.1,{action}\n"), 16, "drop");
            let mut frames: Vec<_> =
                (0..20).map(|flow| fixture.frame("192.0.2.1", flow, 64)).collect();
            let expected = expected.map_or_else(Verdict::Drop, |port| fixture.to(port));
            assert_eq!(fixture.classify(&mut frames), [expected; 20], "{action}");
        }
    }
}

#[test]
fn a_source_is_reported_once_a_round_unless_it_is_where_the_table_has_it() {
    for layout in LAYOUTS {
        let mut fixture =
            Fixture::new(layout, "02:00:00:00:00:01,in\n02:00:00:00:00:02,a\n", 32, "drop");
        let from =
            |first: u8, last: u8| [&[0xff; 6][..], &[first, 0, 0, 0, 0, last], &[0; 48]].concat();
        let mut frames =
            [from(2, 1), from(2, 3), from(2, 3), from(2, 2), from(1, 4), from(0, 0), vec![2; 13]];
        let queues = fixture.queues.clone();
        let mut reported = |learn_mode| {
            queues.learn.set_mode(learn_mode);
            fixture.classify(&mut frames);
            queues.learn.take(10).map(|event| event.station.mac.0[5]).collect::<Vec<_>>()
        };
        assert_eq!(reported(LearnMode::All), [2, 3]);
        assert_eq!(reported(LearnMode::All), [0; 0]);
        queues.learn.next_round();
        assert_eq!(reported(LearnMode::KnownOnly), [2]);
    }
}
