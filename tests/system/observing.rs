//! Tests of the ways to observe a running forwarder: metrics, rates and captures.

use rustix::process::Signal;

use crate::support::{Lab, assert_all_delivered, eventually, memifs};

const TRAFFIC: &str = "concise traffic --routes routes.csv --json";

fn routes(lab: &Lab) {
    lab.run("concise traffic --names 300 --to a,a+b,drop --write-routes routes.csv");
}

/// Fetches the metrics from a socket, checks them with promtool, and returns them.
pub fn scrape(lab: &Lab, socket: &str) -> String {
    lab.run(&format!("curl -sSf --unix-socket {socket} http://localhost/metrics > metrics.txt"));
    lab.run("promtool check metrics < metrics.txt");
    String::from_utf8(lab.read("metrics.txt")).unwrap()
}

#[track_caller]
fn assert_lines(text: &str, lines: &[&str]) {
    for line in lines {
        assert!(text.lines().any(|got| got == *line), "no `{line}` in\n{text}");
    }
}

#[test]
fn metrics_count_frames_and_edits_and_pass_promtool() {
    needs!("curl", "promtool");
    let lab = Lab::new();
    routes(&lab);
    let forwarder = lab.serve(&format!(
        r"concise forward {} --port 'ä\n{{}}=null' --control c.sock --metrics f.sock",
        memifs("")
    ));
    let mut controller =
        lab.start("concise controller --state state --switch s=c.sock --metrics m.sock");
    controller.await_log("s: connected");
    lab.run("concise route load routes.csv");
    assert_all_delivered(&lab.run_json(&format!("{TRAFFIC} {}", memifs(",role=client"))));

    assert_lines(
        &scrape(&lab, "f.sock"),
        &[
            r#"concise_port_rx_packets_total{port="in"} 300"#,
            r#"concise_port_tx_bytes_total{port="a"} 12000"#,
            r#"concise_port_link_up{port="ä\\n{}"} 1"#,
            r#"concise_drops_total{reason="action"} 100"#,
            "concise_table_names 300",
        ],
    );
    assert_lines(
        &scrape(&lab, "m.sock"),
        &[
            r#"concise_switch_names{switch="s"} 300"#,
            r#"concise_switch_applied_version{switch="s"} 1"#,
            r#"concise_controller_edits_total{result="made"} 1"#,
        ],
    );
    forwarder.stop();
    eventually("the metrics tell of the loss", || {
        scrape(&lab, "m.sock").contains(r#"concise_switch_connected{switch="s"} 0"#)
    });

    let _both = lab
        .serve("concise forward --routes routes.csv --port a=null --port b=null --metrics b.sock");
    assert_lines(
        &scrape(&lab, "b.sock"),
        &["concise_table_names 300", "concise_controller_version 1"],
    );
}

#[test]
fn watching_shows_rates_drops_and_how_busy_an_lcore_is() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --api api.sock --port in=vdev:net_null0");
    let screens = lab.run("concise stats --watch | sed '/^dropping/q'");
    assert!(screens.contains("rx Mpps") && screens.contains("a second: unknown"), "{screens}");
    assert!(screens.contains("lcore 0 on CPU"), "{screens}");
    let stats = lab.run_json("concise stats --json");
    let busy = stats["lcores"][0]["busy_seconds"].as_f64().unwrap();
    assert!(busy > 0.0 && busy <= stats["seconds"].as_f64().unwrap(), "{stats}");

    let quiet = lab.serve("concise forward --port in=null --stats-json quiet.json");
    quiet.stop();
    assert_eq!(lab.json("quiet.json")["lcores"][0]["busy_seconds"], 0.0);
}

#[test]
fn a_capture_holds_each_frame_with_its_port_and_fate() {
    needs!("tshark");
    let lab = Lab::new();
    routes(&lab);
    let _forwarder = lab.serve(&format!("concise forward --routes routes.csv {}", memifs("")));
    let captured = |flags: &str| {
        let mut capture = lab.start(&format!("concise capture -o seen.pcapng {flags}"));
        capture.await_log("capturing");
        lab.refused("concise capture -o seen.pcapng", 1, &["another capture"]);
        assert_all_delivered(
            &lab.run_json(&format!("{TRAFFIC} --size 200 {}", memifs(",role=client"))),
        );
        capture.finish();
        let fields = "frame.interface_name eth.dst frame.comment frame.len frame.cap_len";
        lab.run(&format!(
            "tshark -r seen.pcapng -T fields -E separator=, -e {}",
            fields.replace(' ', " -e ")
        ))
    };
    let routes = String::from_utf8(lab.read("routes.csv")).unwrap();
    let expected = |kept: usize| {
        routes.lines().skip(1).map(move |route| {
            let (name, action) = route.split_once(',').unwrap();
            let verdict =
                if action == "drop" { "dropped: action".into() } else { format!("to {action}") };
            format!("in,{name},{verdict},196,{kept}\n")
        })
    };
    assert_eq!(captured("--count 250"), expected(196).take(250).collect::<String>());
    assert_eq!(
        captured("--count 100 --dropped --snap-len 20 --port in"),
        expected(20).filter(|line| line.contains("dropped")).collect::<String>()
    );
    lab.refused("concise capture --port c -o seen.pcapng", 1, &["no port `c`"]);
}

#[test]
fn a_capture_that_stalls_or_dies_holds_nothing_up() {
    let lab = Lab::new();
    let forwarder = lab.serve("concise forward --port in=vdev:net_null0 --port quiet=null");
    let received =
        || lab.run_json("concise stats --json")["ports"]["in"]["rx_packets"].as_u64().unwrap();
    let mut capture = lab.start("concise capture --count 1000000000 -o /dev/null");
    capture.await_log("capturing");
    capture.signal(Signal::STOP);
    let before = received();
    eventually("frames go on", || received() > before + 100_000);
    drop(capture);

    let mut next = lab.start("concise capture --port quiet --seconds 0.1 -o none.pcapng");
    next.await_log("0 frames written");
    forwarder.stop();
}
