//! Tests of changes whose fate is unknown, because etcd's answer to them never comes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::support::Lab;
use crate::support::etcd::Etcd;

/// Starts a relay to `etcd`, and returns its URL. It passes nothing on from the moment that a
/// request holds `word`.
fn relay_until(etcd: &Etcd, word: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let member = etcd.urls().replace("http://", "");
    // The flag carries no other data, so its store and its loads are relaxed.
    let is_cut = Arc::new(AtomicBool::new(false));
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let Ok(mut server) = TcpStream::connect(&member) else { return };
            let mut answers = server.try_clone().unwrap();
            let mut to_client = client.try_clone().unwrap();
            thread::spawn(move || io::copy(&mut answers, &mut to_client));
            let is_cut = is_cut.clone();
            thread::spawn(move || {
                let mut bytes = [0; 1 << 16];
                while let Ok(len @ 1..) = client.read(&mut bytes) {
                    let has_word = String::from_utf8_lossy(&bytes[..len]).contains(word);
                    is_cut.fetch_or(has_word, Relaxed);
                    if is_cut.load(Relaxed) || server.write_all(&bytes[..len]).is_err() {
                        break;
                    }
                }
                client.shutdown(Shutdown::Both)
            });
        }
    });
    url
}

#[test]
fn a_reload_or_an_import_that_is_in_doubt_says_so_and_exits_with_3() {
    needs!("etcd");
    let lab = Lab::new();
    let etcd = Etcd::start(&lab, 1, "");
    let flags = "--switch s=s.sock --routes routes.csv";
    lab.write("routes.csv", "02:00:00:00:00:01,a\n");
    let url = relay_until(&etcd, "doubtful");
    let mut leader = lab.start(&format!("concise controller --etcd {url} --api c.sock {flags}"));
    leader.await_log("leading the cluster");
    lab.write("routes.csv", "02:00:00:00:00:01,doubtful\n");
    let (status, log) = lab.start(&format!("concise reload {}", leader.id())).output().unwrap_err();
    assert_eq!(status, Some(3), "{log}");
    assert!(log.contains("it is not known") && !log.contains("stay as they were"), "{log}");

    let mut alone = lab.start(&format!("concise controller --state state {flags}"));
    alone.await_log("controlling");
    alone.stop();
    let url = relay_until(&etcd, "doubtful");
    let import = format!("concise state import state --etcd {url} --etcd-prefix /other");
    lab.refused(&import, 3, &["it is not known"]);
    lab.refused(&import, 1, &["etcd is not available"]);
}
