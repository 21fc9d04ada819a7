//! Tests of configuring, diagnosing, starting and stopping a forwarder.

use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use crate::support::frames::{frame, frames, pcap};
use crate::support::hosts::Host;
use crate::support::{Lab, eventually, files};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn a_configuration_gives_flags_and_typed_ones_win() {
    let lab = Lab::new();
    std::fs::create_dir(lab.path("etc")).unwrap();
    lab.write("etc/routes.csv", "02:00:00:00:00:01,Gi1/0.1\n");
    lab.write("in.pcap", pcap(&[frame(0x0200_0000_0001, 0, 60), frame(0x0200_0000_0002, 1, 60)]));
    lab.write(
        "etc/c.toml",
        "\u{feff}routes = 'routes.csv'\r\nunknown = 'other'\r\ncell_bits = 0x20\r\nhairpin = false\r\n\
         eal = ['--no-huge']\r\n[ports]\r\nother = 'pcap:in=in.pcap,out=other.pcap'\r\n'Gi1/0.1' = 'pcap:out=out.pcap'\r\n",
    );
    let sent = |flags: &str| {
        let mut run = lab.start(&format!("concise forward --config etc/c.toml {flags}"));
        run.await_log("no hugepages, as asked");
        run.finish();
        ["out.pcap", "other.pcap"].map(|file| frames(&lab.read(file)).len())
    };
    assert_eq!(sent(""), [1, 0]);
    assert_eq!(sent("--hairpin"), [1, 1]);
    assert_eq!(sent("--unknown Gi1/0.1"), [2, 0]);
    lab.run("echo 02:00:00:00:00:01,drop | concise build - -o drop.img");
    assert_eq!(sent("--image drop.img"), [0, 0]);
    lab.refused("concise forward --config etc/c.toml --port only=null", 1, &["no port `other`"]);
}

#[test]
fn a_fault_in_a_configuration_is_told_with_its_line() {
    let lab = Lab::new();
    for (text, words) in [
        ("mtu = 9000\nlcore = 1", &["c.toml:2", "lcore", "no such key", "lcores"][..]),
        ("\n\nmtu = 'big'", &["c.toml:3", "mtu", "big"]),
        ("hairpin = 'yes'", &["c.toml:1", "true or false"]),
        ("[ports]\nleft = 'eth0'", &["left=eth0", "no kind of port"]),
        ("mtu = 1500\nmtu = 9000", &["c.toml:2", "duplicate"]),
        ("routes = routes.csv", &["c.toml:1"]),
        ("config = 'c.toml'", &["no such key"]),
    ] {
        lab.write("c.toml", text);
        lab.refused("concise forward --config c.toml", 2, words);
    }
    lab.refused("concise controller --config none.toml", 2, &["cannot read none.toml"]);
}

#[test]
fn the_example_configurations_are_sound() {
    let lab = Lab::new();
    let examples = files(format!("{CHECKOUT}/dpdk-config").as_ref());
    for example in examples.iter().filter(|file| file.extension().is_some_and(|end| end == "toml"))
    {
        // The flags replace the devices. This host may also lack the addresses and the folders.
        let ports = ["left", "right", "p1", "p2", "p3", "p4"]
            .map(|port| format!("--port {port}=null"))
            .join(" ");
        let findings = lab.run_json(&format!(
            "sh -c 'concise doctor --json --config {} {ports} --lcores $(cut -d\" \" -f39 /proc/self/stat); true'",
            example.display()
        ));
        let is_of_the_file = |finding: &&serde_json::Value| {
            finding["grade"] == "problem"
                && finding["topic"] != "sockets"
                && finding["topic"] != "state"
        };
        assert_eq!(
            findings.as_array().unwrap().iter().find(is_of_the_file),
            None,
            "{}",
            example.display()
        );
    }
    needs!(root);
    let host = Host::new(&lab);
    let config = format!("{CHECKOUT}/dpdk-config/no-hugepages.toml");
    lab.serve(&host.on(&format!("concise forward --config {config} --state state"))).stop();
}

#[test]
fn the_runtime_folder_is_made_for_any_socket_that_is_put_there() {
    for flags in [
        "--port a=null --openflow $PWD/run/openflow.sock",
        "--port a=null --control $PWD/run/mine.sock",
        "--port a=vhost:$PWD/run/vm.sock --control mine.sock",
    ] {
        Lab::new().serve(&format!("concise forward {flags}")).stop();
    }
}

#[test]
fn systemd_hears_when_each_is_ready() {
    let lab = Lab::new();
    let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    lab.write("c.toml", "state = 'state'\n[switches]\nedge = 'edge.sock'");
    for command in ["forward --port a=null", "controller --config c.toml"] {
        let daemon = lab.start(&format!("env NOTIFY_SOCKET=$PWD/notify concise {command}"));
        let mut said = [0; 64];
        let len = systemd.recv(&mut said).unwrap();
        assert_eq!(&said[..len], b"READY=1\n");
        daemon.stop();
    }
}

#[test]
fn the_doctor_and_a_failed_start_name_the_same_cause() {
    let lab = Lab::new();
    let findings = lab.run_json("concise doctor --json --port a=memif:a.sock");
    assert!(findings.as_array().unwrap().iter().any(|finding| finding["topic"] == "hugepages"));

    // No host has enough hugepages for this many mbufs.
    let greedy = "--port a=null --mbufs 1000000000 -- --in-memory";
    lab.refused(&format!("concise doctor >&2 {greedy}"), 1, &["2048kB/nr_hugepages"]);
    for command in ["doctor", "forward"] {
        let words = ["no PCI device 0000:fe:1f.7", "dpdk-devbind.py"];
        lab.refused(&format!("concise {command} --port a=pci:fe:1f.7 >&2"), 1, &words);
    }

    lab.write("c.toml", "lcores = '1000'");
    let words = ["under [ports]", "no CPU 1000", "hugepages", "2 problem"];
    lab.refused("concise doctor --config c.toml >&2", 1, &words);

    let mut wrong = lab.start("concise forward --port a=null -- --no-such-option >&2");
    assert_eq!(wrong.wait().code(), Some(1));
    assert!(
        wrong.log().contains("--no-such-option") && wrong.log().lines().count() < 6,
        "{}",
        wrong.log()
    );
}

#[test]
fn a_signal_ends_a_forwarder_whose_pipes_are_blocked() {
    let lab = Lab::new();
    lab.run("mkfifo pipe");
    lab.write("in.pcap", pcap(&vec![frame(0xffff_ffff_ffff, 0, 1500); 2000]));

    // No process ever opens the other end of the pipe.
    for half in ["in", "out"] {
        let mut forwarder = lab.start(&format!("concise forward --port a=pcap:{half}=pipe"));
        forwarder.await_log("hugepages");
        forwarder.stop();
    }
    // The other end of the pipe is open, but it stops writing and never reads.
    let mut held = std::fs::File::options().read(true).write(true).open(lab.path("pipe")).unwrap();
    std::io::Write::write_all(&mut held, &pcap(&[frame(1, 0, 60)])[..50]).unwrap();
    lab.serve("concise forward --port a=pcap:in=pipe").stop();

    let mut forwarder = lab.serve(
        "concise forward --port a=pcap:in=in.pcap --port b=pcap:out=pipe --stats-json stats.json",
    );
    eventually("it writes", || rustix::io::ioctl_fionread(&held).unwrap() > 0);
    forwarder.signal(Signal::TERM);
    forwarder.await_log("nobody reads pipe");
    forwarder.finish();
    assert_eq!(lab.json("stats.json")["mbufs_in_use"], 0);
}

#[test]
fn kill_9_leaves_nothing_in_the_way_of_the_next_start() {
    let lab = Lab::new();
    let line = "concise forward --api api.sock --metrics m.sock --state state --port a=vhost:a.sock --port b=memif:b.sock";
    for number in 1..4 {
        let forwarder = lab.serve(line);
        lab.run(&format!("concise route --api api.sock set 02:00:00:00:00:0{number} a"));
        assert_eq!(lab.run_json("concise stats --json")["table"]["names"], number);
        drop(forwarder);
    }
}

#[test]
fn set_up_changes_nothing_in_a_dry_run_or_for_a_wrong_nic() {
    let lab = Lab::new();
    let setup = format!("env CONCISE_SETUP_RECORD=record {CHECKOUT}/dpdk-config/setup");
    assert!(lab.run(&format!("{setup} --dry-run --hugepages 4096G")).contains("dpdk-hugepages.py"));
    lab.refused(&format!("{setup} --dry-run lo"), 1, &["loopback"]);
    lab.refused(&format!("{setup} --dry-run fe:1f.7"), 1, &["no interface or PCI device"]);
    lab.refused(&format!("{setup} --dry-run --hugepages lots"), 2, &["512M"]);
    assert!(!lab.path("record").exists());
}

/// systemd looks a class of devices up as the service starts, and ignores one that has no module yet.
#[test]
fn the_unit_loads_the_module_of_each_class_of_devices_that_it_allows() {
    let unit = include_str!("../../packaging/concise.service");
    let values = |key: &'static str| unit.lines().filter_map(move |line| line.strip_prefix(key));
    let classes = Vec::from_iter(values("DeviceAllow=char-").map(|rest| rest.replace(" rw", "")));
    assert!(!classes.is_empty());
    for class in classes {
        let module = class.replace("infiniband_verbs", "ib_uverbs");
        let loader = format!("modprobe@{module}.service");
        for key in ["Wants=", "After="] {
            assert!(values(key).any(|units| units.contains(&loader)), "{key}{loader}");
        }
    }
}

/// The parser of DPDK 25.11 exits at a wrong option. A preloaded library does so in any release.
#[test]
fn a_dpdk_that_ends_the_process_says_why() {
    needs!("cc");
    for (level, end, status) in [(4, "exit(-22)", Some(1)), (3, "abort()", None)] {
        let lab = Lab::new();
        let source = format!(
            r#"#include <stdlib.h>
            int rte_log(unsigned, unsigned, const char *, ...);
            int rte_eal_init(void) {{ rte_log({level}, 0, "unknown argument --typo"); {end}; }}"#
        );
        lab.write("eal.c", source);
        lab.run("cc -shared -fPIC eal.c -o eal.so");
        // In the run with compact tables, `concise` is a script, whose shell lacks `rte_log`.
        let ended = lab.start("env LD_PRELOAD=./eal.so $CONCISE_UNDER_TEST forward --port a=null");
        let (code, log) = ended.output().unwrap_err();
        assert!(code == status && log.contains("unknown argument --typo"), "{code:?} {log}");
    }
}
