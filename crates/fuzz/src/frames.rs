//! The fuzz target for frames: name extraction, tagging, rewriting and segmentation.

use std::sync::LazyLock;

use frame::offload::Offload;
use frame::{HEADER, HashSeed, Mac, tag};
use model::name::{MAX_FIXED, Match};

/// Every match that has a specialised name extractor, and enough others to cover every field.
static MATCHES: LazyLock<Vec<Match>> = LazyLock::new(|| {
    let all = "eth_dst vlan,eth_dst ip_dst flow openflow mpls_label vni teid ndn bytes:40:9 ip_ecn";
    all.split(' ').map(|fields| fields.parse().unwrap()).collect()
});

/// Reads `input` as the kernel's offload header followed by a frame. Checks that each extracted
/// name has all its fields, that routing keeps the flow hash or leaves the frame unchanged, and
/// that a large frame has the same number of segments whether or not it is first kept whole.
pub fn run(input: &[u8]) {
    let Some((header, frame)) = input.split_first_chunk() else { return };
    let mut name = vec![0; MAX_FIXED + frame.len()];
    for fields in &*MATCHES {
        if let Ok(len) = fields.extractor().extract(frame, "in".into(), &mut name) {
            assert_eq!(fields.values(&name[..len]).count(), fields.fields().len());
            fields.print(&name[..len]);
        }
    }
    assert!(frame::mtu_needed(frame) <= frame.len().saturating_sub(HEADER));

    let mut tagged = frame.to_vec();
    if frame.len() >= HEADER && tag::id(frame).is_none() {
        tag::set(&mut tagged, 7).unwrap();
        assert_eq!(tag::id(&tagged), Some(7));
        tag::remove(&mut tagged).unwrap();
        assert_eq!(tagged, frame);
    }

    let mut routed = frame.to_vec();
    let flow =
        |frame: &[u8]| frame::flow_hash(&[&[0; 12], &frame[12..]].concat(), HashSeed::new(1));
    if let Ok(lifetime) = frame::Lifetime::of(frame) {
        frame::route(&mut routed, Mac([4; 6]).into(), &Mac([2; 6]), lifetime);
        assert_eq!(flow(&routed), flow(frame));
    }

    // A fragment of IPv6 gains a header.
    let (parsed, mut buffer) = (Offload::parse(header), vec![0; frame.len() + 8]);
    let mut segments = |offload: Offload| {
        let is_last = |&index: &_| !offload.segment(frame, index, |len| &mut buffer[..len]);
        1 + (0..=frame.len()).find(is_last).expect("segmentation ends")
    };
    let of_guest = Offload::of_large(frame, u16::from_ne_bytes([header[4], header[5]]).into(), 1);
    for offload in [parsed, of_guest] {
        let count = segments(offload);
        if let Some(tso) = offload.tso(frame) {
            assert_eq!([tso.segments(frame.len()), segments(tso.into())], [count; 2]);
        }
    }
}
