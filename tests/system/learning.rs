//! Tests of `--learn`.

use crate::support::frames::{frame, pcap};
use crate::support::hosts::Host;
use crate::support::{Lab, eventually, memifs};

fn learned(lab: &Lab) -> Vec<String> {
    lab.run("concise route list --learned").lines().skip(1).map(String::from).collect()
}

#[test]
fn three_hosts_have_a_switch_that_follows_them_and_forgets_them() {
    needs!(root, "ping", "socat", "tshark");
    let lab = Lab::new();
    let (switch, [a, b, c]) = (Host::new(&lab), [(); 3].map(|()| Host::new(&lab)));
    [&a, &b, &c]
        .into_iter()
        .zip(1..)
        .for_each(|(host, number)| host.plug(number, &switch, &format!("p{number}")));
    let line = switch
        .on("concise forward --learn --port p1=iface:p1 --port p2=iface:p2 --port p3=iface:p3");
    let forwarder = lab.serve(&line);
    let is_on =
        |mac: u8, port: u8| learned(&lab).contains(&format!("02:00:00:00:00:0{mac},p{port}"));

    a.ping("198.18.0.2");
    a.ping("fd00::2");
    eventually("both are learned", || is_on(1, 1) && is_on(2, 2));
    let mut overheard = lab.start(&c.on("tshark -l -i eth0 -f 'not multicast or arp' -T fields -e eth.dst -e arp.dst.proto_ipv4 >&2"));
    overheard.await_log("Capturing on");
    let knock = |address: &str| {
        eventually("a broadcast is overheard", || {
            lab.succeeds(&a.on(&format!("ping -c 1 -W 0.1 {address}")));
            overheard.log().contains(address)
        });
        overheard.log()
    };
    knock("198.18.0.8");
    a.transfer(&b, "198.18.0.2");
    b.transfer(&a, "[fd00::1]");
    let heard = knock("198.18.0.9");
    assert!(!heard.contains("02:00:00:00:00:0"), "{heard:.2000}");
    overheard.stop();

    // The second host's address moves to the third port, while the second port's link stays up.
    b.ip("address flush dev eth0");
    b.ip("link set dev eth0 address 02:00:00:00:00:09");
    c.ip("address flush dev eth0");
    c.configure("eth0", 2);
    c.ping("198.18.0.1");
    a.transfer(&c, "198.18.0.2");
    assert!(is_on(2, 3));

    c.ip("link set dev eth0 down");
    eventually("its stations go with the link", || !is_on(2, 3));
    assert!(is_on(1, 1));
    forwarder.stop();

    // Host `a` keeps sending to host `b`, which is made silent after its first ping.
    let _forwarder = lab.serve(&format!("{line} --learn-age 1"));
    b.configure("eth0", 2);
    b.ping("198.18.0.1");
    b.ip("address flush dev eth0");
    a.ip("neighbour replace 198.18.0.2 lladdr 02:00:00:00:00:02 dev eth0");
    let _talker = lab.start(&a.on("ping -q -i 0.02 -w 60 198.18.0.2"));
    eventually("the silent one ages out", || !is_on(2, 2));
    assert!(is_on(1, 1));
}

#[test]
fn static_routes_win_and_what_is_learned_stays_off_the_disk() {
    let lab = Lab::new();
    let from = |source: u64, vlan: u16| {
        let plain = frame(0x0200_0000_0099, 0, 60);
        [&plain[..6], &source.to_be_bytes()[2..], &[0x81, 0], &vlan.to_be_bytes(), &plain[12..]]
            .concat()
    };
    let sources = [
        (0, 5),
        (0x0100_5e00_0001, 5),
        (0xffff_ffff_ffff, 5),
        (0x0200_0000_0001, 5),
        (0x0200_0000_0001, 6),
        (0x0200_0000_0002, 5),
    ];
    lab.write("in.pcap", pcap(&sources.map(|(source, vlan)| from(source, vlan))));
    lab.write("routes.csv", "vlan,eth_dst,action\n5,02:00:00:00:00:01,b\n");
    let forwarder = lab.serve("concise forward --learn --routes routes.csv --state state --port a=pcap:in=in.pcap --port b=memif:b.sock");
    eventually("two are learned", || learned(&lab).len() >= 2);
    let fixed = "vlan,eth_dst,action\n5,02:00:00:00:00:01,b\n";
    lab.run("concise route list > saved.csv");
    lab.run("concise route load saved.csv --replace");
    assert_eq!(
        lab.run("concise route list"),
        format!("{fixed}# learned: 5,02:00:00:00:00:02,a\n# learned: 6,02:00:00:00:00:01,a\n")
    );
    assert_eq!(lab.run("concise route get 6,02:00:00:00:00:01"), "a\n");

    // Setting a learned route makes it static.
    lab.run("concise route set 6,02:00:00:00:00:01 a");
    let fixed = format!("{fixed}6,02:00:00:00:00:01,a\n");
    assert_eq!(lab.run("concise route list --static"), fixed);
    lab.refused("concise route set 7,02:00:00:00:00:01 learned=a", 1, &["is not an action"]);
    drop(forwarder);
    let _again = lab.serve("concise forward --state state --port a=null --port b=null");
    assert_eq!(lab.run("concise route list"), fixed);

    lab.refused(
        "concise forward --learn --match ip_dst --port a=null",
        1,
        &["eth_dst or vlan,eth_dst"],
    );
}

#[test]
fn a_storm_stops_at_the_limit_and_a_known_station_still_moves() {
    let lab = Lab::new();
    let _forwarder = lab.serve(&format!("concise forward --control c.sock {}", memifs("")));
    let mut controller =
        lab.start("concise controller --state state --switch s=c.sock --learn --learn-limit 5000");
    controller.await_log("s: connected");
    let send = |port: &str, names: usize| {
        lab.start(&format!(
            "concise traffic --match eth_src --names {names} --seconds 50 --rate {names} --port {port}=memif:{port}.sock,role=client"
        ))
    };
    let on = |port: &str| learned(&lab).iter().filter(|route| route.ends_with(port)).count();

    let one = send("in", 10);
    eventually("the first ten are learned", || on(",in") == 10);
    // The ten stations are silent from here on, but their link stays up.
    one.signal(rustix::process::Signal::STOP);
    lab.run("seq -f '0600%08.0f,drop' 200000 | sed '1i eth_src,action' > storm.csv");
    let _storm = lab.start("concise traffic --routes storm.csv --seconds 50 --rate 300000 --port a=memif:a.sock,role=client");
    controller.await_log("--learn-limit is reached");
    let _moved = send("b", 10);
    eventually("they have moved", || on(",b") == 10);
    assert_eq!((on(",a"), on(",in")), (4990, 0));
}

#[test]
fn a_route_that_is_removed_or_made_static_gives_its_place_up_at_once() {
    for command in ["del STATION", "flush", "set STATION a"] {
        let lab = Lab::new();
        // No sweep comes in the time that the test has.
        let flags = "--learn --learn-limit 1 --learn-age 10000";
        let _forwarder = lab.serve(&format!("concise forward {flags} {}", memifs("")));
        lab.write("other.csv", "eth_src,action\n06:00:00:00:00:01,drop\n");
        let traffic = "concise traffic --seconds 55 --rate 100";
        let first = lab.start(&format!(
            "{traffic} --match eth_src --names 1 --port a=memif:a.sock,role=client"
        ));
        eventually("it is full", || learned(&lab).len() == 1);
        first.signal(rustix::process::Signal::STOP);
        let _second =
            lab.start(&format!("{traffic} --routes other.csv --port b=memif:b.sock,role=client"));
        let command = command.replace("STATION", &learned(&lab)[0][..17]);
        lab.run(&format!("concise route {command}"));
        eventually("the other is learned", || learned(&lab) == ["06:00:00:00:00:01,b"]);
    }
}
