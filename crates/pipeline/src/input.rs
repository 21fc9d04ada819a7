//! The frames that one receive queue has brought, and that have not left yet.

use model::port::PortId;

use crate::arrival::{Arrival, Arrivals};
use crate::counters::Sizes;
use crate::notes::{MAX_FRAMES, Notes};
use crate::verdict::Verdict;

pub struct Input<F> {
    pub port: PortId,
    pub(crate) sizes: Sizes,
    /// The parked frames, to which the queue appends its next burst.
    pub frames: Vec<F>,
    pub(crate) parked: usize,
    pub(crate) arrivals: Arrivals,
    /// What [`crate::Pipeline::work_ahead`] has found out.
    pub(crate) ahead: Option<Ahead>,
}

#[derive(Clone, Copy)]
pub struct Ahead {
    /// The serial of the FIB by which the frames were named, if they were.
    pub named_by: Option<u64>,
    pub sizes: Sizes,
}

impl<F> Input<F> {
    pub fn new(port: PortId, sizes: Sizes) -> Self {
        let frames = Vec::with_capacity(MAX_FRAMES);
        let arrivals = Arrivals::with_capacity(MAX_FRAMES);
        Input { port, sizes, frames, parked: 0, arrivals, ahead: None }
    }

    /// The frames and their arrivals as a burst has them, if all are from the port `from`.
    #[inline(always)]
    pub(crate) fn as_from(&mut self, from: PortId) -> (&mut [F], &[Arrival]) {
        (&mut self.frames, if from == self.port { &[] } else { &self.arrivals.list })
    }

    /// Follows the egress pass, which has left only the parked frames of a burst with these notes.
    #[inline(always)]
    pub(crate) fn keep_parked(&mut self, notes: &Notes) {
        self.parked = self.frames.len();
        let list = &mut self.arrivals.list;
        if self.parked > 0 {
            let mut verdicts = (0..).map(|at| notes.verdict(at));
            list.retain(|_| verdicts.next() == Some(Verdict::Park));
        }
        list.truncate(self.parked);
    }

    /// Moves the frames that are from `port` to the end of `other`.
    pub(crate) fn move_to(&mut self, other: &mut Input<F>, port: PortId) {
        let list = &mut self.arrivals.list;
        let mut ports = list.iter().map(|arrival| arrival.port);
        other.frames.extend(self.frames.extract_if(.., |_| ports.next() == Some(port)));
        other.arrivals.list.extend(list.extract_if(.., |arrival| arrival.port == port));
    }
}
