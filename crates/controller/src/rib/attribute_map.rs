//! The attributes of those of a switch's routes that have any.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::attributes::Attributes;

const SHARDS: usize = 256;

/// A clone shares each shard until that shard changes, so a listing can take its own copy of a
/// million entries at once.
#[derive(Clone, Default)]
pub struct AttributeMap(Vec<Arc<HashMap<Vec<u8>, Attributes>>>);

fn shard(name: &[u8]) -> usize {
    crc32c::crc32c(name) as usize % SHARDS
}

impl AttributeMap {
    pub fn get(&self, name: &[u8]) -> Option<&Attributes> {
        self.0.first().and_then(|_| self.0[shard(name)].get(name))
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().flat_map(|shard| shard.keys().map(Vec::as_slice))
    }

    pub fn set(&mut self, name: Vec<u8>, attributes: Option<Attributes>) {
        self.0.resize_with(SHARDS, Arc::default);
        let shard = Arc::make_mut(&mut self.0[shard(&name)]);
        match attributes {
            Some(attributes) => shard.insert(name, attributes),
            None => shard.remove(&name),
        };
    }
}
