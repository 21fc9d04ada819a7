//! The table of named pools. An action holds only a pool's id, so a change of the pool is one write,
//! however many routes use it.

use std::sync::Arc;

use hashbrown::HashMap;
use model::pool::{MemberName, PoolName};

use super::buckets::Draw;
use super::pool::Pool;
use super::tallies::TallyId;
use crate::paged::Paged;

/// A name keeps its id for as long as it has a pool, or an action holds that id.
#[derive(Clone)]
pub struct PoolId(Arc<u32>);

pub struct NamedPool {
    pub name: PoolName,
    pub members: Arc<model::pool::Pool>,
    pub draw: Draw,
    pub pool: Pool,
}

impl NamedPool {
    pub fn tally_of(&self, member: &MemberName) -> Option<TallyId> {
        let position = self.members.keys().position(|name| name == member)?;
        Some(self.pool.members()[position].tally)
    }
}

/// The pools as a FIB has them.
#[derive(Clone, Default)]
pub struct PoolTable {
    pools: Paged<Option<Arc<NamedPool>>, 16>,
    bound: u32,
}

impl PoolTable {
    #[inline]
    pub fn get(&self, id: &PoolId) -> Option<&NamedPool> {
        self.pools.get(*id.0)?.as_deref()
    }

    pub fn iter(&self) -> impl Iterator<Item = &NamedPool> {
        (0..self.bound).filter_map(|id| self.pools.get(id)?.as_deref())
    }
}

#[derive(Default)]
pub struct NamedPools {
    pub table: PoolTable,
    ids: HashMap<PoolName, PoolId>,
    vacant: Vec<u32>,
}

impl NamedPools {
    /// The id for `name`, whether or not there is such a pool yet.
    pub fn id(&mut self, name: &PoolName) -> PoolId {
        let new = || {
            let id = self.vacant.pop().unwrap_or(self.table.bound);
            self.table.bound = self.table.bound.max(id + 1);
            PoolId(Arc::new(id))
        };
        self.ids.entry(name.clone()).or_insert_with(new).clone()
    }

    pub fn get(&self, name: &PoolName) -> Option<&Arc<NamedPool>> {
        self.table.pools.get(*self.ids.get(name)?.0)?.as_ref()
    }

    /// Sets or removes a pool, and returns what it was.
    pub(super) fn replace(
        &mut self,
        name: &PoolName,
        new: Option<NamedPool>,
    ) -> Option<Arc<NamedPool>> {
        let is_removed = new.is_none();
        let id = *self.id(name).0;
        let old = self.table.pools.replace(id, new.map(Arc::new));
        if is_removed {
            let is_unused = |_: &_, id: &mut PoolId| {
                Arc::strong_count(&id.0) == 1 && self.table.get(id).is_none()
            };
            self.vacant.extend(self.ids.extract_if(is_unused).map(|(_, id)| *id.0));
        }
        old
    }
}
