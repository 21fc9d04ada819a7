//! Tests with Linux hosts that talk to each other through the forwarder.

use crate::support::hosts::Host;
use crate::support::{Lab, drops, total};

const FORWARD: &str = "concise forward --routes routes.csv --stats-json stats.json";

fn lab() -> Lab {
    let lab = Lab::new();
    lab.write("routes.csv", "02:00:00:00:00:01,left\n02:00:00:00:00:02,right\n");
    lab
}

/// Runs `test` on two hosts on veths, which keep the kernel's default offloads.
fn on_veths(flags: &str, test: impl FnOnce(&Lab, &Host, &Host)) -> serde_json::Value {
    let lab = lab();
    let [switch, left, right] = [(); 3].map(|()| Host::new(&lab));
    left.plug(1, &switch, "l");
    right.plug(2, &switch, "r");
    let forwarder = lab
        .serve(&switch.on(&format!("{FORWARD} --port left=iface:l --port right=iface:r {flags}")));
    test(&lab, &left, &right);
    forwarder.stop();
    assert!(switch.ip("link show dev l").contains("mtu 1500"));
    let stats = lab.json("stats.json");
    assert_eq!(stats["mbufs_in_use"], 0);
    let dropped: u64 = drops(&stats).iter().map(|(_, count)| count).sum();
    assert_eq!(total(&stats, "rx_packets"), total(&stats, "tx_packets") + dropped);
    stats
}

/// Returns the number of checksums that the host's own network stack found wrong.
fn bad_checksums(lab: &Lab, host: &Host) -> u64 {
    let counters = lab.run(&host.on("nstat -asz *CsumErrors IpInHdrErrors"));
    counters
        .lines()
        .skip(1)
        .map(|line| line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap())
        .sum()
}

#[test]
fn hosts_on_veths_ping_and_move_20_mb() {
    needs!(root, "ping", "socat");
    let cpu = rustix::thread::sched_getcpu();
    // With two lcores, one of them has no transmit queue of its own.
    for flags in [String::new(), format!("--lcores {cpu},{cpu}")] {
        let stats = on_veths(&flags, |lab, left, right| {
            left.ping("198.18.0.2");
            right.ping("fd00::1");
            left.transfer(right, "198.18.0.2");
            right.transfer(left, "[fd00::1]");
            assert_eq!(bad_checksums(lab, left) + bad_checksums(lab, right), 0);
        });
        assert!(
            drops(&stats).iter().all(|&(reason, _)| matches!(reason, "tx_full" | "link_down")),
            "{stats}"
        );
    }
}

#[test]
fn jumbo_frames_pass_with_mtu() {
    needs!(root, "ping", "socat");
    on_veths("--mtu 9000", |_, left, right| {
        for host in [left, right] {
            host.ip("link set eth0 mtu 9000");
        }
        left.ping("-M do -s 8972 198.18.0.2");
        left.transfer(right, "198.18.0.2");
    });
}

#[test]
fn tcp_inside_a_tunnel_is_segmented_too() {
    needs!(root, "ping", "socat");
    on_veths("", |lab, left, right| {
        for (host, own, other) in [(left, 1, 2), (right, 2, 1)] {
            if !lab.succeeds(&host.on(&format!("ip link add vx type vxlan id 7 dstport 4789 remote 198.18.0.{other} dev eth0 udpcsum"))) {
                return crate::support::skipped("needs VXLAN in the kernel");
            }
            host.ip(&format!("address add 198.19.0.{own}/24 dev vx"));
            host.ip("link set vx up");
        }
        left.transfer(right, "198.19.0.2");
        assert_eq!(bad_checksums(lab, right), 0);
    });
}

#[test]
fn vlan_tags_of_either_kind_cross_veths_unchanged() {
    use crate::support::frames::{frame, frames, pcap};
    needs!(root);
    let tagged = |tags: &[u8], len| {
        let mut frame = frame(0x0200_0000_0002, 0, len);
        frame.splice(12..12, tags.iter().copied());
        frame
    };
    let input = [
        tagged(&[0x81, 0, 0xa0, 42], 1514),
        tagged(&[0x88, 0xa8, 0, 200, 0x81, 0, 0, 7], 60),
        tagged(&[0x81, 0, 0, 0], 60),
    ];
    let lab = lab();
    lab.write("in.pcap", pcap(&input));
    let host = Host::new(&lab);
    host.ip("link add near type veth peer name far");
    for end in ["near", "far"] {
        host.ip(&format!("link set {end} addrgenmode none up"));
    }
    let receiver = lab.serve(
        &host.on(&format!("{FORWARD} --port left=iface:far --port right=pcap:out=out.pcap")),
    );
    let sender = lab.serve(&host.on(
        "concise forward --routes routes.csv --port left=pcap:in=in.pcap --port right=iface:near",
    ));
    crate::support::eventually("the frames arrive", || {
        frames(&lab.read("out.pcap")).len() >= input.len()
    });
    sender.stop();
    receiver.stop();
    assert_eq!(frames(&lab.read("out.pcap")), input);
}

#[test]
fn hosts_on_taps_ping_and_move_20_mb() {
    needs!(root, "ping", "socat");
    let lab = lab();
    let [switch, left, right] = [(); 3].map(|()| Host::new(&lab));
    let forwarder = lab
        .serve(&switch.on(&format!("{FORWARD} --port left=tap:l --port right=tap:r --mtu 9000")));
    for (host, tap, number) in [(&left, "l", 1), (&right, "r", 2)] {
        switch.ip(&format!("link set dev {tap} netns {}", host.name));
        host.configure(tap, number);
    }
    left.ping("-M do -s 8972 198.18.0.2");
    left.transfer(&right, "198.18.0.2");
    forwarder.stop();
    assert_eq!(lab.json("stats.json")["mbufs_in_use"], 0);
}
