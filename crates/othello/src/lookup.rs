//! Lookups. A burst is read with no care for the writer and checked once afterwards; if a write
//! overlapped it, it is read again. Only a writer that stalls has each name read under its own stripe.

use crate::answer::Answer;
use crate::guard::STRIPES;
use crate::hash::Hash;
use crate::kernel::BATCH;
use crate::table::Table;

/// Reads of a burst, and then of a stripe, before they are given up: longer than a running writer
/// holds either.
const RETRIES: usize = 64;

/// The stripes found busy during one call.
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
    /// It never allocates or blocks. Once a name is [`Answer::BUSY`] it is so for the rest of the
    /// call, so a caller that puts busy names first in its next batch keeps each name's order.
    ///
    /// Batches of 128 names or more are the fastest. Names of a fixed size, such as `[u8; 6]`, get code made for that size.
    ///
    /// # Panics
    /// If the two slices differ in length.
    #[inline]
    pub fn get_batch<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
        assert_eq!(names.len(), answers.len(), "one answer for each name");
        // Passes over a burst do not pay for one name.
        if let ([name], [answer]) = (names, &mut *answers)
            && let Some(found) = self.guard.whole.read(|| self.read_one(self.hash(name.as_ref())))
        {
            *answer = Answer::new(found, self.bound());
            return;
        }
        let mut held = None;
        for (names, answers) in names.chunks(BATCH).zip(answers.chunks_mut(BATCH)) {
            if held.is_some() || !self.read_burst(names, answers) {
                self.read_again(names, answers, &mut held);
            }
        }
    }

    /// Answers for a burst, and says whether the answers hold: nothing was being written.
    #[inline(always)]
    pub(crate) fn read_burst<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) -> bool {
        self.guard.whole.read(|| self.kernel.look_up(&self.contents(), names, answers)).is_some()
    }

    /// Answers for a burst that met the writer: whole, once its run of writes is over, or else by name.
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

    /// Answers for one name, unless its stripe was being written.
    #[inline]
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
    use super::*;
    use crate::Builder;
    use crate::kernel::Kernel;

    fn check<const LEN: usize>() {
        let name = |i: u64| {
            *(u128::from(i) * 0x0101_0101_0101_0101_0101).to_le_bytes().first_chunk().unwrap()
        };
        let names: Vec<[u8; LEN]> = (0..250).map(name).collect();
        let mut table = Builder::new().build(names.iter().zip(0..)).unwrap();
        let mut kernels = vec![Kernel::Portable];
        #[cfg(target_arch = "x86_64")]
        kernels.extend(crate::kernel::x86::Cpu::levels().map(Kernel::X86));
        for kernel in kernels {
            table.kernel = kernel;
            for len in (0..70).chain([names.len()]) {
                let mut answers = vec![Answer::BUSY; len];
                table.get_batch(&names[..len], &mut answers);
                assert!(
                    answers.iter().map(|answer| answer.value()).eq((0..len as u32).map(Some)),
                    "{LEN} bytes"
                );
            }
        }
    }

    #[test]
    fn every_kernel_of_this_cpu_gives_the_same_answers() {
        for check in [check::<1>, check::<3>, check::<4>, check::<6>, check::<8>, check::<13>] {
            check();
        }
    }
}
