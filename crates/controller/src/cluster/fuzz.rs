//! The fuzz target for a cluster's log, and for the state that it holds.

use super::record::{Record, decode_commit, encode_commit};
use crate::attributes::ReadAttributes;
use crate::fleet::SwitchSettings;
use crate::rib::RibWriter;
use crate::store::Memory;

/// Reads `input` as a record and as a commit, and restores a RIB from an accepted commit. Checks
/// that the checkpoint of such a state reads back.
pub fn run(input: &[u8], read_attributes: ReadAttributes) {
    let _ = Record::from_bytes(input).map(|record| record.open(&record.inline));
    let Ok((header, patches)) = decode_commit(input) else { return };
    let mut memory = Memory::default();
    memory.apply(header.clone(), patches);
    decode_commit(&encode_commit(&header, &memory.to_patches())).unwrap();
    let switch = SwitchSettings {
        name: "s".parse().unwrap(),
        addr: "s.sock".parse().ok(),
        width: Default::default(),
    };
    let _ =
        RibWriter::open(&header.fields, None, &[switch], Some(Box::new(memory)), read_attributes);
}
