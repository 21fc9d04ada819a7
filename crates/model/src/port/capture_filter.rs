//! The choice of frames to capture, which a client makes and the lcores apply.

use super::set::PortSet;

/// Which frames a capture copies, and how many bytes of each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CaptureFilter {
    pub from: PortSet,
    pub only_dropped: bool,
    pub snap_len: u16,
}
