//! The keys that a cluster has in etcd. Numbers have a fixed width, so that keys sort by them.

use std::ops::Range;

#[derive(Clone)]
pub struct Keys {
    pub prefix: String,
}

impl Keys {
    pub fn leader(&self) -> String {
        format!("{}leader", self.prefix)
    }

    pub fn record(&self, number: u64) -> String {
        format!("{}log/{number:016x}", self.prefix)
    }

    pub fn records(&self, numbers: Range<u64>) -> Range<String> {
        self.record(numbers.start)..self.record(numbers.end)
    }

    /// A chunk of the record with this number and token.
    pub fn chunk(&self, number: u64, token: u64, index: u32) -> String {
        format!("{}chunks/{number:016x}/{token:016x}/{index:08x}", self.prefix)
    }

    pub fn chunks(&self, numbers: Range<u64>) -> Range<String> {
        self.chunk(numbers.start, 0, 0)..self.chunk(numbers.end, 0, 0)
    }
}
