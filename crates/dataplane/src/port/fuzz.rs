//! The fuzz targets for what ports read: their SPECs, captures, and the messages of their peers.

use std::path::Path;

use super::access::Access;
use super::capture::Capture;
use super::linux::LinkInfo;
pub use super::memif::fuzz::run as memif;
use super::spec::{Kind, PortSpec};

/// Reads `input` as a `--port`, and as the kernel's description of an interface. Checks that an
/// accepted SPEC reads back unchanged, because a state folder keeps it as text.
pub fn spec(input: &[u8]) {
    let _ = LinkInfo::parse(input);
    let Ok(PortSpec { kind, .. }) = String::from_utf8_lossy(input).parse() else { return };
    assert_eq!(kind.to_string().parse::<Kind>().unwrap(), kind);
    if let Kind::Memif(socket) = &kind {
        super::memif::fuzz::options(socket);
        // A group's name would be looked up in the system's databases.
        let _ = socket
            .option("group")
            .or(socket.option("owner-gid"))
            .is_none()
            .then(|| Access::of(socket));
    }
}

/// Reads every frame of a capture. Checks that none is longer than it was on the wire.
pub fn capture(path: &Path) {
    let Ok(mut capture) = Capture::open(path) else { return };
    while let Ok(Some(fits)) = capture.next(|frame, origin| frame.len() <= origin.wire_len as usize)
    {
        assert!(fits);
    }
}
