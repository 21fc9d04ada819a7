//! The messages that each release has been recorded to send.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use bytes::{Buf, Bytes};

use super::Message;

#[test]
fn each_recorded_message_is_read_whole_and_is_written_the_same() {
    let releases = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/released");
    let folders = fs::read_dir(releases).unwrap().map(|own| own.unwrap().path().join("jobs/tapes"));
    let mut kinds = BTreeSet::new();
    for tape in folders.flat_map(fs::read_dir).flatten() {
        let mut tape = Bytes::from(fs::read(tape.unwrap().path()).unwrap());
        while !tape.is_empty() {
            let len = tape.get_u32_le() as usize;
            let _number = tape.get_u32_le();
            let kind = tape.get_u8();
            let payload = tape.split_to(len);
            let _checksum = tape.get_u32_le();

            // A later release may add fields at the end.
            let mut written = Vec::new();
            assert_eq!(Message::decode(kind, payload.clone()).unwrap().encode(&mut written), kind);
            assert!(written.starts_with(&payload), "a message of kind {kind}");
            kinds.insert(kind);
        }
    }
    assert!((14..=21).all(|kind| kinds.contains(&kind)), "{kinds:?}");
}
