//! An array that is cheap to clone and then change, because the clones share their pages.

use std::array::from_fn;
use std::sync::Arc;

type Book<T, const SIZE: usize> = [Arc<[T; SIZE]>; SIZE];

/// A tree of three levels: books of `SIZE` pages, each of `SIZE` entries. A clone copies only the
/// list of books, and a change then copies one book and one page.
#[derive(Clone)]
pub struct Paged<T, const SIZE: usize> {
    books: Vec<Arc<Book<T, SIZE>>>,
}

/// A reader for a loop, which reaches the first book with one load less.
pub struct View<'a, T, const SIZE: usize> {
    first: &'a Book<T, SIZE>,
    all: &'a Paged<T, SIZE>,
}

impl<T: Clone + Default, const SIZE: usize> View<'_, T, SIZE> {
    /// The entry, or else what `missing` gives.
    #[inline(always)]
    pub fn get_or(&self, index: u32, missing: impl FnOnce() -> T) -> T {
        match self.first.get(index as usize / SIZE) {
            Some(page) => page[index as usize % SIZE].clone(),
            None => self.all.get(index).cloned().unwrap_or_else(missing),
        }
    }
}

impl<T: Clone + Default, const SIZE: usize> Default for Paged<T, SIZE> {
    fn default() -> Self {
        Paged { books: vec![Self::blank_book()] }
    }
}

impl<T: Clone + Default, const SIZE: usize> Paged<T, SIZE> {
    fn blank_book() -> Arc<Book<T, SIZE>> {
        let blank = Arc::new(from_fn(|_| T::default()));
        Arc::new(from_fn(|_| blank.clone()))
    }

    /// An entry that was never set is either missing or the default.
    #[inline(always)]
    pub fn get(&self, index: u32) -> Option<&T> {
        let index = index as usize;
        let book = self.books.get(index / SIZE / SIZE)?;
        Some(&book[index / SIZE % SIZE][index % SIZE])
    }

    #[inline(always)]
    pub fn view(&self) -> View<'_, T, SIZE> {
        View { first: &self.books[0], all: self }
    }

    /// Sets an entry, and returns what it was.
    pub fn replace(&mut self, index: u32, value: T) -> T {
        let index = index as usize;
        while self.books.len() <= index / SIZE / SIZE {
            self.books.push(Self::blank_book());
        }
        let book = Arc::make_mut(&mut self.books[index / SIZE / SIZE]);
        let page = Arc::make_mut(&mut book[index / SIZE % SIZE]);
        std::mem::replace(&mut page[index % SIZE], value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_leaves_a_clone_as_it_was_and_copies_one_page() {
        let mut array = Paged::<_, 64>::default();
        for index in 0..20_000 {
            array.replace(index, index);
        }
        let before = array.clone();
        assert_eq!(array.replace(9000, 7), 9000);
        assert_eq!([before.get(9000), array.get(9000)], [Some(&9000), Some(&7)]);
        let is_copied =
            |&index: &_| !std::ptr::eq(array.get(index).unwrap(), before.get(index).unwrap());
        assert_eq!((0..20_000).filter(is_copied).count(), 64);
        assert!((0..20_000).all(|index| before.view().get_or(index, || 0) == index));
    }
}
