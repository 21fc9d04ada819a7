//! The order of the passes. A pass that the configuration does not need returns at once, so it is
//! skipped for the whole burst.

use std::sync::Arc;

use frame::{BURST, Frame};
use model::port::{PortId, PortSet};
use othello::parts::Probes;
use othello::swap::Reader;

use crate::arrival::Arrival;
use crate::balancer::pass::Balancer;
use crate::burst::Burst;
use crate::counters::{Counters, Sizes, Volume};
use crate::egress::Egress;
use crate::fib::contents::Fib;
use crate::input::{Ahead, Input};
use crate::learning::pass::Sources;
use crate::look_up::{MacLookup, OwnTable};
use crate::names::Names;
use crate::next_hop::survivors::Survivors;
use crate::notes::{Class, MAX_PARKED, Notes};
use crate::outputs::Outputs;
use crate::queues::Queues;
use crate::router::neighbors::NeighborMap;
use crate::tap::pass::Taps;
use crate::verdict::{DropReason, Verdict};
use crate::{
    admit, balancer, count_members, look_up, resolve, rewrite, router, rules, shortcut, tunnel,
    usage, vlan,
};

/// The largest table whose cells are near enough to be read without working ahead.
const CACHED_BYTES: usize = 2 << 20;

/// The passes before the lookup. They run again if the FIB is replaced before the lookup has ended,
/// and for a frame that was parked. So they must do no harm to a frame that has been through them.
#[inline(never)]
fn name<F: Frame>(burst: &mut Burst<F>, names: &mut Names) {
    burst.notes.deferred_vlan = 0;
    if name_if_plain(burst, names) {
        burst.notes.classes[..burst.frames.len()].fill(Class::Plain);
        return rules::pass::admit(burst);
    }
    admit::run(burst);
    if burst.arrivals.is_empty() {
        vlan::ingress::run(burst);
    } else {
        tunnel::ingress::run(burst);
    }
    rules::pass::admit(burst);
    router::admit::run(burst);
    balancer::pass::claim_own(burst);
    names.run(burst);
}

/// Checks the frames as it names them, in one loop. Returns whether all are plain and are admitted.
#[inline(always)]
fn name_if_plain<F: Frame>(burst: &mut Burst<F>, names: &mut Names) -> bool {
    if !admit::is_direct(burst) {
        false
    } else if burst.fib.switch.vlans.is_some() {
        vlan::ingress::defer(burst, names)
    } else if let Some(usual) = router::admit::Usual::on(burst) {
        usual.name(burst, names)
    } else {
        names.of_plain(burst, |_| true)
    }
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
    balancer: Balancer,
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
            balancer: Balancer::new(),
            notes: Notes::new(),
            survivors,
            neighbors,
        }
    }

    /// Classifies at most [`crate::MAX_FRAMES`] frames that came in on the port `from`.
    #[inline]
    pub fn classify<F: Frame>(&mut self, from: PortId, frames: &mut [F]) {
        self.classify_named(from, (frames, &[]), None);
    }

    /// Classifies one frame, and returns its name, if it has one, and its notes.
    pub(crate) fn inspect<F: Frame>(
        &mut self,
        from: PortId,
        frame: (&mut [F], &[Arrival]),
    ) -> (Option<&[u8]>, &Notes) {
        self.classify_named(from, frame, None);
        let name = self.names.packed().map(|(name, _)| name).or_else(|| self.names.uneven().next());
        (name.filter(|_| self.names.count > 0), &self.notes)
    }

    /// `named_by` is the serial of the FIB with which the frames have been named and probed.
    #[inline(always)]
    fn classify_named<F: Frame>(
        &mut self,
        from: PortId,
        (frames, arrivals): (&mut [F], &[Arrival]),
        named_by: Option<u64>,
    ) {
        let notes = &mut *self.notes;
        self.fib.read(|fib| {
            let burst = &mut Burst { fib, from, frames, arrivals, notes };
            let probes = (named_by == Some(fib.serial)).then_some(&*self.probes);
            if probes.is_none() {
                name(burst, &mut self.names);
            }
            look_up::run(burst, &self.names, probes, &mut self.macs);
        });
        let burst = &mut Burst { fib: self.fib.held(), from, frames, arrivals, notes };
        self.sources.run(burst, &self.queues);
        self.balancer.run(burst);
        router::admit::claim_connected(burst);
        rules::pass::run(burst);
        usage::pass::run(burst, &self.queues.usage);
        shortcut::run(burst);
        resolve::run(burst, &mut self.survivors);
        router::pass::run(burst, &mut self.neighbors);
        rewrite::run(burst);
        tunnel::encapsulate::run(burst);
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

/// All the passes of one lcore.
pub struct Pipeline<F, L = OwnTable> {
    pub classifier: Classifier<L>,
    taps: Taps,
    egress: Egress<F>,
    counters: Arc<Counters>,
    lcore: usize,
    /// Room for one frame that was held, or for those of an input that are from one port.
    spare: Option<Box<Input<F>>>,
}

impl<F: Frame, L: MacLookup> Pipeline<F, L> {
    pub fn new(classifier: Classifier<L>, counters: Arc<Counters>, lcore: usize) -> Self {
        let taps = Taps::new(classifier.queues.clone(), counters.clone());
        let spare = Some(Box::new(Input::new(PortId::default(), Sizes::Ordinary)));
        Pipeline { classifier, taps, egress: Egress::new(counters.clone()), counters, lcore, spare }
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
            let sizes = self.receive(input);
            let named_by = input.arrivals.sole_port(input.port).map(|from| self.probe(from, input));
            input.ahead = Some(Ahead { named_by, sizes });
        }
        is_worthwhile
    }

    /// Returns the serial of the FIB by which it has named the frames.
    #[inline(always)]
    fn probe(&mut self, from: PortId, input: &mut Input<F>) -> u64 {
        let Classifier { fib, queues, names, probes, sources, notes, .. } = &mut self.classifier;
        let (frames, arrivals) = input.as_from(from);
        fib.read(|fib| {
            let burst = &mut Burst { fib, from, frames, arrivals, notes };
            name(burst, names);
            look_up::probe(fib, names, probes);
            sources.probe(burst, &queues.learn);
            fib.serial
        })
    }

    /// Counts the new frames of `input`, and takes them out of their tunnels. Returns the sizes
    /// among all its frames.
    #[inline(always)]
    fn receive(&mut self, input: &mut Input<F>) -> Sizes {
        let sizes = input.sizes.among(&input.frames);
        let received = Volume::of(&input.frames[input.parked..], sizes);
        self.counters.ports[input.port.index()].count_received(received);
        let fib = self.classifier.refresh();
        if received.packets > 0 {
            fib.switch.heard_from(input.port);
        }
        if !fib.switch.tunnels.ports.is_empty() || !input.arrivals.list.is_empty() {
            tunnel::decapsulate::run(fib, input, sizes, &self.counters);
        }
        sizes
    }

    /// Sends, punts, drops or parks each frame of `input`. Only the parked frames stay there.
    #[inline]
    pub fn forward(&mut self, input: &mut Input<F>, outputs: &mut impl Outputs<F>) {
        let ahead = input.ahead.take();
        let ahead = ahead.unwrap_or_else(|| Ahead { named_by: None, sizes: self.receive(input) });
        match input.arrivals.sole_port(input.port) {
            Some(from) => self.forward_from(from, input, ahead, outputs),
            None => self.forward_port_by_port(input, ahead, outputs),
        }
    }

    #[inline(never)]
    fn forward_from(
        &mut self,
        from: PortId,
        input: &mut Input<F>,
        Ahead { named_by, sizes }: Ahead,
        outputs: &mut impl Outputs<F>,
    ) {
        self.classifier.classify_named(from, input.as_from(from), named_by);
        let fib = self.classifier.fib.held();
        let notes = &mut *self.classifier.notes;
        while let Some((port, volume)) = notes.tunnelled.pop() {
            self.counters.ports[port.index()].count_sent(volume);
        }
        let (frames, arrivals) = input.as_from(from);
        let burst = &mut Burst { fib, from, frames, arrivals, notes };
        self.taps.run(burst);
        count_members::run(burst, sizes, self.lcore);
        self.egress.run(fib, &mut input.frames, sizes, notes, outputs);
        input.keep_parked(notes);
    }

    /// Forwards an input of which only some frames have come out of one tunnel.
    #[cold]
    fn forward_port_by_port(
        &mut self,
        input: &mut Input<F>,
        ahead: Ahead,
        outputs: &mut impl Outputs<F>,
    ) {
        let mut part = self.spare.take().expect("its last user has put it back");
        part.port = input.port;
        for from in input.arrivals.ports.iter() {
            input.move_to(&mut part, from);
            self.forward_from(from, &mut part, ahead, outputs);
            part.move_to(input, from);
        }
        self.spare = Some(part);
        input.parked = input.frames.len().min(MAX_PARKED);
        self.counters.count_drops(DropReason::ParkFull, input.frames.len() - input.parked);
        input.frames.truncate(input.parked);
        input.arrivals.list.truncate(input.parked);
        input.arrivals.recount(input.port);
    }

    /// Forwards a frame that was held. It has been counted as received. `frames` holds that one frame.
    pub fn replay(&mut self, frames: &mut Vec<F>, from: PortId, outputs: &mut impl Outputs<F>) {
        let mut input = self.spare.take().expect("its last user has put it back");
        input.port = from;
        input.frames.append(frames);
        self.forward_from(
            from,
            &mut input,
            Ahead { named_by: None, sizes: Sizes::Ordinary },
            outputs,
        );
        self.counters.count_drops(DropReason::ParkFull, input.frames.len());
        input.frames.clear();
        self.spare = Some(input);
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
        notes.floods_tunnels = !(to & fib.switch.tunnels.ports).is_empty();
        notes.set_verdict(0, Verdict::Send(to));
        self.egress.run(fib, frames, Sizes::Ordinary, notes, outputs);
    }
}
