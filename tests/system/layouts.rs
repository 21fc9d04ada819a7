//! Tests of choosing a layout and of changing it. `scripts/test` runs all the other tests over
//! both.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;

use rustix::process::Signal;

use crate::controller::{controller, converge};
use crate::protocol::{WELCOME, framed, text};
use crate::support::{Lab, assert_all_delivered, memifs};

#[test]
fn a_compact_table_is_small_in_an_image_and_in_a_forwarder_and_says_what_it_is() {
    let lab = Lab::new();
    lab.run("concise traffic --names 200000 --to a,b --write-routes routes.csv");
    for (bits, most) in [(8, 13), (16, 22)] {
        let flags = format!("--layout compact --cell-bits {bits}");
        lab.run(&format!("concise build routes.csv -o table.img {flags}"));
        assert!(8 * lab.read("table.img").len() <= most * 200_000);
        for source in ["--image table.img".into(), format!("--api api.sock {flags}")] {
            let _forwarder =
                lab.serve(&format!("concise forward {source} --port a=null --port b=null"));
            if source.starts_with("--api") {
                lab.run("concise route --api api.sock load routes.csv");
            }
            let table = &lab.run_json("concise stats --json")["table"];
            assert_eq!((&table["layout"], &table["names"]), (&"compact".into(), &200_000.into()));
            assert!(8 * table["bytes"].as_u64().unwrap() as usize <= most * 200_000, "{table}");
        }
    }
    lab.refused("concise build routes.csv -o x.img --layout ludo", 2, &["othello and compact"]);
    lab.refused(
        "concise build routes.csv -o x.img --layout compact --cells-per-name 3",
        2,
        &["only for --layout othello"],
    );
}

#[test]
fn a_restart_with_the_other_layout_converts_the_state_and_loses_no_frame() {
    let lab = Lab::new();
    lab.run("concise traffic --names 20000 --to a,b --write-routes routes.csv");
    let _forwarder =
        lab.serve(&format!("concise forward --control s.sock --state s {}", memifs("")));
    let layout_under = |flags: &str| {
        let running = controller(&lab, &format!("--switch s=s.sock {flags}"));
        converge(&lab);
        let layout =
            lab.run_json("concise stats --json --control s.sock")["table"]["layout"].take();
        assert_eq!(lab.run_json("concise status --json --api api.sock")["layout"], layout);
        running.stop();
        layout
    };
    assert_eq!(layout_under("--layout othello --routes routes.csv"), "othello");
    let mut traffic = lab.start(&format!(
        "concise traffic --routes routes.csv --seconds 600 --json {}",
        memifs(",role=client")
    ));
    traffic.await_log("sending to");
    for layout in ["compact", "othello", "compact"] {
        assert_eq!(layout_under(&format!("--layout {layout}")), layout);
    }
    assert_eq!(layout_under(""), "compact");
    traffic.signal(Signal::INT);
    assert_all_delivered(&serde_json::from_str(&traffic.finish()).unwrap());
}

#[test]
fn a_forwarder_of_the_first_release_is_not_sent_a_compact_table() {
    let lab = Lab::new();
    let listener = UnixListener::bind(lab.path("old.sock")).unwrap();
    let mut running = controller(&lab, "--switch old=old.sock --layout compact");
    let (mut socket, mut received) = (listener.accept().unwrap().0, Vec::new());
    // That release's welcome ends with the names of its ports.
    let welcome = [&[1, 0][..], &[0; 16], &[1, 0], &text("a")].concat();
    socket.write_all(&framed(7, WELCOME, &welcome)).unwrap();
    socket.read_to_end(&mut received).unwrap();
    let hello = 13 + u32::from_le_bytes(*received.first_chunk().unwrap()) as usize;
    assert_eq!(received.len(), hello);
    running.await_log("too old to read a compact table");
    assert!(lab.run("concise status --api api.sock").contains("--layout othello"));
}
