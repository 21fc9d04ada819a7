//! Pools: named sets of next hops, among which the action `@POOL` shares flows out.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Error, Result, ensure};
use bytes::{Buf, BufMut};

use crate::action::{Hop, parse_weighted};
use crate::codec::{put_text, take_text};
use crate::port::PortName;

pub const MAX_POOLS: usize = 1024;
pub const MAX_POOL_MEMBERS: usize = 1024;
/// The most members of all pools together.
pub const MAX_ALL_MEMBERS: usize = 16_384;
/// The most changes that one pool remembers.
pub const MAX_CHANGES: usize = 8;

/// A change of a pool is known by the version of the routes that made it.
pub type ChangeId = u64;

/// Pools and their members are named by the rules for ports.
pub type PoolName = PortName;
pub type MemberName = PortName;

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub hop: Hop,
    pub weight: u16,
    /// Whether the member is to get no new flows.
    pub is_draining: bool,
    /// Whether the member has failed its pool's check.
    pub is_dead: bool,
    /// The weight with which the member served before each change that some service has yet to
    /// settle. A member that did not serve then has no entry.
    pub earlier: BTreeMap<ChangeId, u16>,
}

impl Member {
    pub fn new(hop: Hop, weight: u16) -> Member {
        Member { hop, weight, is_draining: false, is_dead: false, earlier: BTreeMap::new() }
    }
}

pub type Pool = BTreeMap<MemberName, Member>;

/// Whether every member that is not draining is dead. The check is then more likely to be wrong
/// than the servers, so it is ignored.
pub fn fails_open(pool: &Pool) -> bool {
    pool.values().all(|member| member.is_draining || member.is_dead)
}

/// For each member, whether it can still have connections.
pub fn alive(pool: &Pool) -> impl Iterator<Item = bool> {
    let fails_open = fails_open(pool);
    pool.values().map(move |member| fails_open || !member.is_dead)
}

/// The weight with which each member gets new flows. A pool that has members has some weight.
pub fn weights(pool: &Pool) -> Vec<u16> {
    let all_drain = pool.values().all(|member| member.is_draining);
    let weight = |(member, is_alive): (&Member, bool)| {
        if is_alive && (all_drain || !member.is_draining) { member.weight } else { 0 }
    };
    pool.values().zip(alive(pool)).map(weight).collect()
}

/// The changes that a pool remembers, from the oldest.
pub fn changes(pool: &Pool) -> BTreeSet<ChangeId> {
    pool.values().flat_map(|member| member.earlier.keys().copied()).collect()
}

/// The weight with which each member served before `change`.
pub fn weights_before(pool: &Pool, change: ChangeId) -> Vec<u16> {
    pool.values().map(|member| member.earlier.get(&change).copied().unwrap_or(0)).collect()
}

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
        pools.values().all(|pool| changes(pool).len() <= MAX_CHANGES),
        "a pool remembers at most {MAX_CHANGES} changes"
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

/// A member is written as in a group, with its hop, a star and its weight. Any of `draining`,
/// `dead` and `CHANGE=WEIGHT` follow, each after a semicolon.
impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}*{}", self.hop, self.weight)?;
        if self.is_draining {
            f.write_str(";draining")?;
        }
        if self.is_dead {
            f.write_str(";dead")?;
        }
        self.earlier.iter().try_for_each(|(change, weight)| write!(f, ";{change}={weight}"))
    }
}

impl FromStr for Member {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.split(';');
        let (hop, weight) = parse_weighted(parts.next().unwrap_or_default())?;
        let mut member = Member::new(hop, weight);
        for part in parts {
            match part {
                "draining" => member.is_draining = true,
                "dead" => member.is_dead = true,
                _ => {
                    let (change, weight) = part.split_once('=').context("a member is damaged")?;
                    member.earlier.insert(change.parse()?, weight.parse::<NonZeroU16>()?.get());
                }
            }
        }
        Ok(member)
    }
}
