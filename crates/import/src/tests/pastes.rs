//! Tests that a dump reads the same however it was captured and saved.

use proptest::collection::vec;
use proptest::sample::select;

use super::support::assert_imports;
use crate::{Options, import};

/// A table in which positions matter: it has a heading of two lines, a list that wraps, and a row
/// whose only number could be its port.
const TABLE: [&str; 6] = [
    "Vlan  MAC             Age  Logical",
    "id    address              interface",
    "8     0100.5e00.0101  -    p1,p2",
    "                           p3",
    "8     0200.0000.0001       7",
    "8     0200.0000.0002  7",
];

fn assert_reads_the_same(paste: &str) {
    assert_imports(paste, &["8,01:00:5e:00:01:01,p1+p2+p3", "8,02:00:00:00:00:01,7"], 1);
}

#[test]
fn line_ends_do_not_matter() {
    for end in ["\n", "\r\n", "\r", "\r\r\n", "\n\n", "  \n"] {
        assert_reads_the_same(&TABLE.join(end));
    }
}

#[test]
fn timestamps_and_colours_are_removed() {
    let starts = [
        "[2025-01-02 10:20:30.456] ",
        "[Thu Jan 02 10:20:30.456 2025] ",
        "2025-01-02T10:20:30+01:00 ",
        "Jan 02 10:20:30 ",
        "Jan  2 10:20:30 ",
        "10:20:30.456: ",
        "1/2/2025 10:20:30 AM - ",
        "\x1b[2m[10:20:30]\x1b[0m ",
        "\x1b]0;switch\x07\x1b[1;32m",
    ];
    for start in starts {
        let lines = ["sw#show mac"].iter().chain(&TABLE).chain(&[""]);
        assert_reads_the_same(&String::from_iter(lines.map(|line| format!("{start}{line}\n"))));
    }
}

#[test]
fn a_pager_may_stop_at_any_line() {
    let back = "\x08".repeat(10);
    let pagers = [
        format!(" --More-- {back}          {back}"),
        " --More--         ".into(),
        "--More--\r        \r".into(),
        "\x1b[7m--More--\x1b[m\r\x1b[K".into(),
        "  ---- More ----\x1b[42D                \x1b[42D".into(),
        "---(more 45%)---\n".into(),
        "<--- More --->\n".into(),
        "-- MORE --, next page: Space, next line: Enter, quit: Control-C\x1b[2K".into(),
    ];
    for pager in pagers {
        for at in 0..TABLE.len() {
            let mut lines = TABLE.map(String::from);
            lines[at].insert_str(0, &pager);
            assert_reads_the_same(&lines.join("\n"));
        }
    }
}

#[test]
fn prompts_and_log_messages_are_not_rows() {
    let noise = [
        "sw1#show mac address-table address 0200.0000.0009 interface Gi1/9",
        "<sw1>display mac-address 0200-0000-0009",
        "user@sw1> show bridge mac-table 02:00:00:00:00:09",
        "{master:0}",
        "*Jan  2 10:20:30: %SW_MATM-4-MACFLAP_NOTIF: Host 0200.0000.0009 in vlan 8 on Gi1/9",
    ];
    for line in noise {
        assert_reads_the_same(&format!("{line}\n{}\n{line}", TABLE.join("\n")));
    }
}

#[test]
fn a_heading_does_not_outlive_its_command() {
    let paste = "Port  MAC             VLAN\np1    0200.0000.0001  8\n\
                 sw#show mac | include 0002\n9     0200.0000.0002  p2";
    assert_imports(paste, &["8,02:00:00:00:00:01,p1", "9,02:00:00:00:00:02,p2"], 0);
}

const PIECES: [&str; 32] = [
    "Vlan",
    "MAC",
    "Port",
    "Address",
    "1",
    "0200.0000.0001",
    "192.0.2.1",
    "Gi1/1",
    "*",
    "dev",
    "actions=",
    "R1.1.1.1",
    "é",
    "\n",
    " ",
    " ",
    "    ",
    ",",
    ":",
    "=",
    "\"",
    "\t",
    "\x1b[",
    "\x08",
    "--More--",
    "10:20:30",
    "[",
    "{",
    "(",
    ")",
    "/",
    "#",
];

proptest::proptest! {
    #[test]
    fn any_text_is_refused_or_accounted_for(pieces in vec(select(&PIECES[..]), 0..60)) {
        for text in [pieces.concat(), pieces.join(" ")] {
            if let Ok(import) = import(text.as_bytes(), &Options::default()) {
                let left_out: usize = import.left_out.values().map(Vec::len).sum();
                assert_eq!(import.routes.len() + left_out, import.rows);
            }
        }
    }
}
