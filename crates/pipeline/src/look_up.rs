//! The pass that extracts the names of a burst, and looks them up in one batch.

use arrayvec::ArrayVec;
use frame::Frame;
use model::name::{ExtractError, MAX_FIXED, NameExtractor};
use othello::Answer;

use crate::burst::Burst;
use crate::fib::contents::Fib;
use crate::notes::{Class, MAX_FRAMES};
use crate::verdict::DropReason;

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

pub struct LookUp<L> {
    macs: L,
    names: Box<[u8; NAME_BYTES]>,
    /// The offset in `names` at which each name ends.
    ends: Box<[u32; MAX_FRAMES]>,
}

impl<L: MacLookup> LookUp<L> {
    pub fn new(macs: L) -> Self {
        let names = vec![0; NAME_BYTES].try_into().expect("it has that length");
        LookUp { macs, names, ends: Box::new([0; MAX_FRAMES]) }
    }

    #[inline(always)]
    pub fn run<F: Frame>(&mut self, burst: &mut Burst<F>) {
        // Each arm inlines its own copy of the loop, so the extractor is chosen once for a burst,
        // not once for each frame.
        match burst.fib.fields.extractor() {
            NameExtractor::Mac => self.by_mac(burst),
            extractor @ NameExtractor::Flow => self.by_extractor(extractor, burst),
            extractor @ NameExtractor::VlanMac => self.by_extractor(extractor, burst),
            extractor @ NameExtractor::Ip => self.by_extractor(extractor, burst),
            extractor => self.by_extractor(extractor, burst),
        }
    }

    /// Looks up every frame, whatever its class, because that is cheaper than leaving some out.
    #[inline(always)]
    fn by_mac<F: Frame>(&mut self, burst: &mut Burst<F>) {
        let count = burst.frames.len();
        let names = &mut self.names.as_chunks_mut().0[..count];
        for (frame, name) in burst.frames.iter().zip(&mut *names) {
            if let Some(dst) = frame.bytes().first_chunk() {
                *name = *dst;
            }
        }
        self.macs.look_up(burst.fib, names, &mut burst.notes.answers[..count]);
    }

    #[inline(always)]
    fn by_extractor<F: Frame>(&mut self, extractor: NameExtractor, burst: &mut Burst<F>) {
        let in_port = burst.in_port().name.as_str();
        let classes = &mut burst.notes.classes[..burst.frames.len()];
        let mut count = 0;
        let mut end = 0;
        // The bitwise AND and OR of the names' lengths are equal only if all the lengths are equal.
        let mut and = usize::MAX;
        let mut or = 0;
        for (frame, class) in burst.frames.iter().zip(&mut *classes) {
            if !class.is_looked_up() {
                continue;
            }
            if NAME_BYTES - end < MAX_FIXED + frame.bytes().len() {
                break;
            }
            match extractor.extract(frame.bytes(), in_port, &mut self.names[end..]) {
                Ok(len) => {
                    end += len;
                    and &= len;
                    or |= len;
                    self.ends[count] = end as u32;
                    count += 1;
                }
                Err(ExtractError::NoFields) => *class = Class::NoName,
                Err(ExtractError::Malformed) => *class = Class::Refused(DropReason::Malformed),
            }
        }

        let answers = &mut burst.notes.answers[..classes.len()];
        if and != or || !burst.fib.look_up_common(&self.names[..end], or, &mut answers[..count]) {
            self.by_any_length(burst.fib, &mut answers[..count]);
        }
        if count < classes.len() {
            spread(answers, count, classes);
        }
    }

    #[inline(never)]
    fn by_any_length(&self, fib: &Fib, answers: &mut [Answer]) {
        let mut names = ArrayVec::<_, MAX_FRAMES>::new();
        let mut start = 0;
        for &end in &self.ends[..answers.len()] {
            names.push(&self.names[start..end as usize]);
            start = end as usize;
        }
        fib.table.get_batch(&names, answers);
    }
}

/// Moves each of the first `count` answers to the position of its frame. A frame whose name found
/// no room is told to come again, as if the writer were busy.
#[cold]
fn spread(answers: &mut [Answer], count: usize, classes: &[Class]) {
    let mut rank = classes.iter().filter(|class| class.is_looked_up()).count();
    for at in (0..classes.len()).rev().filter(|&at| classes[at].is_looked_up()) {
        rank -= 1;
        answers[at] = if rank < count { answers[rank] } else { Answer::BUSY };
    }
}
