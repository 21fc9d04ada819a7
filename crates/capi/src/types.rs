//! The constants and structures of the C interface. Their comments go into the header.

use std::ffi::{c_char, c_int};

/// Status: the call succeeded.
pub const CONCISE_OK: c_int = 0;
/// Status: an argument is not valid.
pub const CONCISE_INVALID: c_int = -1;
/// Status: a file or a socket could not be opened or read, or a file's contents are not usable.
pub const CONCISE_FAILED: c_int = -2;
/// Status: the library had an internal error. Close the table.
pub const CONCISE_BUG: c_int = -3;

/// A lookup's id or a verdict's reason: the table does not know the name.
pub const CONCISE_UNKNOWN: u32 = 0xffff_ffff;
/// A lookup's id or a verdict's reason: there is no answer yet, because the table's thread lost its
/// CPU in the middle of an update that affects this lookup. Repeat the call.
pub const CONCISE_BUSY: u32 = 0xffff_fffe;

/// A verdict's reason: the frame is to be sent out of the verdict's ports. `concise_reason` gives
/// the name of every reason.
pub const CONCISE_SENT: u32 = 0;
/// A verdict's reason: the frame's action must rewrite the frame, but the frame is not `writable`.
pub const CONCISE_READ_ONLY: u32 = 0xffff_fffd;
/// A verdict's reason: the frame's action must add or remove a VLAN tag. That needs
/// `concise_process`, and to add one it needs 4 bytes of `headroom`. The frame is unchanged.
pub const CONCISE_NO_ROOM: u32 = 0xffff_fffc;

/// Kind of action: drop the frame.
pub const CONCISE_DROP: u32 = 0;
/// Kind of action: send the frame out of each of the action's ports.
pub const CONCISE_PORTS: u32 = 1;
/// Kind of action: send the frame out of every port except the one that it came in on.
pub const CONCISE_FLOOD: u32 = 2;
/// Kind of action: the frame's contents choose one of the action's ports, or the frame must be
/// rewritten. Call `concise_process` to apply such an action.
pub const CONCISE_BY_FRAME: u32 = 3;
/// Kind of action: give the frame to a controller. The library does not do so; the program must.
pub const CONCISE_CONTROLLER: u32 = 4;

/// The settings for `concise_open` and `concise_listen`. Fill the structure with zeros, set `size`,
/// and then set the fields that you need.
#[repr(C)]
pub struct concise_settings {
    /// Must be `sizeof(concise_settings)`. The size lets later releases add fields.
    pub size: usize,
    /// The names of up to 64 ports that actions may use. In a set of ports, bit n stands for
    /// `ports[n]`.
    pub ports: *const *const c_char,
    /// The number of names in `ports`.
    pub port_count: usize,
    /// The action for a frame whose name is not in the table, written as for `concise forward
    /// --unknown`. NULL means "drop".
    pub unknown: *const c_char,
    /// The action for a frame that lacks the fields of the match, written as for `concise forward
    /// --no-name`. NULL means "flood".
    pub no_name: *const c_char,
    /// The path of this end's certificate, in PEM. To listen on TCP, set `tls_cert`, `tls_key` and
    /// `tls_ca`, or set `insecure`.
    pub tls_cert: *const c_char,
    /// The path of the private key for `tls_cert`, in PEM.
    pub tls_key: *const c_char,
    /// The path of the certificate, in PEM, of the authority that must have signed a client's
    /// certificate.
    pub tls_ca: *const c_char,
    /// Whether to listen on TCP without TLS, so that anyone who can connect can change the table.
    pub insecure: bool,
    /// Whether a route may send a frame back out of the port that the frame came in on.
    pub hairpin: bool,
}

/// An Ethernet frame for `concise_classify`.
#[repr(C)]
pub struct concise_frame {
    /// The frame's bytes, from the start of its Ethernet header.
    pub data: *mut u8,
    /// The number of bytes at `data`.
    pub length: usize,
    /// Whether an action with `via` may rewrite the bytes at `data`.
    pub writable: bool,
}

/// An Ethernet frame for `concise_process`, which may move its start and change its length.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct concise_buffer {
    /// The frame's bytes, from the start of its Ethernet header.
    pub data: *mut u8,
    /// The number of bytes at `data`.
    pub length: usize,
    /// The number of spare bytes just before `data`, into which the frame may grow.
    pub headroom: usize,
    /// Whether an action with `via` may rewrite the frame and its headroom.
    pub writable: bool,
}

/// What `concise_classify` or `concise_process` says to do with one frame.
#[repr(C)]
pub struct concise_verdict {
    /// The set of ports to send the frame out of. Bit n stands for `ports[n]` of the settings.
    pub ports: u64,
    /// CONCISE_SENT if `ports` is not empty, or else the reason why the frame is not sent.
    /// `concise_reason` gives the reason's name.
    pub reason: u32,
}

/// An action, as `concise_action_of` describes it.
#[repr(C)]
pub struct concise_action {
    /// The set of ports that the action may use. Bit n stands for `ports[n]` of the settings.
    pub ports: u64,
    /// CONCISE_DROP, CONCISE_PORTS, CONCISE_FLOOD, CONCISE_BY_FRAME or CONCISE_CONTROLLER.
    pub kind: u32,
}

/// The size and version of a table, as `concise_measure` gives them.
#[repr(C)]
pub struct concise_figures {
    /// The number of names that have a route.
    pub names: u64,
    /// The size of the table in bytes.
    pub bytes: u64,
    /// The version of the table, which rises as a controller changes the routes.
    pub version: u64,
}
