//! The constants and structures of the C interface. Their comments go into the header.

use std::ffi::{c_char, c_int};

/// What a function returns: done.
pub const CONCISE_OK: c_int = 0;
/// An argument is wrong.
pub const CONCISE_INVALID: c_int = -1;
/// A file or a socket is.
pub const CONCISE_FAILED: c_int = -2;
/// The library is. Close the table.
pub const CONCISE_BUG: c_int = -3;

/// In place of an action's id, or as a reason: the table does not know the name.
pub const CONCISE_UNKNOWN: u32 = 0xffff_ffff;
/// The same: the table's thread lost its CPU in the middle of an update near the name. Ask again.
pub const CONCISE_BUSY: u32 = 0xffff_fffe;

/// The reason of a frame that is to be sent. `concise_reason` names the others.
pub const CONCISE_SENT: u32 = 0;
/// The frame's action would rewrite it, and it is not `writable`.
pub const CONCISE_READ_ONLY: u32 = 0xffff_fffd;

/// A kind of action: nowhere.
pub const CONCISE_DROP: u32 = 0;
/// Out of each of its ports.
pub const CONCISE_PORTS: u32 = 1;
/// Out of every port but the one that the frame came in on.
pub const CONCISE_FLOOD: u32 = 2;
/// Out of one of its ports, or rewritten: it takes `concise_classify` to say how.
pub const CONCISE_BY_FRAME: u32 = 3;
/// To a controller, which is the program's own business.
pub const CONCISE_CONTROLLER: u32 = 4;

/// Zero it, set `size`, and fill in what you need.
#[repr(C)]
pub struct concise_settings {
    /// `sizeof(concise_settings)`, so that later releases can add to it.
    pub size: usize,
    /// Up to 64 names that actions may use. Bit n of a set of ports is the one at n.
    pub ports: *const *const c_char,
    pub port_count: usize,
    /// Actions, as `concise forward` takes them: by default "drop" and "flood".
    pub unknown: *const c_char,
    pub no_name: *const c_char,
    /// Files in PEM, for listening on TCP.
    pub tls_cert: *const c_char,
    pub tls_key: *const c_char,
    pub tls_ca: *const c_char,
    /// Listen on TCP without those.
    pub insecure: bool,
    /// Let a route send a frame back out of the port that it came in on.
    pub hairpin: bool,
}

#[repr(C)]
pub struct concise_frame {
    pub data: *mut u8,
    pub length: usize,
    /// Whether an action with `via` may rewrite it.
    pub writable: bool,
}

#[repr(C)]
pub struct concise_verdict {
    /// The ports to send the frame to.
    pub ports: u64,
    /// If there are none, why.
    pub reason: u32,
}

#[repr(C)]
pub struct concise_action {
    /// Those of the settings' ports that it may use.
    pub ports: u64,
    pub kind: u32,
}

#[repr(C)]
pub struct concise_figures {
    pub names: u64,
    pub bytes: u64,
    pub version: u64,
}
