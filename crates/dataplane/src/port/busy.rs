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

pub fn is_cause(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::ResourceBusy)
}
