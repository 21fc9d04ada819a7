//! Pools, which share flows out among next hops.
//!
//! The pool of a group (`a|b*3`) lays its members' weights end to end, and a flow's hash picks a
//! point on that line. A fleet is upgraded one host at a time, so that choice must never change.

use super::hop::HopId;
use super::shortcut::Shortcut;
use super::table::NextHops;

/// How many hashes a flow tries over all members. If none of them picks a usable member, the flow
/// picks among the usable members only.
const MAX_PICKS: usize = 32;

/// About the most buckets for each member.
const BUCKETS_PER_MEMBER: u64 = 16;

pub struct Pool {
    members: Box<[Member]>,
    total_weight: u64,
    /// The first member of each run of `1 << shift` points. With small weights a run is one point.
    buckets: Box<[Member]>,
    shift: u32,
}

#[derive(Clone, Copy)]
pub struct Member {
    pub shortcut: Shortcut,
    pub hop: HopId,
    pub weight: u16,
    index: u16,
    /// The first point after this member's share.
    end: u32,
}

impl Pool {
    /// There must be at least one member.
    pub fn of_group(weighted: &[(HopId, u16)], hops: &NextHops) -> Pool {
        let mut members = Vec::new();
        let mut end = 0;
        for (&(hop, weight), index) in weighted.iter().zip(0..) {
            end += u32::from(weight);
            members.push(Member { shortcut: hops.shortcut(hop), hop, weight, index, end });
        }
        let total_weight = u64::from(end);
        let run =
            total_weight.div_ceil(BUCKETS_PER_MEMBER * members.len() as u64).next_power_of_two();
        let first = |point| members[members.partition_point(|member| member.end <= point)];
        let buckets = (0..end).step_by(run as usize).map(first).collect();
        Pool { members: members.into(), total_weight, buckets, shift: run.ilog2() }
    }

    pub fn hops(&self) -> impl Iterator<Item = HopId> {
        self.members.iter().map(|member| member.hop)
    }

    pub(super) fn members(&self) -> &[Member] {
        &self.members
    }

    /// The member for a flow with this hash, if that member is usable.
    #[inline(always)]
    pub fn first_choice(&self, hash: u64) -> &Member {
        let point = point(hash, self.total_weight);
        let mut member = &self.buckets[(point >> self.shift) as usize];
        while u64::from(member.end) <= point {
            member = &self.members[usize::from(member.index) + 1];
        }
        member
    }

    /// The first usable member that a sequence of hashes picks, or else the hash with which to pick
    /// among the usable members. The sequence depends only on the flow, so a member that fails
    /// moves its own flows and no others.
    pub fn pick(&self, mut hash: u64, is_usable: impl Fn(HopId) -> bool) -> Result<HopId, u64> {
        for _ in 0..MAX_PICKS {
            let hop = self.first_choice(hash).hop;
            if is_usable(hop) {
                return Ok(hop);
            }
            hash = (hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).wrapping_add(1);
        }
        Err(hash)
    }
}

/// The point below `total` that a hash picks.
#[inline(always)]
pub fn point(hash: u64, total: u64) -> u64 {
    ((hash >> 32) * total) >> 32
}
