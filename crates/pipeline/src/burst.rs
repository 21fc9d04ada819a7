//! What a pass works on.

use model::port::PortId;

use crate::fib::contents::Fib;
use crate::notes::Notes;
use crate::port_info::PortInfo;

/// Frames that came in on one port, with their notes and the one FIB that all passes use for them.
pub struct Burst<'a, F> {
    pub fib: &'a Fib,
    pub from: PortId,
    pub frames: &'a mut [F],
    pub notes: &'a mut Notes,
}

impl<'a, F> Burst<'a, F> {
    pub fn in_port(&self) -> &'a PortInfo {
        &self.fib.switch.ports[self.from.index()]
    }
}
