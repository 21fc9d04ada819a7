//! The pass that looks the names of a burst up, in one batch.

use arrayvec::ArrayVec;
use othello::Answer;
use othello::parts::Probes;

use crate::burst::Burst;
use crate::fib::contents::Fib;
use crate::names::Names;
use crate::notes::{Class, MAX_FRAMES};

/// Looks up the destination MACs of a burst. A forwarder uses [`OwnTable`]. The trait lets a
/// benchmark run another kind of table in the same loop.
pub trait MacLookup {
    /// Whether the answers come from the FIB's table, whose cells can be loaded ahead.
    const IS_OWN: bool = false;

    fn look_up(&mut self, fib: &Fib, macs: &[[u8; 6]], answers: &mut [Answer]);
}

/// Looks MACs up in the FIB's own table.
#[derive(Clone, Copy)]
pub struct OwnTable;

impl MacLookup for OwnTable {
    const IS_OWN: bool = true;

    #[inline(always)]
    fn look_up(&mut self, fib: &Fib, macs: &[[u8; 6]], answers: &mut [Answer]) {
        fib.table.get_batch(macs, answers);
    }
}

/// Runs `$body` with `$bytes` cut into `$names` of `$len` bytes each. Each length that a common
/// match gives has its own code.
macro_rules! with_packed {
    ($bytes:expr, $len:expr, $names:ident => $body:expr) => {
        with_packed!($bytes, $len, $names => $body, 5, 6, 8, 9, 15, 17, 20, 39)
    };
    ($bytes:expr, $len:expr, $names:ident => $body:expr, $($common:literal),*) => {
        match $len {
            $($common => {
                let $names = $bytes.as_chunks::<$common>().0;
                $body
            })*
            len => with_listed($bytes.chunks(len), |$names| $body),
        }
    };
}

#[inline(never)]
fn with_listed<'a>(names: impl Iterator<Item = &'a [u8]>, work: impl FnOnce(&[&[u8]])) {
    work(&ArrayVec::<_, MAX_FRAMES>::from_iter(names));
}

impl Fib {
    /// Looks up at most [`MAX_FRAMES`] `names`, which lie end to end and are `len` bytes each.
    pub fn look_up_packed(&self, names: &[u8], len: usize, answers: &mut [Answer]) {
        with_packed!(names, len, names => self.table.get_batch(names, answers));
    }
}

/// Starts loading the cells that [`run`] will read for one burst.
pub fn probe(fib: &Fib, names: &Names, probes: &mut Probes) {
    match names.packed() {
        Some((bytes, len)) => with_packed!(bytes, len, names => fib.table.probe(names, probes)),
        None => with_listed(names.uneven(), |names| fib.table.probe(names, probes)),
    }
}

/// `probes` are those that [`probe`] has made for these names, if it has.
#[inline(always)]
pub fn run<F>(
    burst: &mut Burst<F>,
    names: &Names,
    probes: Option<&Probes>,
    macs: &mut impl MacLookup,
) {
    let fib = burst.fib;
    let frames = burst.frames.len();
    let answers = &mut burst.notes.answers[..names.count];
    match names.packed() {
        _ if !fib.has_routes => answers.fill(Answer::UNKNOWN),
        _ if probes.is_some_and(|probes| fib.table.answer_probed(probes, answers)) => {}
        Some((bytes, 6)) => macs.look_up(fib, bytes.as_chunks().0, answers),
        Some((bytes, len)) => fib.look_up_packed(bytes, len, answers),
        None => with_listed(names.uneven(), |names| fib.table.get_batch(names, answers)),
    }
    if names.count < frames {
        spread(&mut burst.notes.answers[..frames], names.count, &burst.notes.classes[..frames]);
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
