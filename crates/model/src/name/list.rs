//! A compact list of names.

/// Names stored end to end in one buffer, which saves an allocation for each name.
#[derive(Default)]
pub struct NameList {
    bytes: Vec<u8>,
    len: usize,
    /// How many of the first names have the size of the very first. Their ends need no storing.
    uniform: usize,
    size: usize,
    /// Where each of the later names ends.
    ends: Vec<usize>,
}

impl NameList {
    pub fn push(&mut self, name: &[u8]) {
        self.bytes.extend_from_slice(name);
        if self.len == 0 || self.ends.is_empty() && name.len() == self.size {
            (self.uniform, self.size) = (self.uniform + 1, name.len());
        } else {
            self.ends.push(self.bytes.len());
        }
        self.len += 1;
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.bytes_in(index)..self.bytes_in(index + 1)]
    }

    /// The total size of the first `count` names.
    fn bytes_in(&self, count: usize) -> usize {
        count.checked_sub(self.uniform + 1).map_or(count * self.size, |later| self.ends[later])
    }
}
