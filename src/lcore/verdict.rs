use crate::table::PortSet;

/// Why a frame left by no port. It is as wide as a set of ports, so that a verdict is two plain words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub enum Reason {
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
}

impl Reason {
    /// The counters' names, in the order above.
    pub const NAMES: [&str; 10] = [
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
    ];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// Out of each of these, of which there is at least one.
    Send(PortSet),
    Drop(Reason),
    /// It cannot be decided yet. Put it first in the next burst.
    Park,
}
