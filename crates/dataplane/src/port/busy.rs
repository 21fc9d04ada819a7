//! The error for a device that its last user may be about to release.

use std::io::{self, ErrorKind};
use std::time::Duration;

/// How long a device may stay busy after its port was closed. The kernel releases the queues of
/// AF_XDP late. The vhost thread of DPDK 22.11 polls the descriptor of a closed port for up to two
/// seconds, and so holds any other device that gets that descriptor.
pub const RELEASE_TIME: Duration = Duration::from_millis(2100);

pub fn error(text: String) -> anyhow::Error {
    io::Error::new(ErrorKind::ResourceBusy, text).into()
}

/// Whether `error` is that of a busy device, which may yet be released after the time `waited`.
pub fn is_worth_waiting(error: &anyhow::Error, waited: Duration) -> bool {
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    kind == Some(ErrorKind::ResourceBusy) && waited < RELEASE_TIME
}
