//! Tests of `concise forward` between capture files.

use serde_json::Value;

use crate::support::frames::{Frame, frame, frames, pcap};
use crate::support::{Lab, drops, files, total};

const A: u64 = 0x0200_0000_000a;
const B: u64 = 0x0200_0000_000b;
const DROPPED: u64 = 0x0200_0000_000d;
const BACK: u64 = 0x0200_0000_000e;
const UNKNOWN_MAC: u64 = 0x0200_0000_0099;
const BROADCAST: u64 = 0xffff_ffff_ffff;

const ROUTES: &str =
    "02:00:00:00:00:0a,a\n02:00:00:00:00:0b,b\n02:00:00:00:00:0d,drop\n02:00:00:00:00:0e,in\n";

/// The cells are 32 bits wide, so that no unknown name matches a route by chance.
pub const FORWARD: &str = "concise forward --routes routes.csv --cell-bits 32 --stats-json stats.json \
    --port in=pcap:in=in.pcap,out=back.pcap --port a=pcap:out=a.pcap --port b=pcap:out=b.pcap";

/// Returns the frames that left by `in`, `a` and `b`, and the counters. Checks that the counters
/// agree with those frames.
pub fn outcome(lab: &Lab) -> ([Vec<Frame>; 3], Value) {
    let (outputs, stats) = (
        ["back.pcap", "a.pcap", "b.pcap"].map(|file| frames(&lab.read(file))),
        lab.json("stats.json"),
    );
    for (port, frames) in ["in", "a", "b"].iter().zip(&outputs) {
        assert_eq!(stats["ports"][port]["tx_packets"], frames.len());
        assert_eq!(stats["ports"][port]["tx_bytes"], frames.concat().len());
    }
    assert_eq!(stats["mbufs_in_use"], 0);
    (outputs, stats)
}

fn lab_with(input: &[Frame]) -> Lab {
    let lab = Lab::new();
    lab.write("routes.csv", ROUTES);
    lab.write("in.pcap", pcap(input));
    lab
}

fn forward(input: &[Frame], flags: &str) -> ([Vec<Frame>; 3], Value) {
    let lab = lab_with(input);
    lab.run(&format!("{FORWARD} {flags}"));
    let (outputs, stats) = outcome(&lab);
    assert_eq!(stats["ports"]["in"]["rx_packets"], input.len());
    assert_eq!(stats["ports"]["in"]["rx_bytes"], input.concat().len());
    (outputs, stats)
}

fn pick(frames: &[Frame], which: &[usize]) -> Vec<Frame> {
    which.iter().map(|&at| frames[at].clone()).collect()
}

#[test]
fn each_frame_rule_holds() {
    let to = [
        A,
        B,
        DROPPED,
        BACK,
        UNKNOWN_MAC,
        BROADCAST,
        0x0100_5e00_0001,
        0x0180_c200_0000,
        0x0180_c200_000e,
    ];
    let input: Vec<_> =
        to.into_iter().zip(0..).map(|(dst, serial)| frame(dst, serial, 60)).collect();

    let (outputs, stats) = forward(&input, "");
    assert_eq!(outputs, [vec![], pick(&input, &[0, 5, 6, 7]), pick(&input, &[1, 5, 6, 7])]);
    assert_eq!(drops(&stats), [("action", 1), ("reserved", 1), ("same_port", 1), ("unknown", 1)]);
    assert_eq!(stats["table"]["names"], 4);

    let (outputs, stats) = forward(&input, "--hairpin --unknown flood");
    assert_eq!(
        outputs,
        [pick(&input, &[3]), pick(&input, &[0, 4, 5, 6, 7]), pick(&input, &[1, 4, 5, 6, 7])]
    );
    assert_eq!(drops(&stats), [("action", 1), ("reserved", 1)]);
}

#[test]
fn frames_of_every_size_pass_or_are_counted() {
    let input =
        [0, 1, 13, 14, 1514, 1515, 9014, 9015, 65_535, 65_536, 200_000].map(|len| frame(A, 0, len));
    for (flags, passing, too_big) in
        [("", 3..9, 2), ("--mtu 9000", 3..7, 4), ("--mtu 1500", 3..5, 6)]
    {
        let (outputs, stats) = forward(&input, flags);
        assert!(outputs[1] == input[passing], "{flags}");
        assert_eq!(drops(&stats), [("malformed", 3), ("too_big", too_big)]);
    }
}

#[test]
fn a_long_capture_loses_and_invents_nothing_on_any_number_of_lcores() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut next = |serial| {
        frame([A, B, BROADCAST][rng.usize(..3)], serial, if serial % 500 < 40 { 3000 } else { 60 })
    };
    let input: Vec<_> = (0..200_000).map(&mut next).collect();
    let except = |other: u64| {
        input.iter().filter(|frame| frame[5] != other as u8).cloned().collect::<Vec<_>>()
    };
    let cpu = rustix::thread::sched_getcpu();
    for flags in [
        String::new(),
        format!("--lcores {cpu},{cpu},{cpu}"),
        format!("-- -l {cpu} --no-huge -m 200"),
    ] {
        assert!(forward(&input, &flags).0 == [vec![], except(B), except(A)], "{flags}");
    }
}

#[test]
fn with_links_that_are_down_the_counters_add_up_and_every_mbuf_returns() {
    let input: Vec<_> = (0..40_000)
        .map(|serial| frame([A, B, BROADCAST, UNKNOWN_MAC][serial as usize % 4], serial, 60))
        .collect();
    let lab = lab_with(&input);
    // No peer connects to the vhost or memif socket, so its link is down.
    for (b, sent, link_down) in [("null", 20_000, 10_000), ("memif:b.sock", 0, 30_000)] {
        let ports = format!("--port in=pcap:in=in.pcap --port a=vhost:a.sock --port b={b}");
        let line = format!(
            "concise forward --routes routes.csv --cell-bits 32 {ports} --stats-json stats.json"
        );
        crate::support::forward_until_received(&lab, &line, 40_000);
        let stats = lab.json("stats.json");
        assert_eq!((total(&stats, "rx_packets"), total(&stats, "tx_packets")), (40_000, sent));
        assert_eq!(drops(&stats), [("link_down", link_down), ("unknown", 10_000)]);
        assert_eq!(stats["mbufs_in_use"], 0);
    }
}

#[test]
fn an_image_forwards_a_million_generated_names() {
    let lab = lab_with(&[]);
    lab.run("concise traffic --names 1000000 --to a,b --write-routes routes.csv --pcap in.pcap");
    lab.run("concise build routes.csv -o table.img");
    lab.run(&FORWARD.replace("--routes routes.csv --cell-bits 32", "--image table.img"));
    let (input, ([_, a, b], stats)) = (frames(&lab.read("in.pcap")), outcome(&lab));
    assert_eq!(input.len(), 1_000_000);
    assert!(a.iter().eq(input.iter().step_by(2)) && b.iter().eq(input.iter().skip(1).step_by(2)));
    assert!(stats["table"]["bytes"].as_u64().unwrap() <= 4_700_000);
}

#[test]
fn a_cut_capture_gives_its_whole_frames_and_then_an_error() {
    let input = [frame(A, 0, 60), frame(A, 1, 60)];
    let lab = lab_with(&[]);
    lab.write("in.pcap", &pcap(&input)[..150]);
    lab.refused(FORWARD, 1, &["in.pcap", "cut short", "frame 2"]);
    assert_eq!(outcome(&lab).0[1], input[..1]);
}

#[test]
fn mistakes_are_refused_before_any_frame_moves() {
    let lab = lab_with(&[frame(A, 0, 60)]);
    let refused = |from: &str, to: &str, status, words: &[&str]| {
        lab.refused(&FORWARD.replace(from, to), status, words);
        assert!(!lab.path("a.pcap").exists() && !lab.path("back.pcap").exists());
    };
    refused("--port b=", "--port c=", 1, &["routes.csv:2", "no port `b`", "in, a, c"]);
    refused("--port b=", "--port a=", 1, &["two ports are named `a`"]);
    refused("--port b=", "--unknown x --port b=", 1, &["--unknown", "no port `x`"]);
    refused("--port b=", "--lcores 999 --port b=", 1, &["no CPU 999"]);
    refused("pcap:out=b.pcap", "iface:nosuch0", 1, &["port b", "no interface `nosuch0`"]);
    refused("pcap:out=b.pcap", "pci:00ff:ff:1f.7", 1, &["no PCI device"]);
    refused("pcap:out=b.pcap", "vdev:net_nosuch0", 1, &["port b", "net_nosuch0"]);
    refused("pcap:out=b.pcap", "vhost:routes.csv", 1, &["not a socket"]);
    refused("pcap:out=b.pcap", "eth1", 2, &["no kind of port"]);
    refused("out=b.pcap", "out=./in.pcap", 1, &["its own file"]);
    refused("in=in.pcap", "in=routes.csv", 1, &["not a pcap or pcapng capture"]);
    refused("--routes routes.csv", "--image routes.csv", 1, &["not a usable image"]);
    refused("stats.json", "nowhere/stats.json", 1, &["cannot write nowhere/stats.json"]);
}

#[test]
fn a_full_disk_ends_the_run_with_an_error() {
    let lab = lab_with(&[frame(B, 0, 60)]);
    lab.refused(&FORWARD.replace("b.pcap", "/dev/full"), 1, &["/dev/full", "No space left"]);
}

#[test]
fn every_ethernet_capture_of_the_corpus_leaves_by_the_right_ports() {
    needs!("tshark", "editcap");
    for capture in files(&corpus!("captures")) {
        let lab = lab_with(&[]);
        std::fs::copy(&capture, lab.path("in.pcap")).unwrap();
        let read = lab
            .run("tshark -n -r in.pcap -T fields -E occurrence=f -e frame.encap_type -e eth.dst");
        let Some(macs) =
            read.lines().map(|line| line.strip_prefix("1\t")).collect::<Option<Vec<_>>>()
        else {
            lab.refused(FORWARD, 1, &["not Ethernet"]);
            assert!(!lab.path("a.pcap").exists());
            continue;
        };
        lab.run("editcap -F pcap in.pcap plain.pcap");
        let input = frames(&lab.read("plain.pcap"));
        assert_eq!(input.len(), macs.len());

        let (mut routes, mut expected) = (Vec::new(), [vec![], vec![], vec![]]);
        for (mac, frame) in macs.into_iter().zip(input).filter(|(_, frame)| frame.len() < 65_536) {
            let ports = if u8::from_str_radix(&mac[..2], 16).unwrap() & 1 == 0 {
                if !routes.contains(&mac) {
                    routes.push(mac);
                }
                vec![1 + routes.iter().position(|&known| known == mac).unwrap() % 2]
            } else if mac.starts_with("01:80:c2:00:00:0") && !mac.ends_with("00") {
                vec![]
            } else {
                vec![1, 2]
            };
            ports.into_iter().for_each(|port| expected[port].push(frame.clone()));
        }
        lab.write(
            "routes.csv",
            routes
                .iter()
                .zip(["a", "b"].iter().cycle())
                .map(|(mac, port)| format!("{mac},{port}\n"))
                .collect::<String>(),
        );
        lab.run(FORWARD);
        let (outputs, stats) = outcome(&lab);
        assert!(outputs == expected, "{}", capture.display());
        assert_eq!(total(&stats, "rx_packets") as usize, read.lines().count());
    }
}

#[test]
fn a_frame_keeps_its_time_and_its_wire_length_and_loses_its_check_sequence() {
    needs!("tshark");
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let bytes = frame(0xffff_ffff_ffff, 0, 64);
    let records = [
        words(&[1_700_000_000, 123_456, 64, 64]),
        bytes.clone(),
        words(&[1_700_000_001, 7, 40, 1004]),
        bytes[..40].into(),
    ]
    .concat();
    let classic =
        |link| [words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link]), records.clone()].concat();
    let block = |kind: u32, body: Vec<u8>| {
        [words(&[kind, 12 + body.len() as u32]), body.clone(), words(&[12 + body.len() as u32])]
            .concat()
    };
    let packet = |time: u64, kept: usize, wire, options: &[u32]| {
        block(
            6,
            [
                words(&[0, (time >> 32) as u32, time as u32, kept as u32, wire]),
                bytes[..kept].into(),
                words(options),
            ]
            .concat(),
        )
    };
    let next_generation = |of_interface: &[u32], of_packet: &[u32]| {
        let section = block(0x0a0d_0d0a, words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX]));
        let interface = block(1, words(&[&[1, 0], of_interface].concat()));
        [
            section,
            interface,
            packet(1_700_000_000_123_456, 64, 64, of_packet),
            packet(1_700_000_001_000_007, 40, 1004, of_packet),
        ]
        .concat()
    };
    for (file, check_sequence) in [
        (classic(1), 0),
        (classic(0x2400_0001), 4),
        (next_generation(&[], &[]), 0),
        (next_generation(&[0x0001_000d, 32, 0], &[]), 4),
        (next_generation(&[], &[0x0004_0002, 4 << 5, 0]), 4),
    ] {
        let lab = Lab::new();
        lab.write("in", file);
        lab.run("concise forward --port in=pcap:in=in --port out=pcap:out=out.pcap");
        let (whole, cut) = (64 - check_sequence, 1004 - check_sequence);
        assert_eq!(
            lab.run(
                "tshark -r out.pcap -T fields -e frame.time_epoch -e frame.cap_len -e frame.len"
            ),
            format!("1700000000.123456000\t{whole}\t{whole}\n1700000001.000007000\t40\t{cut}\n")
        );
    }
}

#[test]
fn a_large_table_keeps_the_order_of_two_inputs_and_sends_their_last_bursts() {
    let lab = Lab::new();
    lab.run("concise traffic --names 1000000 --to out --write-routes routes.csv --pcap a.pcap --count 6400");
    let first = frames(&lab.read("a.pcap"));
    // The second input ends with a burst that is not full.
    let second: Vec<_> = first[..6001].iter().map(|frame| [frame, &[7][..]].concat()).collect();
    lab.write("b.pcap", pcap(&second));
    lab.run(
        "concise forward --routes routes.csv --port a=pcap:in=a.pcap --port b=pcap:in=b.pcap \
         --port out=pcap:out=out.pcap",
    );
    let sent = frames(&lab.read("out.pcap")).into_iter();
    let (of_first, of_second): (Vec<_>, Vec<_>) = sent.partition(|frame| frame.len() == 60);
    assert!(of_first == first && of_second == second);
}
