//! Tests of the control protocol, with a controller that is written from docs/protocol.md alone and
//! that also misbehaves.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use othello::{Builder, CellBits, Control, Update};

use crate::support::frames::{frame, frames, pcap};
use crate::support::{Daemon, Lab};

pub const HELLO: u8 = 1;
pub const WELCOME: u8 = 2;
pub const SNAPSHOT: u8 = 3;
pub const DELTA: u8 = 4;
pub const ACK: u8 = 5;
pub const REFUSAL: u8 = 8;
pub const STATIC_NAMES: u8 = 20;

pub fn framed(number: u32, kind: u8, payload: &[u8]) -> Vec<u8> {
    with_checksum(
        [&(payload.len() as u32).to_le_bytes()[..], &number.to_le_bytes(), &[kind], payload]
            .concat(),
    )
}

pub fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    bytes
}

pub fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_le_bytes(), text.as_bytes()].concat()
}

/// Returns the payload of a snapshot that comes in one part, and whose only action is `a`.
pub fn snapshot(fields: &str, table: &[u8]) -> Vec<u8> {
    let schema = [vec![0], text(fields), text("a")].concat();
    let head = [b"CONCISE\0", &[1][..], &(schema.len() as u32).to_le_bytes(), &schema].concat();
    [&[1], &with_checksum(head)[..], table].concat()
}

pub struct Peer {
    socket: UnixStream,
    number: u32,
}

impl Peer {
    pub fn connect(lab: &Lab, role: u8) -> Peer {
        Peer::greet(lab, &[b"CONCISE\0", &[1, 0, role][..]].concat())
    }

    pub fn greet(lab: &Lab, hello: &[u8]) -> Peer {
        let mut peer = Peer { socket: UnixStream::connect(lab.path("s.sock")).unwrap(), number: 0 };
        let hello = peer.frame(HELLO, hello);
        let (number, kind, _) = peer.exchange(&hello);
        assert_eq!(kind, WELCOME);
        Peer { number: number.wrapping_add(1), ..peer }
    }

    fn frame(&mut self, kind: u8, payload: &[u8]) -> Vec<u8> {
        let next = self.number.wrapping_add(1);
        framed(std::mem::replace(&mut self.number, next), kind, payload)
    }

    /// Sends bytes, and returns the answer's number, kind and payload.
    fn exchange(&mut self, bytes: &[u8]) -> (u32, u8, Vec<u8>) {
        self.socket.write_all(bytes).unwrap();
        let mut header = [0; 9];
        self.socket.read_exact(&mut header).unwrap();
        let [len, number] =
            [0, 4].map(|at| u32::from_le_bytes(*header[at..].first_chunk().unwrap()));
        let mut rest = vec![0; len as usize + 4];
        self.socket.read_exact(&mut rest).unwrap();
        let payload = &rest[..len as usize];
        assert_eq!([&header, &rest[..]].concat(), framed(number, header[8], payload));
        (number, header[8], payload.into())
    }

    /// Sends a message, and returns the answer's kind and the first byte of its payload.
    pub fn ask(&mut self, kind: u8, payload: &[u8]) -> (u8, u8) {
        let frame = self.frame(kind, payload);
        self.ask_raw(&frame)
    }

    /// Sends a message that has no answer.
    pub fn tell(&mut self, kind: u8, payload: &[u8]) {
        let frame = self.frame(kind, payload);
        self.socket.write_all(&frame).unwrap();
    }

    fn ask_raw(&mut self, bytes: &[u8]) -> (u8, u8) {
        let (_, kind, payload) = self.exchange(bytes);
        (kind, payload[0])
    }
}

/// Returns a running forwarder, the payload of a snapshot with host 1 on port `a`, and two deltas
/// that add hosts 2 and 3 on port `b`.
fn setup(lab: &Lab) -> (Daemon, Vec<u8>, [Vec<u8>; 2]) {
    let mut control = Control::new(Builder::new(), &[CellBits::new(32).unwrap()]);
    let _ = control.set([2, 0, 0, 0, 0, 1], &[Some(0)]).unwrap();
    let snapshot = snapshot("eth_dst", &control.table(0).to_bytes());
    let defined = [[&[1, 0, 0, 0, 1, 0, 0, 0][..], &text("b")].concat(), vec![0; 4]];
    let deltas = [2, 3].map(|host| {
        let Update::Deltas(deltas) = control.set([2, 0, 0, 0, 0, host], &[Some(1)]).unwrap() else {
            panic!("there is room")
        };
        [&[0][..], &defined[usize::from(host) - 2], &[0; 4], &deltas[0].to_bytes()].concat()
    });
    (
        lab.serve("concise forward --control s.sock --state s --port a=null --port b=null"),
        snapshot,
        deltas,
    )
}

/// Stops the forwarder. Returns which of hosts 1 to 3 its last table sends to `a`, and which to
/// `b`.
fn routes(lab: &Lab, forwarder: Daemon) -> [Vec<u8>; 2] {
    forwarder.stop();
    lab.write("in.pcap", pcap(&[1, 2, 3].map(|host| frame(0x0200_0000_0000 + host, 0, 60))));
    lab.run("concise forward --state s --port in=pcap:in=in.pcap --port a=pcap:out=a.pcap --port b=pcap:out=b.pcap");
    ["a.pcap", "b.pcap"].map(|file| frames(&lab.read(file)).iter().map(|frame| frame[5]).collect())
}

#[test]
fn the_specification_is_enough_to_write_a_controller() {
    let lab = Lab::new();
    let (forwarder, snapshot, [first, second]) = setup(&lab);
    let mut peer = Peer::connect(&lab, 1);
    let part = peer.frame(SNAPSHOT, &[&[0], &snapshot[1..50]].concat());
    peer.socket.write_all(&part).unwrap();
    assert_eq!(peer.ask(SNAPSHOT, &[&[1], &snapshot[50..]].concat()), (ACK, 1));
    // A delta that skips a version is refused, and the session continues.
    assert_eq!(peer.ask(DELTA, &second), (REFUSAL, 4));
    assert_eq!(peer.ask(DELTA, &first), (ACK, 2));
    assert_eq!(peer.ask(DELTA, &first), (REFUSAL, 4));
    assert_eq!(peer.ask(DELTA, &second), (ACK, 3));
    assert_eq!(routes(&lab, forwarder), [vec![1], vec![2, 3]]);
}

#[test]
fn a_cut_corrupt_replayed_or_oversized_message_changes_nothing() {
    let lab = Lab::new();
    let (forwarder, snapshot, [first, second]) = setup(&lab);
    let mut peer = Peer::connect(&lab, 1);
    let old_snapshot = peer.frame(SNAPSHOT, &snapshot);
    assert_eq!((peer.ask_raw(&old_snapshot), peer.ask(DELTA, &first)), ((ACK, 1), (ACK, 2)));
    assert_eq!(peer.ask_raw(&old_snapshot), (REFUSAL, 1));
    assert_eq!(Peer::connect(&lab, 1).ask_raw(&old_snapshot), (REFUSAL, 1));
    assert_eq!(Peer::connect(&lab, 0).ask(DELTA, &second), (REFUSAL, 3));
    assert_eq!(Peer::connect(&lab, 1).ask_raw(&[0xff; 9]), (REFUSAL, 1));

    for at in 0..second.len() + 13 {
        for cut in [false, true] {
            let mut peer = Peer::connect(&lab, 1);
            let mut bytes = peer.frame(DELTA, &second);
            bytes[at] ^= 0x04;
            peer.socket.write_all(&bytes[..if cut { at } else { bytes.len() }]).unwrap();
            peer.socket.shutdown(std::net::Shutdown::Write).unwrap();
            // The controller slot is free again once the forwarder has closed its end.
            let _ = peer.socket.read_to_end(&mut Vec::new());
        }
    }
    // These messages are correctly framed, but their payloads are invalid. In `wild`, the last step
    // of the delta names a cell beyond the table.
    let wild = [&second[..], &[1, 1, 0xff, 0xff, 0xff, 0x7f]].concat();
    let redefining = [&first[..12], &second[5..]].concat();
    for (kind, payload) in [
        (DELTA, &wild[..]),
        (DELTA, &redefining),
        (DELTA, &second[..second.len() - 1]),
        (SNAPSHOT, &snapshot[..99]),
    ] {
        assert_eq!(Peer::connect(&lab, 1).ask(kind, payload), (REFUSAL, 1));
    }
    assert_eq!(lab.run_json("concise stats --json --control s.sock")["table"]["version"], 2);
    assert_eq!(routes(&lab, forwarder), [vec![1], vec![2]]);
}
