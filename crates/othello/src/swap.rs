//! Replacing a table, or any value that holds one, while other threads read it. The readers never
//! wait, and they leave the freeing of a replaced value to the publisher.
//!
//! ```
//! use othello::{Builder, swap::Publisher};
//!
//! let mut publisher = Publisher::new(Builder::new().build([("a", 1)])?);
//! let mut reader = publisher.reader();
//! publisher.publish(Builder::new().build([("a", 2)])?);
//! assert_eq!(reader.read(|table| table.get("a")), Some(2));
//! publisher.collect(); // The first table is freed here.
//! # Ok::<(), othello::Error>(())
//! ```

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use arc_swap::ArcSwap;

struct Shared<T> {
    current: ArcSwap<T>,
    generation: AtomicU64,
}

/// The single owner of a value that [`Reader`]s read. Only the publisher can replace the value.
pub struct Publisher<T> {
    shared: Arc<Shared<T>>,
    /// Replaced values. Each is kept until no reader holds it, so that no reader has to free it.
    retired: Vec<Arc<T>>,
}

impl<T> Publisher<T> {
    /// Publishes a first value.
    pub fn new(value: T) -> Self {
        let shared =
            Shared { current: ArcSwap::from_pointee(value), generation: AtomicU64::new(0) };
        Publisher { shared: Arc::new(shared), retired: Vec::new() }
    }

    /// Creates a reader, for use by one thread.
    pub fn reader(&self) -> Reader<T> {
        let generation = self.shared.generation.load(Relaxed);
        Reader { shared: self.shared.clone(), held: self.shared.current.load_full(), generation }
    }

    /// Replaces the value, without waiting for any reader.
    pub fn publish(&mut self, value: T) {
        self.retired.push(self.shared.current.swap(Arc::new(value)));
        // Pairs with the acquire load of the generation in `Reader::read`.
        self.shared.generation.fetch_add(1, Release);
        // Pairs with the fence in `Reader::read`, so a reader that sees any later write also sees
        // the new generation.
        fence(Release);
        self.collect();
    }

    /// Frees the replaced values that no reader holds any more, and returns how many remain.
    pub fn collect(&mut self) -> usize {
        self.retired.retain(|value| Arc::strong_count(value) > 1);
        self.retired.len()
    }
}

/// One thread's reference to a published value.
pub struct Reader<T> {
    shared: Arc<Shared<T>>,
    held: Arc<T>,
    generation: u64,
}

impl<T> Reader<T> {
    /// Runs `read` on the current value, and runs it again if the value was replaced in that time.
    ///
    /// The result therefore depends on no write that was made after the value was replaced. For
    /// example, a value may hold a table together with the meanings of the table's numbers. An
    /// answer from the table is then never interpreted with outdated meanings.
    #[inline]
    pub fn read<R>(&mut self, mut read: impl FnMut(&T) -> R) -> R {
        loop {
            // Pairs with the release increment in `Publisher::publish`.
            let generation = self.shared.generation.load(Acquire);
            if generation != self.generation {
                (self.held, self.generation) = (self.shared.current.load_full(), generation);
            }
            let result = read(&self.held);
            // Pairs with the release fence in `Publisher::publish`.
            fence(Acquire);
            if self.shared.generation.load(Relaxed) == generation {
                return result;
            }
        }
    }

    /// The value that the last [`read`](Self::read) saw.
    #[inline]
    pub fn held(&self) -> &T {
        &self.held
    }
}

impl<T> Clone for Reader<T> {
    fn clone(&self) -> Self {
        Reader { shared: self.shared.clone(), held: self.held.clone(), generation: self.generation }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_overlaps_a_swap_runs_again() {
        let mut publisher = Publisher::new(1);
        let mut seen = Vec::new();
        publisher.reader().read(|&value| {
            seen.push(value);
            if value == 1 {
                publisher.publish(2);
            }
        });
        assert_eq!(seen, [1, 2]);
    }

    #[test]
    fn the_publisher_frees_a_value_and_only_after_its_readers_have_left() {
        let first = Arc::new(());
        let mut publisher = Publisher::new(first.clone());
        let mut reader = publisher.reader();
        publisher.publish(Arc::new(()));
        assert_eq!(publisher.collect(), 1);
        reader.read(|_| ());
        assert_eq!(Arc::strong_count(&first), 2);
        assert_eq!(publisher.collect(), 0);
        assert_eq!(Arc::strong_count(&first), 1);
    }
}
