//! The classifier, which gives each frame of a burst its verdict. It knows nothing of DPDK.
//!
//! A burst is processed in three passes: extract the names, look them up in one batch, and apply
//! the actions. A frame that is not *plain* (see [`is_plain`]), or whose action is more than a set
//! of ports, goes through [`SlowPath`]. A *parked* frame has no verdict yet, and is classified
//! again with the next burst.

use arrayvec::ArrayVec;
use othello::Answer;
use othello::swap::Reader;

use super::slow_path::{Precheck, SlowPath};
use super::verdict::{DropReason, Verdict};
use crate::fib::Fib;
use frame::Frame;
use model::name::{ExtractError, Field, MAX_FIXED, NameExtractor};
use model::port::{PortId, PortSet};

/// The most frames that one call classifies: the parked frames, followed by a new burst.
pub const MAX_FRAMES: usize = 1024;

/// The size of the buffer for a burst's names. Frames whose names might not fit are parked.
const NAME_BYTES: usize = 256 << 10;

/// Looks up the destination MACs of a burst. A forwarder uses [`OwnTable`]. The trait lets a
/// benchmark run another kind of table in the same loop.
pub trait MacLookup {
    fn look_up(&mut self, fib: &Fib, macs: &[[u8; 6]], answers: &mut [Answer]);
}

/// Looks MACs up in the FIB's own table.
#[derive(Clone, Copy)]
pub struct OwnTable;

impl MacLookup for OwnTable {
    #[inline(always)]
    fn look_up(&mut self, fib: &Fib, macs: &[[u8; 6]], answers: &mut [Answer]) {
        fib.table.get_batch(macs, answers);
    }
}

/// One thread's classifier, with its own reader of the FIB and its own buffers.
pub struct Classifier<L = OwnTable> {
    fib: Reader<Fib>,
    lookups: Lookups,
    macs: L,
}

/// A burst's names, their answers, and the precheck of each frame.
struct Lookups {
    precheck: Box<[Precheck; MAX_FRAMES]>,
    names: Box<[u8; NAME_BYTES]>,
    /// The offset in `names` at which each name ends.
    ends: Box<[u32; MAX_FRAMES]>,
    answers: Box<[Answer; MAX_FRAMES]>,
    /// How many names were looked up.
    count: usize,
    /// Whether every frame has an answer, so that answer `n` belongs to frame `n`.
    aligned: bool,
    /// If the answers are aligned, the positions of the frames that are not plain.
    unusual: ArrayVec<u16, MAX_FRAMES>,
}

impl Classifier {
    pub fn new(fib: Reader<Fib>) -> Self {
        Self::with_lookup(fib, OwnTable)
    }
}

impl<L: MacLookup> Classifier<L> {
    pub fn with_lookup(fib: Reader<Fib>, macs: L) -> Self {
        let lookups = Lookups {
            precheck: Box::new([Precheck::LookUp; MAX_FRAMES]),
            names: vec![0; NAME_BYTES].try_into().expect("it has that length"),
            ends: Box::new([0; MAX_FRAMES]),
            answers: Box::new([Answer::UNKNOWN; MAX_FRAMES]),
            count: 0,
            aligned: true,
            unusual: ArrayVec::new(),
        };
        Classifier { fib, lookups, macs }
    }

    pub fn reader(&mut self) -> &mut Reader<Fib> {
        &mut self.fib
    }

    /// Returns the latest FIB. Like `classify`, this releases a FIB that has been replaced.
    pub fn refresh(&mut self) -> &Fib {
        self.fib.read(|_| ());
        self.fib.held()
    }

    /// Writes a verdict for each of `frames`, which arrived on port `from`. A frame whose action
    /// has `via` is rewritten in place.
    #[inline]
    pub fn classify<F: Frame>(&mut self, from: PortId, frames: &mut [F], verdicts: &mut [Verdict]) {
        let Classifier { fib, lookups, macs } = self;
        fib.read(|fib| match fib.fields.fields() {
            [Field::EthDst] => lookups.by_mac(SlowPath::new(fib, from), frames, macs),
            _ => lookups.by_fields(SlowPath::new(fib, from), frames),
        });

        let slow_path = SlowPath::new(fib.held(), from);
        let rules = slow_path.fib.rules.as_ref().map(|rules| rules.of(from));
        // A frame that is left with no ports takes the slow path, which consults the rules.
        let unless = |is_overruled, ports| if is_overruled { PortSet::default() } else { ports };
        match (&slow_path.switch.vlans, rules) {
            (None, None) => lookups.decide(slow_path, frames, verdicts, |_, ports| ports),
            (Some(vlans), None) => lookups.decide(slow_path, frames, verdicts, |frame, ports| {
                ports & vlans.of(frame.bytes()).all
            }),
            (None, Some(rules)) => lookups.decide(slow_path, frames, verdicts, |frame, ports| {
                unless(rules.may_overrule(frame.bytes()), ports)
            }),
            (Some(vlans), Some(rules)) => {
                lookups.decide(slow_path, frames, verdicts, |frame, ports| {
                    unless(rules.may_overrule(frame.bytes()), ports & vlans.of(frame.bytes()).all)
                })
            }
        }
    }
}

impl Lookups {
    /// Turns the answers into verdicts. `confine` keeps those of some ports that a frame may leave
    /// by.
    #[inline(always)]
    fn decide<F: Frame>(
        &self,
        slow_path: SlowPath,
        frames: &mut [F],
        verdicts: &mut [Verdict],
        confine: impl Fn(&F, PortSet) -> PortSet,
    ) {
        let (switch, from, down) = (slow_path.switch, slow_path.from, slow_path.fib.down());
        let answers = &self.answers[..self.count];
        let excluded = if switch.hairpin { down } else { down | from.into() };
        let plain =
            |frame: &mut F, answer| match confine(frame, slow_path.fib.ports(answer) - excluded) {
                ports if ports.is_empty() => slow_path.after_lookup(frame, answer),
                ports => Verdict::Send(ports),
            };
        if self.aligned {
            // Each run of plain frames ends at an unusual frame, or at the end of the burst.
            let mut start = 0;
            for end in self.unusual.iter().map(|&at| usize::from(at)).chain([frames.len()]) {
                let run = frames[start..end].iter_mut().zip(&answers[start..end]);
                for ((frame, &answer), verdict) in run.zip(&mut verdicts[start..end]) {
                    *verdict = plain(frame, answer);
                }
                if let Some(frame) = frames.get_mut(end) {
                    verdicts[end] = match slow_path.precheck(frame) {
                        Precheck::LookUp => slow_path.after_lookup(frame, answers[end]),
                        precheck => slow_path.without_lookup(frame, precheck),
                    };
                }
                start = end + 1;
            }
            return;
        }
        let mut answers = answers.iter();
        for ((frame, verdict), &precheck) in frames.iter_mut().zip(verdicts).zip(&*self.precheck) {
            let was_looked_up = matches!(precheck, Precheck::Plain | Precheck::LookUp);
            *verdict = match was_looked_up.then(|| answers.next()).flatten() {
                Some(&answer) if precheck == Precheck::Plain => plain(frame, answer),
                Some(&answer) => slow_path.after_lookup(frame, answer),
                None => slow_path.without_lookup(frame, precheck),
            };
        }
    }

    /// Looks up a burst whose match is just `eth_dst`. A frame that is not plain is looked up too,
    /// which keeps the answers aligned, and the slow path later decides whether its answer counts.
    #[inline(always)]
    fn by_mac<F: Frame>(&mut self, slow_path: SlowPath, frames: &[F], macs: &mut impl MacLookup) {
        let names = &mut self.names.as_chunks_mut::<6>().0[..frames.len()];
        let always_fits = slow_path.switch.always_fits;
        self.unusual.clear();
        for (at, (frame, name)) in frames.iter().zip(&mut *names).enumerate() {
            match frame.bytes().first_chunk() {
                Some(dst) if is_plain(frame, always_fits) => *name = *dst,
                dst => {
                    *name = dst.copied().unwrap_or_default();
                    self.unusual.push(at as u16);
                }
            }
        }
        macs.look_up(slow_path.fib, names, &mut self.answers[..frames.len()]);
        (self.count, self.aligned) = (frames.len(), true);
    }

    fn by_fields<F: Frame>(&mut self, slow_path: SlowPath, frames: &[F]) {
        // Each arm inlines its own copy of the loop, so the extractor is chosen once for a burst,
        // not once for each frame.
        match slow_path.fib.fields.extractor() {
            extractor @ NameExtractor::Flow => self.by_extractor(extractor, slow_path, frames),
            extractor @ NameExtractor::VlanMac => self.by_extractor(extractor, slow_path, frames),
            extractor @ NameExtractor::Ip => self.by_extractor(extractor, slow_path, frames),
            extractor => self.by_extractor(extractor, slow_path, frames),
        }
    }

    #[inline(always)]
    fn by_extractor<F: Frame>(
        &mut self,
        extractor: NameExtractor,
        slow_path: SlowPath,
        frames: &[F],
    ) {
        let in_port = slow_path.switch.ports[slow_path.from.index()].name.as_str();
        let always_fits = slow_path.switch.always_fits;
        let (names, ends) = (&mut *self.names, &mut *self.ends);
        let (mut count, mut end, mut plain) = (0, 0, true);
        // The bitwise AND and OR of the names' lengths are equal only if all the lengths are equal.
        let (mut and, mut or) = (usize::MAX, 0);
        self.precheck[..frames.len()].fill(Precheck::Plain);
        for (frame, precheck) in frames.iter().zip(&mut *self.precheck) {
            if NAME_BYTES - end < MAX_FIXED + frame.bytes().len() {
                break;
            }
            if !is_plain(frame, always_fits) {
                (*precheck, plain) = (slow_path.precheck(frame), false);
                if *precheck != Precheck::LookUp {
                    continue;
                }
            }
            match extractor.extract(frame.bytes(), in_port, &mut names[end..]) {
                Ok(len) => {
                    (end, and, or) = (end + len, and & len, or | len);
                    ends[count] = end as u32;
                    count += 1;
                }
                Err(ExtractError::NoFields) => *precheck = Precheck::NoName,
                Err(ExtractError::Malformed) => *precheck = Precheck::Drop(DropReason::Malformed),
            }
        }

        let (table, names, answers) =
            (&slow_path.fib.table, &self.names[..end], &mut self.answers[..count]);
        if and != or || !slow_path.fib.look_up_common(names, or, answers) {
            let mut start = 0;
            let next_name =
                |&end: &u32| &names[std::mem::replace(&mut start, end as usize)..end as usize];
            table.get_batch(
                &self.ends[..count].iter().map(next_name).collect::<ArrayVec<_, MAX_FRAMES>>(),
                answers,
            );
        }
        self.unusual.clear();
        (self.count, self.aligned) = (count, plain && count == frames.len());
    }
}

/// Whether a frame is unicast, whole and of a size that suits every port.
#[inline(always)]
fn is_plain(frame: &impl Frame, always_fits: usize) -> bool {
    let bytes = frame.bytes();
    bytes.len() >= frame::HEADER
        && frame.len() <= always_fits
        && bytes.len() == frame.len()
        && bytes[0] & 1 == 0
}
