//! The order of the passes. A pass that the configuration does not need returns at once, so it is
//! skipped for the whole burst.

use std::sync::Arc;

use frame::Frame;
use model::port::{PortId, PortSet};
use othello::swap::Reader;

use crate::burst::Burst;
use crate::counters::{Counters, Sizes, Volume};
use crate::egress::Egress;
use crate::fib::contents::Fib;
use crate::look_up::{LookUp, MacLookup, OwnTable};
use crate::notes::{MAX_FRAMES, Notes};
use crate::outputs::Outputs;
use crate::queues::Queues;
use crate::tap::pass::Taps;
use crate::verdict::Verdict;
use crate::{admit, learning, resolve, rewrite, rules, usage, vlan};

/// The passes that give each frame its verdict and its headers. A program that moves its own
/// frames, as one on the C library does, needs no others.
pub struct Classifier<L = OwnTable> {
    fib: Reader<Fib>,
    queues: Arc<Queues>,
    look_up: LookUp<L>,
    notes: Box<Notes>,
}

impl<L: MacLookup> Classifier<L> {
    pub fn new(fib: Reader<Fib>, queues: Arc<Queues>, macs: L) -> Self {
        Classifier { fib, queues, look_up: LookUp::new(macs), notes: Notes::new() }
    }

    /// Classifies at most [`MAX_FRAMES`] frames that came in on the port `from`.
    #[inline]
    pub fn classify<F: Frame>(&mut self, from: PortId, frames: &mut [F]) {
        let notes = &mut *self.notes;
        // These passes run again if the FIB is replaced meanwhile, and for a frame that was parked.
        // So they must do no harm to a frame that has been through them before.
        self.fib.read(|fib| {
            let burst = &mut Burst { fib, from, frames, notes };
            admit::run(burst);
            vlan::ingress::run(burst);
            rules::pass::admit(burst);
            self.look_up.run(burst);
        });
        let burst = &mut Burst { fib: self.fib.held(), from, frames, notes };
        learning::pass::run(burst, &self.queues.learn, &self.queues.usage);
        rules::pass::run(burst);
        usage::pass::run(burst, &self.queues.usage);
        resolve::run(burst);
        rewrite::run(burst);
    }

    /// The verdict on the frame that had the position `at` in the last call of `classify`.
    #[inline]
    pub fn verdict(&self, at: usize) -> Verdict {
        self.notes.verdict(at)
    }

    pub fn reader(&mut self) -> &mut Reader<Fib> {
        &mut self.fib
    }

    /// Returns the latest FIB. Like `classify`, this releases a FIB that has been replaced.
    pub fn refresh(&mut self) -> &Fib {
        self.fib.read(|_| ());
        self.fib.held()
    }
}

/// The frames of one receive queue.
pub struct Input<F> {
    pub port: PortId,
    sizes: Sizes,
    /// The parked frames, to which the queue appends its next burst.
    pub frames: Vec<F>,
    parked: usize,
}

impl<F> Input<F> {
    pub fn new(port: PortId, sizes: Sizes) -> Self {
        Input { port, sizes, frames: Vec::with_capacity(MAX_FRAMES), parked: 0 }
    }
}

/// All the passes of one lcore.
pub struct Pipeline<F, L = OwnTable> {
    pub classifier: Classifier<L>,
    taps: Taps,
    egress: Egress<F>,
    counters: Arc<Counters>,
}

impl<F: Frame, L: MacLookup> Pipeline<F, L> {
    pub fn new(classifier: Classifier<L>, counters: Arc<Counters>) -> Self {
        let taps = Taps::new(classifier.queues.clone(), counters.clone());
        Pipeline { classifier, taps, egress: Egress::new(counters.clone()), counters }
    }

    /// Sends, punts, drops or parks each frame of `input`. Only the parked frames stay there.
    #[inline]
    pub fn forward(&mut self, input: &mut Input<F>, outputs: &mut impl Outputs<F>) {
        let from = input.port;
        let sizes = input.sizes.among(&input.frames);
        let received = Volume::of(&input.frames[input.parked..], sizes);
        self.counters.ports[from.index()].count_received(received);
        self.classifier.fib.held().switch.heard_from(from);

        self.classifier.classify(from, &mut input.frames);
        let fib = self.classifier.fib.held();
        let notes = &mut *self.classifier.notes;
        self.taps.run(&Burst { fib, from, frames: &mut input.frames, notes });
        self.egress.run(fib, &mut input.frames, sizes, notes, outputs);
        input.parked = input.frames.len();
    }

    /// Sends a frame that the controller has made. `frames` holds that one frame.
    pub fn inject(&mut self, frames: &mut Vec<F>, to: PortSet, outputs: &mut impl Outputs<F>) {
        self.classifier.refresh();
        let fib = self.classifier.fib.held();
        let notes = &mut *self.classifier.notes;
        notes.vlans[0] = vlan::ingress::of_injected(&fib.switch, frames[0].bytes());
        notes.outputs[0] = (to & notes.vlans[0].members.all) - fib.closed;
        if notes.outputs[0].is_empty() {
            return frames.clear();
        }
        self.egress.run(fib, frames, Sizes::Ordinary, notes, outputs);
    }
}
