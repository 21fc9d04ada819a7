//! What the egress pass needs from the ports and their buffers.

use frame::{BURST, Tso};
use model::port::PortSet;

/// Whether a form of a frame stands for that frame in the counters of drops.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// The frame counts as dropped if no port takes this form.
    Main,
    /// The frame also leaves in another form, which counts for it.
    Extra,
}

pub trait Outputs<F> {
    /// Sends each of at most one burst of frames to the port whose index `ports` has for it. No
    /// frame may be staged.
    fn scatter(&mut self, frames: &mut Vec<F>, ports: &[u8; BURST]);

    /// Sends a frame to each of `ports` by the next `send`.
    fn stage(&mut self, frame: F, ports: PortSet, role: Role);

    /// Frees a frame by the next `send`.
    fn discard(&mut self, frame: F);

    fn send(&mut self);

    /// The ports that take a large TCP frame whole.
    fn take_large(&self) -> PortSet;

    /// A copy of a frame of any size, unless the buffers have run out.
    fn copy(&self, frame: &F) -> Option<F>;

    /// A new frame of `len` bytes, which `write` fills in, unless there is no buffer for it.
    fn make(&self, len: usize, write: impl FnOnce(&mut [u8])) -> Option<F>;

    /// Segment `index` of a large frame, unless the buffers have run out.
    fn segment(&self, frame: &F, tso: Tso, index: usize) -> Option<F>;
}
