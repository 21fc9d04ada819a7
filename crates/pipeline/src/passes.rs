//! The order of the passes. A pass that the configuration does not need returns at once, so it is
//! skipped for the whole burst.

use std::sync::Arc;

use frame::{BURST, Frame};
use model::port::{PortId, PortSet};
use othello::parts::Probes;
use othello::swap::Reader;

use crate::burst::Burst;
use crate::counters::{Counters, Sizes, Volume};
use crate::egress::Egress;
use crate::fib::contents::Fib;
use crate::learning::pass::Sources;
use crate::look_up::{MacLookup, OwnTable};
use crate::names::Names;
use crate::next_hop::survivors::Survivors;
use crate::notes::{Class, MAX_FRAMES, Notes};
use crate::outputs::Outputs;
use crate::queues::Queues;
use crate::router::neighbors::NeighborMap;
use crate::tap::pass::Taps;
use crate::verdict::{DropReason, Verdict};
use crate::{
    admit, count_members, look_up, resolve, rewrite, router, rules, shortcut, usage, vlan,
};

/// The largest table whose cells are near enough to be read without working ahead.
const CACHED_BYTES: usize = 2 << 20;

/// The passes before the lookup. They run again if the FIB is replaced before the lookup has ended,
/// and for a frame that was parked. So they must do no harm to a frame that has been through them.
#[inline(never)]
fn name<F: Frame>(burst: &mut Burst<F>, names: &mut Names) {
    if admit::takes_all_plain(burst) {
        let are_named = match router::admit::Usual::on(burst) {
            Some(usual) => usual.name(burst, names),
            None => names.of_plain(burst, |_| true),
        };
        if are_named {
            burst.notes.classes[..burst.frames.len()].fill(Class::Plain);
            return rules::pass::admit(burst);
        }
    }
    admit::run(burst);
    vlan::ingress::run(burst);
    rules::pass::admit(burst);
    router::admit::run(burst);
    names.run(burst);
}

/// The passes that give each frame its verdict and its headers. A program that moves its own
/// frames, as one on the C library does, needs no others.
pub struct Classifier<L = OwnTable> {
    fib: Reader<Fib>,
    queues: Arc<Queues>,
    macs: L,
    names: Names,
    probes: Box<Probes>,
    sources: Box<Sources>,
    notes: Box<Notes>,
    survivors: Survivors,
    neighbors: Reader<NeighborMap>,
}

impl<L: MacLookup> Classifier<L> {
    pub fn new(fib: Reader<Fib>, queues: Arc<Queues>, macs: L) -> Self {
        let survivors = Survivors::new();
        let neighbors = fib.held().switch.neighbors.reader();
        Classifier {
            fib,
            queues,
            macs,
            names: Names::new(),
            probes: Box::default(),
            sources: Sources::new(),
            notes: Notes::new(),
            survivors,
            neighbors,
        }
    }

    /// Classifies at most [`MAX_FRAMES`] frames that came in on the port `from`.
    #[inline]
    pub fn classify<F: Frame>(&mut self, from: PortId, frames: &mut [F]) {
        self.classify_named(from, frames, None);
    }

    /// `named_by` is the serial of the FIB with which the frames have been named and probed.
    #[inline(always)]
    fn classify_named<F: Frame>(&mut self, from: PortId, frames: &mut [F], named_by: Option<u64>) {
        let notes = &mut *self.notes;
        self.fib.read(|fib| {
            let burst = &mut Burst { fib, from, frames, notes };
            let probes = (named_by == Some(fib.serial)).then_some(&*self.probes);
            if probes.is_none() {
                name(burst, &mut self.names);
            }
            look_up::run(burst, &self.names, probes, &mut self.macs);
        });
        let burst = &mut Burst { fib: self.fib.held(), from, frames, notes };
        self.sources.run(burst, &self.queues);
        router::admit::claim_connected(burst);
        rules::pass::run(burst);
        usage::pass::run(burst, &self.queues.usage);
        shortcut::run(burst);
        resolve::run(burst, &mut self.survivors);
        router::pass::run(burst, &mut self.neighbors);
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
    /// What [`Pipeline::work_ahead`] has found out.
    ahead: Option<Ahead>,
}

#[derive(Clone, Copy)]
struct Ahead {
    /// The serial of the FIB by which the frames were named.
    fib: u64,
    sizes: Sizes,
}

impl<F> Input<F> {
    pub fn new(port: PortId, sizes: Sizes) -> Self {
        Input { port, sizes, frames: Vec::with_capacity(MAX_FRAMES), parked: 0, ahead: None }
    }
}

/// All the passes of one lcore.
pub struct Pipeline<F, L = OwnTable> {
    pub classifier: Classifier<L>,
    taps: Taps,
    egress: Egress<F>,
    counters: Arc<Counters>,
    lcore: usize,
}

impl<F: Frame, L: MacLookup> Pipeline<F, L> {
    pub fn new(classifier: Classifier<L>, counters: Arc<Counters>, lcore: usize) -> Self {
        let taps = Taps::new(classifier.queues.clone(), counters.clone());
        Pipeline { classifier, taps, egress: Egress::new(counters.clone()), counters, lcore }
    }

    /// Starts loading the cells of a full burst, if the table is too large for the cache. Returns
    /// whether it has. The caller may then receive more frames while the cells load, but must
    /// give `input` to [`Self::forward`] unchanged, before it uses the pipeline for anything else.
    #[inline(always)]
    pub fn work_ahead(&mut self, input: &mut Input<F>) -> bool {
        let is_worthwhile = L::IS_OWN
            && input.parked == 0
            && input.frames.len() == BURST
            && self.classifier.fib.held().table.size() > CACHED_BYTES;
        if is_worthwhile {
            let sizes = self.count_received(input);
            let Classifier { fib, queues, names, probes, sources, notes, .. } =
                &mut self.classifier;
            input.ahead = fib.read(|fib| {
                let burst = &mut Burst { fib, from: input.port, frames: &mut input.frames, notes };
                name(burst, names);
                look_up::probe(fib, names, probes);
                sources.probe(burst, &queues.learn);
                Some(Ahead { fib: fib.serial, sizes })
            });
        }
        is_worthwhile
    }

    /// Counts the new frames of `input`, and returns the sizes among all its frames.
    #[inline(always)]
    fn count_received(&self, input: &Input<F>) -> Sizes {
        let sizes = input.sizes.among(&input.frames);
        let received = Volume::of(&input.frames[input.parked..], sizes);
        self.counters.ports[input.port.index()].count_received(received);
        if received.packets > 0 {
            self.classifier.fib.held().switch.heard_from(input.port);
        }
        sizes
    }

    /// Sends, punts, drops or parks each frame of `input`. Only the parked frames stay there.
    #[inline]
    pub fn forward(&mut self, input: &mut Input<F>, outputs: &mut impl Outputs<F>) {
        let from = input.port;
        let ahead = input.ahead.take();
        let sizes = ahead.map_or_else(|| self.count_received(input), |ahead| ahead.sizes);
        self.classifier.classify_named(from, &mut input.frames, ahead.map(|ahead| ahead.fib));
        let fib = self.classifier.fib.held();
        let notes = &mut *self.classifier.notes;
        let burst = &Burst { fib, from, frames: &mut input.frames, notes };
        self.taps.run(burst);
        count_members::run(burst, sizes, self.lcore);
        self.egress.run(fib, &mut input.frames, sizes, notes, outputs);
        input.parked = input.frames.len();
    }

    /// Forwards a frame that was held. It has been counted as received. `frames` holds that one frame.
    pub fn replay(&mut self, frames: &mut Vec<F>, from: PortId, outputs: &mut impl Outputs<F>) {
        let mut input = Input {
            port: from,
            sizes: Sizes::Ordinary,
            frames: std::mem::take(frames),
            parked: 1,
            ahead: None,
        };
        self.forward(&mut input, outputs);
        self.counters.count_drops(DropReason::ParkFull, input.frames.len());
        *frames = input.frames;
        frames.clear();
    }

    /// Sends a frame that the controller or the router has made. `frames` holds that one frame.
    pub fn inject(&mut self, frames: &mut Vec<F>, to: PortSet, outputs: &mut impl Outputs<F>) {
        self.classifier.refresh();
        let fib = self.classifier.fib.held();
        let notes = &mut *self.classifier.notes;
        notes.vlans[0] = vlan::ingress::of_injected(&fib.switch, frames[0].bytes());
        let to = (to & notes.vlans[0].members.all) - fib.closed;
        if to.is_empty() {
            return frames.clear();
        }
        notes.are_any_too_big = false;
        notes.set_verdict(0, Verdict::Send(to));
        self.egress.run(fib, frames, Sizes::Ordinary, notes, outputs);
    }
}
