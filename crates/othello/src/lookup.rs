//! Lookups. A batch is read first, and checked against the writer once afterwards. If a write
//! overlapped the batch, it is read again. Only if the writer stalls is each name read under the
//! counters of its own stripe.

use crate::answer::Answer;
use crate::guard::STRIPES;
use crate::hash::Hash;
use crate::kernel::BATCH;
use crate::table::Table;

/// How often a batch, and then a stripe, is read before the reader gives up. The retries outlast
/// any write of a writer that is running.
const RETRIES: usize = 64;

/// A bit for each stripe that was found busy during one call.
type Held = [u64; STRIPES.div_ceil(64)];

impl Table {
    /// The value of `name`, or `None` if the table does not know it.
    ///
    /// This waits for a writer that is in the middle of an update near the name.
    /// [`get_batch`](Self::get_batch) never does, and is several times faster.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<u32> {
        let hash = self.hash(name.as_ref());
        loop {
            match self.read_guarded(hash) {
                Some(answer) => return answer.value(),
                None => std::thread::yield_now(),
            }
        }
    }

    /// Looks up each of `names`, and writes what it finds to the same position of `answers`.
    ///
    /// The call never allocates or blocks. A name that is [`Answer::BUSY`] stays busy for the rest
    /// of the call, so a caller that puts busy names first in its next batch keeps each name's
    /// order.
    ///
    /// Batches of 128 names or more are the fastest. Names of a fixed size, such as `[u8; 6]`, get
    /// code made for that size.
    ///
    /// # Panics
    /// If the two slices differ in length.
    #[inline]
    pub fn get_batch<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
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

    /// Looks up one name as [`get_batch`](Self::get_batch) would, without the passes of a batch.
    #[doc(hidden)]
    #[inline(always)]
    pub fn answer(&self, name: &[u8]) -> Answer {
        let hash = self.hash(name);
        self.read_guarded(hash).unwrap_or_else(|| self.answer_again(hash))
    }

    #[cold]
    fn answer_again(&self, hash: Hash) -> Answer {
        (0..8 * RETRIES).find_map(|_| self.read_guarded(hash)).unwrap_or(Answer::BUSY)
    }

    /// Answers a batch, and returns whether the answers are valid because no write overlapped it.
    #[inline(always)]
    pub(crate) fn read_burst<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) -> bool {
        self.guard.whole.read(|| self.kernel.look_up(&self.contents(), names, answers)).is_some()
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
            let stripe = hash.cells(self.half)[0] % STRIPES;
            let (word, bit) = (stripe / 64, 1 << (stripe % 64));
            let tries = if held.is_some_and(|held| held[word] & bit != 0) { 0 } else { RETRIES };
            *answer = (0..tries).find_map(|_| self.read_guarded(hash)).unwrap_or_else(|| {
                held.get_or_insert_default()[word] |= bit;
                Answer::BUSY
            });
        }
    }

    #[inline(always)]
    fn read_one(&self, hash: Hash) -> u32 {
        self.stash.get(hash).unwrap_or_else(|| self.cells_value(hash))
    }

    /// Answers one name, unless its stripe was being written.
    #[inline(always)]
    pub(crate) fn read_guarded(&self, hash: Hash) -> Option<Answer> {
        let stripe = self.guard.stripe(hash.cells(self.half)[0]);
        let value = stripe.read(|| self.read_one(hash));
        if value.is_none() {
            std::hint::spin_loop();
        }
        // The bound only grows, and before the cells that need it, so it is read after them.
        Some(Answer::new(value?, self.bound()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::builder::Builder;
    use crate::cell_bits::CellBits;
    use crate::kernel::Kernel;
    use crate::prefetch::Prefetch;

    fn check<const LEN: usize>(bits: CellBits) {
        let mut rng = fastrand::Rng::with_seed(1);
        let entry = |_| (std::array::from_fn(|_| rng.u8(..)), rng.u32(..bits.values()));
        let map: HashMap<[u8; LEN], u32> = (0..600).map(entry).collect();
        let (names, values): (Vec<_>, Vec<_>) =
            map.iter().map(|(&name, &value)| (name, Some(value))).unzip();
        let build = |seed| {
            Builder::new()
                .cell_bits(bits)
                .seed(seed)
                .build(map.iter().map(|(name, &value)| (name, value)))
                .unwrap()
        };
        let mut table = (0..).map(build).find(|table| table.stashed() > 0).unwrap();
        for (kernel, prefetch) in Kernel::available()
            .flat_map(|kernel| [Prefetch::None, Prefetch::L2].map(|each| (kernel, each)))
        {
            (table.kernel, table.prefetch) = (kernel, prefetch);
            for len in (0..70).chain([names.len()]) {
                let mut answers = vec![Answer::BUSY; len];
                table.get_batch(&names[..len], &mut answers);
                let found: Vec<_> = answers.iter().map(|answer| answer.value()).collect();
                assert_eq!(
                    found,
                    values[..len],
                    "{LEN} bytes, {bits} bits, {}",
                    table.describe_kernel()
                );
            }
        }
    }

    #[test]
    fn every_kernel_of_this_cpu_with_every_prefetch_agrees_with_a_plain_map() {
        for check in [
            check::<1>,
            check::<3>,
            check::<4>,
            check::<5>,
            check::<6>,
            check::<7>,
            check::<8>,
            check::<13>,
        ] {
            [1, 2, 4, 8, 16, 32].into_iter().for_each(|bits| check(CellBits::new(bits).unwrap()));
        }
    }
}
