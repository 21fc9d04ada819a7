use crate::port::PortSet;

/// Why a frame left by no port. It is as wide as a set of ports, so that a verdict is two plain words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub enum DropReason {
    /// Its name is unknown, and `--unknown` is `drop`.
    Unknown,
    /// Its action, or that of `--no-name`, is `drop`.
    Action,
    /// Its only way out is the way it came.
    SamePort,
    Reserved,
    Malformed,
    TooBig,
    TxFull,
    /// `via` counted its TTL or hop limit down to zero.
    Ttl,
    /// Every link of its group is down.
    LinkDown,
    /// It had to wait for the writer, and too many already did.
    ParkFull,
    /// It went to the controller instead.
    Controller,
    /// It was for the controller, but too many were, or none listens.
    ControllerFull,
}

impl DropReason {
    /// The counters' names, in the order above.
    pub const NAMES: [&str; 12] = [
        "unknown",
        "action",
        "same_port",
        "reserved",
        "malformed",
        "too_big",
        "tx_full",
        "ttl",
        "link_down",
        "park_full",
        "controller",
        "controller_full",
    ];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// Out of each of these, of which there is at least one.
    Send(PortSet),
    Drop(DropReason),
    /// To the controller, because its name is `Unknown` or by its `Action`.
    Punt(DropReason),
    /// It cannot be decided yet. Put it first in the next burst.
    Park,
}
