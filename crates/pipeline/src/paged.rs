//! An array that is cheap to clone and then change, because the clones share their pages.

use std::array::from_fn;
use std::sync::Arc;

const PAGE: usize = 64;
const PAGES: usize = 128;

type Book<T> = [Arc<[T; PAGE]>; PAGES];

/// A tree of three levels. For a million entries, a clone and a change copy 320 words or entries.
#[derive(Clone, Default)]
pub struct Paged<T> {
    books: Vec<Arc<Book<T>>>,
}

impl<T: Clone + Default> Paged<T> {
    /// An entry that was never set is either missing or the default.
    #[inline(always)]
    pub fn get(&self, index: u32) -> Option<&T> {
        let index = index as usize;
        let book = self.books.get(index / PAGE / PAGES)?;
        Some(&book[index / PAGE % PAGES][index % PAGE])
    }

    /// Sets an entry, and returns what it was.
    pub fn replace(&mut self, index: u32, value: T) -> T {
        let index = index as usize;
        while self.books.len() <= index / PAGE / PAGES {
            let blank = Arc::new(from_fn(|_| T::default()));
            self.books.push(Arc::new(from_fn(|_| blank.clone())));
        }
        let book = Arc::make_mut(&mut self.books[index / PAGE / PAGES]);
        let page = Arc::make_mut(&mut book[index / PAGE % PAGES]);
        std::mem::replace(&mut page[index % PAGE], value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_leaves_a_clone_as_it_was_and_copies_one_page() {
        let mut array = Paged::default();
        for index in 0..20_000 {
            array.replace(index, index);
        }
        let before = array.clone();
        assert_eq!(array.replace(9000, 7), 9000);
        assert_eq!([before.get(9000), array.get(9000)], [Some(&9000), Some(&7)]);
        let is_copied =
            |&index: &_| !std::ptr::eq(array.get(index).unwrap(), before.get(index).unwrap());
        assert_eq!((0..20_000).filter(is_copied).count(), PAGE);
    }
}
