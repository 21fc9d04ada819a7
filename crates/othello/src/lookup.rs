//! The reader's side of the D1/D2 protocol, for any layout. A batch is read first, and checked
//! against the writer once afterwards. If a write overlapped the batch, it is read again. Only if
//! the writer stalls is each name read under the counters of its own stripe.

use crate::answer::Answer;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::guard::{Guard, STRIPES};
use crate::hash::Hash;
use crate::kernel::{BATCH, Probes};

/// How often a batch, and then a stripe, is read before the reader gives up. The retries outlast
/// any write of a writer that is running.
const RETRIES: usize = 64;

/// A bit for each stripe that was found busy during one call.
type Held = [u64; STRIPES.div_ceil(64)];

/// What every delta writes besides the cells.
#[derive(Default)]
pub struct Figures {
    pub names: AtomicU32,
    pub version: AtomicU64,
}

/// A table as its readers see it. A layout gives the unguarded reads, and gets the guarded ones.
pub trait Readable {
    fn guard(&self) -> &Guard;
    fn figures(&self) -> &Figures;
    fn seed(&self) -> u64;
    fn bound(&self) -> u32;
    fn hash(&self, name: &[u8]) -> Hash;

    /// The index by which [`Guard::stripe`] finds the counters that cover a name.
    fn stripe(&self, hash: Hash) -> usize;

    fn read_one(&self, hash: Hash) -> u32;

    /// Answers at most [`BATCH`] names.
    fn read_many<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]);

    /// Hashes at most [`Probes::NAMES`] names that are soon to be looked up, and starts loading their cells.
    fn probe<N: AsRef<[u8]>>(&self, names: &[N], probes: &mut Probes);

    /// Answers the names for which this table has made `probes`.
    fn read_probed(&self, probes: &Probes, answers: &mut [Answer]);

    /// The same under the D1/D2 protocol. Returns false if a write overlapped the reads.
    #[inline]
    fn answer_probed(&self, probes: &Probes, answers: &mut [Answer]) -> bool {
        self.guard().whole.read(|| self.read_probed(probes, answers)).is_some()
    }

    /// Returns the value of a name, for which it may have to wait for the writer.
    fn wait_for(&self, name: &[u8]) -> Option<u32> {
        let hash = self.hash(name);
        loop {
            match self.read_guarded(hash) {
                Some(answer) => return answer.value(),
                None => std::thread::yield_now(),
            }
        }
    }

    /// Answers any number of names, and never waits.
    #[inline]
    fn answer_all<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
        assert_eq!(names.len(), answers.len(), "one answer for each name");
        if let ([name], [answer]) = (names, &mut *answers) {
            return *answer = self.answer(name.as_ref());
        }
        let mut held = None;
        for (names, answers) in names.chunks(BATCH).zip(answers.chunks_mut(BATCH)) {
            if held.is_some() || !self.read_burst(names, answers) {
                self.read_again(names, answers, &mut held);
            }
        }
    }

    /// Looks up one name as [`Self::answer_all`] would, without the passes of a batch.
    #[inline(always)]
    fn answer(&self, name: &[u8]) -> Answer {
        let hash = self.hash(name);
        self.read_guarded(hash).unwrap_or_else(|| self.answer_again(hash))
    }

    #[cold]
    fn answer_again(&self, hash: Hash) -> Answer {
        (0..8 * RETRIES).find_map(|_| self.read_guarded(hash)).unwrap_or(Answer::BUSY)
    }

    /// Answers a batch, and returns whether the answers are valid because no write overlapped it.
    #[inline(always)]
    fn read_burst<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) -> bool {
        self.guard().whole.read(|| self.read_many(names, answers)).is_some()
    }

    /// Answers a batch that overlapped a write. The batch is read whole once the writer has
    /// finished its run of steps, or name by name if the writer stalls.
    #[cold]
    fn read_again<N: AsRef<[u8]>>(
        &self,
        names: &[N],
        answers: &mut [Answer],
        held: &mut Option<Held>,
    ) {
        let retry = |_| {
            (0..4).for_each(|_| std::hint::spin_loop());
            self.read_burst(names, answers)
        };
        if held.is_none() && (0..RETRIES).any(retry) {
            return;
        }
        for (name, answer) in names.iter().zip(answers) {
            let hash = self.hash(name.as_ref());
            let stripe = self.stripe(hash) % STRIPES;
            let (word, bit) = (stripe / 64, 1 << (stripe % 64));
            let tries = if held.is_some_and(|held| held[word] & bit != 0) { 0 } else { RETRIES };
            *answer = (0..tries).find_map(|_| self.read_guarded(hash)).unwrap_or_else(|| {
                held.get_or_insert_default()[word] |= bit;
                Answer::BUSY
            });
        }
    }

    /// Runs `while_stalled` while the counters are as a writer leaves them in the middle of an
    /// update to the stripe of `name`. Only the table's writer may call this.
    #[cfg(any(test, feature = "stall"))]
    fn stall<T>(&self, name: &[u8], while_stalled: impl FnOnce() -> T) -> T {
        let held = [&*self.guard().whole, self.guard().stripe(self.stripe(self.hash(name)))];
        held.iter().for_each(|counters| counters.begin());
        let result = while_stalled();
        held.iter().for_each(|counters| counters.end());
        result
    }

    /// Answers one name, unless its stripe was being written.
    #[inline(always)]
    fn read_guarded(&self, hash: Hash) -> Option<Answer> {
        let stripe = self.guard().stripe(self.stripe(hash));
        let value = stripe.read(|| self.read_one(hash));
        if value.is_none() {
            std::hint::spin_loop();
        }
        // The bound only grows, and before the cells that need it, so it is read after them.
        Some(Answer::new(value?, self.bound()))
    }
}
