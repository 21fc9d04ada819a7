//! Pools: named sets of next hops, among which the action `@POOL` shares flows out.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Error, Result, ensure};
use bytes::{Buf, BufMut};

use crate::action::{Hop, parse_weighted};
use crate::codec::{put_text, take_text};
use crate::port::PortName;

pub const MAX_POOLS: usize = 1024;
pub const MAX_POOL_MEMBERS: usize = 1024;
/// The most members of all pools together.
pub const MAX_ALL_MEMBERS: usize = 16_384;

/// Pools and their members are named by the rules for ports.
pub type PoolName = PortName;
pub type MemberName = PortName;

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub hop: Hop,
    pub weight: u16,
}

pub type Pool = BTreeMap<MemberName, Member>;

/// A pool exists while it has members. In a change, a pool without any is one that is removed.
pub type Pools = BTreeMap<PoolName, Arc<Pool>>;

pub fn pool_name(text: &str) -> Result<PoolName> {
    PortName::parse_as(text.strip_prefix('@').unwrap_or(text), "pool")
}

pub fn member_name(text: &str) -> Result<MemberName> {
    PortName::parse_as(text, "member")
}

/// Makes `changes` to `pools`.
pub fn apply(pools: &mut Pools, changes: &Pools) {
    for (name, pool) in changes {
        if pool.is_empty() {
            pools.remove(name);
        } else {
            pools.insert(name.clone(), pool.clone());
        }
    }
}

pub fn check_limits(pools: &Pools) -> Result<()> {
    ensure!(pools.len() <= MAX_POOLS, "there can be at most {MAX_POOLS} pools");
    let sizes = pools.values().map(|pool| pool.len());
    ensure!(
        sizes.clone().all(|size| size <= MAX_POOL_MEMBERS),
        "a pool has at most {MAX_POOL_MEMBERS} members"
    );
    ensure!(
        sizes.sum::<usize>() <= MAX_ALL_MEMBERS,
        "all pools together have at most {MAX_ALL_MEMBERS} members"
    );
    Ok(())
}

pub fn put(out: &mut Vec<u8>, pools: &Pools) {
    out.put_u16_le(pools.len() as u16);
    for (name, pool) in pools {
        put_text(out, name.as_str());
        out.put_u16_le(pool.len() as u16);
        for (name, member) in &**pool {
            put_text(out, name.as_str());
            put_text(out, &member.to_string());
        }
    }
}

pub fn take(bytes: &mut &[u8]) -> Result<Pools> {
    let mut pools = Pools::new();
    for _ in 0..bytes.try_get_u16_le()? {
        let name = pool_name(take_text(bytes)?)?;
        let mut pool = Pool::new();
        for _ in 0..bytes.try_get_u16_le()? {
            pool.insert(member_name(take_text(bytes)?)?, take_text(bytes)?.parse()?);
        }
        pools.insert(name, Arc::new(pool));
    }
    check_limits(&pools)?;
    Ok(pools)
}

/// A member is written as in a group: its hop, a star, and its weight.
impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}*{}", self.hop, self.weight)
    }
}

impl FromStr for Member {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse_weighted(text).map(|(hop, weight)| Member { hop, weight })
    }
}
