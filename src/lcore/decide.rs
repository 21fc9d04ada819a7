//! The forwarding decision: frames in, verdicts out. It knows nothing of DPDK.
//!
//! A burst is worked in passes: names, then one batched lookup, then actions. Whatever is unusual
//! about a frame takes it off these loops, to [`super::rules`].

use std::sync::Arc;

use arrayvec::ArrayVec;
use othello::Answer;
use othello::swap::Reader;

use super::rules::{Rules, Triage};
use super::verdict::{Reason, Verdict};
use crate::frame::{self, Frame};
use crate::name::{Field, MAX_FIXED, Namer, Unnamed};
use crate::table::{PortId, PortSet, Switch, View};

/// The most frames decided at once: a burst, behind those that are parked.
pub const MAX_FRAMES: usize = 1024;

/// Room for the names of a burst. Frames whose names may not fit wait for the next.
const NAME_BYTES: usize = 256 << 10;

/// Answers for MACs in the table's place, so that the loop can be measured with another kind of table.
pub type Rival = Box<dyn FnMut(&[[u8; 6]], &mut [Answer]) + Send>;

pub struct Decider {
    switch: Arc<Switch>,
    view: Reader<View>,
    lookups: Lookups,
}

/// A burst's names and their answers, and what is known of each frame without them.
struct Lookups {
    /// No frame of this length is too big for any port.
    always_fits: usize,
    triage: Box<[Triage; MAX_FRAMES]>,
    names: Box<[u8; NAME_BYTES]>,
    ends: Box<[u32; MAX_FRAMES]>,
    answers: Box<[Answer; MAX_FRAMES]>,
    /// The names looked up.
    count: usize,
    /// Every frame is plain, and so has its answer at its own position.
    plain: bool,
    rival: Option<Rival>,
}

impl Decider {
    pub fn new(switch: Arc<Switch>, view: Reader<View>) -> Decider {
        let lookups = Lookups {
            always_fits: switch.ports.iter().map(|port| port.mtu).min().unwrap_or(0)
                + frame::HEADER,
            triage: Box::new([Triage::LookUp; MAX_FRAMES]),
            names: vec![0; NAME_BYTES].try_into().expect("it has that length"),
            ends: Box::new([0; MAX_FRAMES]),
            answers: Box::new([Answer::UNKNOWN; MAX_FRAMES]),
            count: 0,
            plain: true,
            rival: None,
        };
        Decider { switch, view, lookups }
    }

    pub fn look_macs_up_with(&mut self, rival: Rival) {
        self.lookups.rival = Some(rival);
    }

    pub fn reader(&mut self) -> &mut Reader<View> {
        &mut self.view
    }

    /// The latest view. It lets go of one that has been replaced, as deciding would.
    pub fn refresh(&mut self) -> &View {
        self.view.read(|_| ());
        self.view.held()
    }

    /// Gives each of `frames`, which came in on `from`, its verdict. Routed ones are rewritten.
    #[inline]
    pub fn decide<F: Frame>(&mut self, from: PortId, frames: &mut [F], verdicts: &mut [Verdict]) {
        let Decider { switch, view, lookups } = self;
        view.read(|view| match view.fields.fields() {
            [Field::EthDst] => lookups.by_mac(Rules { switch, view, from }, frames),
            _ => lookups.by_fields(Rules { switch, view, from }, frames),
        });

        let rules = Rules { switch, view: view.held(), from };
        let answers = &lookups.answers[..lookups.count];
        let barred = if switch.hairpin { PortSet::default() } else { from.into() };
        let plain = |frame: &mut F, answer| match rules.view.ports(answer) - barred {
            ports if ports.is_empty() => rules.after_lookup(frame, answer),
            ports => Verdict::Send(ports),
        };
        let (frames, mut answers) = (frames.iter_mut().zip(verdicts), answers.iter());
        if lookups.plain {
            frames
                .zip(answers)
                .for_each(|((frame, verdict), &answer)| *verdict = plain(frame, answer));
            return;
        }
        for ((frame, verdict), &triage) in frames.zip(&*lookups.triage) {
            let was_looked_up = matches!(triage, Triage::Plain | Triage::LookUp);
            *verdict = match was_looked_up.then(|| answers.next()).flatten() {
                Some(&answer) if triage == Triage::Plain => plain(frame, answer),
                Some(&answer) => rules.after_lookup(frame, answer),
                None => rules.without_lookup(frame, triage),
            };
        }
    }
}

impl Lookups {
    #[inline(always)]
    fn by_mac<F: Frame>(&mut self, rules: Rules, frames: &[F]) {
        let names = &mut self.names.as_chunks_mut::<6>().0[..frames.len()];
        for (frame, name) in frames.iter().zip(&mut *names) {
            match frame.bytes().first_chunk() {
                Some(dst) if is_plain(frame, self.always_fits) => *name = *dst,
                _ => return self.by_fields(rules, frames),
            }
        }
        let answers = &mut self.answers[..frames.len()];
        match &mut self.rival {
            None => rules.view.table.get_batch(names, answers),
            Some(rival) => rival(names, answers),
        }
        (self.count, self.plain) = (frames.len(), true);
    }

    fn by_fields<F: Frame>(&mut self, rules: Rules, frames: &[F]) {
        // A loop for each, so that none chooses between them frame by frame.
        match rules.view.fields.namer() {
            namer @ Namer::Flow => self.by_namer(namer, rules, frames),
            namer @ Namer::VlanMac => self.by_namer(namer, rules, frames),
            namer @ Namer::Ip => self.by_namer(namer, rules, frames),
            namer => self.by_namer(namer, rules, frames),
        }
    }

    #[inline(always)]
    fn by_namer<F: Frame>(&mut self, namer: Namer, rules: Rules, frames: &[F]) {
        let in_port = rules.switch.ports[rules.from.index()].name.as_str();
        let (names, ends) = (&mut *self.names, &mut *self.ends);
        let (mut count, mut end, mut plain) = (0, 0, true);
        // While the names are all of one length, these two are equal.
        let (mut and, mut or) = (usize::MAX, 0);
        self.triage[..frames.len()].fill(Triage::Plain);
        for (frame, triage) in frames.iter().zip(&mut *self.triage) {
            if NAME_BYTES - end < MAX_FIXED + frame.bytes().len() {
                break;
            }
            if !is_plain(frame, self.always_fits) {
                (*triage, plain) = (rules.screen(frame), false);
                if *triage != Triage::LookUp {
                    continue;
                }
            }
            match namer.extract(frame.bytes(), in_port, &mut names[end..]) {
                Ok(len) => {
                    (end, and, or) = (end + len, and & len, or | len);
                    ends[count] = end as u32;
                    count += 1;
                }
                Err(Unnamed::Lacking) => *triage = Triage::NoName,
                Err(Unnamed::Malformed) => *triage = Triage::Drop(Reason::Malformed),
            }
        }

        let (table, names, answers) =
            (&rules.view.table, &self.names[..end], &mut self.answers[..count]);
        if and != or || !rules.view.look_up_common(names, or, answers) {
            let mut start = 0;
            let cut =
                |&end: &u32| &names[std::mem::replace(&mut start, end as usize)..end as usize];
            table.get_batch(
                &self.ends[..count].iter().map(cut).collect::<ArrayVec<_, MAX_FRAMES>>(),
                answers,
            );
        }
        (self.count, self.plain) = (count, plain && count == frames.len());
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
