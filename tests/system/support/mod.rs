//! What the system tests share: skipping, waiting, and reading counters and reports.

pub mod cluster;
pub mod data_center;
pub mod etcd;
pub mod frames;
pub mod holdings;
pub mod hosts;
pub mod manual;
pub mod ofctl;
pub mod process;
pub mod relay;

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use process::{Daemon, Lab};

/// Reports that a test is skipped. Writing straight to stderr bypasses the harness's capture.
pub fn skipped(why: &str) {
    let thread = std::thread::current();
    let line = format!("\nSKIPPED {}: {why}\n", thread.name().unwrap());
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// Whether this is the run in which every table has the compact layout.
pub fn is_compact() -> bool {
    std::env::var("CONCISE_TEST_LAYOUT").is_ok_and(|layout| layout == "compact")
}

pub fn is_installed(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap())
        .any(|folder| folder.join(program).exists())
}

/// Raises the limit on descriptors, and returns whether it allows thousands of connections.
pub fn has_many_descriptors() -> bool {
    ::protocol::net::allow_many_clients();
    rustix::process::getrlimit(rustix::process::Resource::Nofile)
        .current
        .is_none_or(|most| most >= 8192)
}

/// Skips the test unless these programs are installed. With `root` first, the test also needs root.
/// With `debug` first, it needs the failpoints of a debug build.
macro_rules! needs {
    (debug $(, $program:expr)*) => {
        if !cfg!(debug_assertions) {
            return crate::support::skipped("needs a debug build");
        }
        needs!($($program),*);
    };
    (root $(, $program:expr)*) => {
        if !crate::support::hosts::can_make_namespaces() {
            return crate::support::skipped("needs root");
        }
        needs!($($program),*);
    };
    ($($program:expr),*) => {$(
        if !crate::support::is_installed($program) {
            return crate::support::skipped(&format!("needs {}", $program));
        }
    )*};
}

/// Gives the path of a folder in the corpus, or skips the test if there is no corpus.
macro_rules! corpus {
    ($folder:expr) => {
        match std::env::var_os("CONCISE_CORPUS") {
            Some(corpus) => std::path::Path::new(&corpus).join($folder),
            None => {
                return crate::support::skipped(
                    "needs CONCISE_CORPUS, a folder of captures and tables",
                )
            }
        }
    };
}

pub fn files(folder: &std::path::Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    assert!(!files.is_empty());
    files
}

/// Waits until `holds` returns true. The timeout is so long that only a fault reaches it.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs a forwarder that would not end by itself, until it has received `frames` frames.
#[track_caller]
pub fn forward_until_received(lab: &Lab, line: &str, frames: u64) {
    let forwarder = lab.serve(line);
    eventually("the frames have been received", || {
        total(&lab.run_json("concise stats --json"), "rx_packets") >= frames
    });
    forwarder.stop();
}

/// The sum of a counter over all ports.
pub fn total(stats: &serde_json::Value, counter: &str) -> u64 {
    stats["ports"].as_object().unwrap().values().map(|port| port[counter].as_u64().unwrap()).sum()
}

/// The reasons for which frames were dropped, with their counts.
pub fn drops(stats: &serde_json::Value) -> Vec<(&str, u64)> {
    let all = stats["drops"]
        .as_object()
        .unwrap()
        .iter()
        .map(|(reason, count)| (&**reason, count.as_u64().unwrap()));
    let mut drops: Vec<_> = all.filter(|&(_, count)| count > 0).collect();
    drops.sort();
    drops
}

/// Returns the `--port` flags for the forwarder's ends of three memif links. With the option
/// `,role=client`, the flags are for the other ends.
pub fn memifs(options: &str) -> String {
    ["in", "a", "b"].map(|port| format!("--port {port}=memif:{port}.sock{options}")).join(" ")
}

#[track_caller]
pub fn assert_all_delivered(report: &serde_json::Value) {
    assert!(report["received"].as_u64().unwrap() > 0, "{report}");
    assert_eq!(
        [&report["lost"], &report["misdelivered"], &report["duplicated"], &report["foreign"]],
        [0; 4],
        "{report}"
    );
}
