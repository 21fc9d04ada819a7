//! Pools, which share flows out among next hops.
//!
//! The pool of a group (`a|b*3`) lays its members' weights end to end, and a flow's hash picks a
//! point on that line. A fleet is upgraded one host at a time, so that choice must never change. In a
//! named pool the hash picks one of the buckets that `buckets.rs` gives out.

use std::sync::Arc;

use super::buckets::{self, Buckets};
use super::hop::HopId;
use super::shortcut::Shortcut;
use super::tallies::TallyId;

/// How many hashes a flow tries over all members. If none of them picks a usable member, the flow
/// picks among the usable members only.
const MAX_PICKS: usize = 32;

/// About the most runs for each member of a group.
const RUNS_PER_MEMBER: u64 = 16;

pub struct Pool {
    members: Box<[Member]>,
    layout: Layout,
    /// Whether any member routes its frames.
    pub routes: bool,
}

enum Layout {
    /// `runs` has the first member of each `1 << shift` points. With small weights a run is one
    /// point.
    Line {
        total_weight: u64,
        runs: Box<[Member]>,
        shift: u32,
    },
    Buckets(Arc<Buckets>),
}

#[derive(Clone, Copy)]
pub struct Member {
    pub shortcut: Shortcut,
    pub hop: HopId,
    pub tally: TallyId,
    pub weight: u16,
    index: u16,
    /// The first point after this member's share of a line.
    end: u32,
}

impl Member {
    pub fn new(hop: HopId, shortcut: Shortcut, weight: u16, tally: TallyId) -> Member {
        Member { shortcut, hop, tally, weight, index: 0, end: 0 }
    }
}

impl Pool {
    /// The pool of a group, or with `buckets` a named one. There must be at least one member.
    pub fn new(mut members: Vec<Member>, buckets: Option<Arc<Buckets>>) -> Pool {
        let routes = members.iter().any(|member| !member.shortcut.is_bridged());
        let mut end = 0;
        for (member, index) in members.iter_mut().zip(0..) {
            end += u32::from(member.weight);
            member.index = index;
            member.end = end;
            // A packet that must not be routed is kept from such a pool, whichever member it gets.
            if routes && member.shortcut.is_bridged() {
                member.shortcut = Shortcut::NONE;
            }
        }
        let line = || {
            let total_weight = u64::from(end);
            let run =
                total_weight.div_ceil(RUNS_PER_MEMBER * members.len() as u64).next_power_of_two();
            let first = |point| members[members.partition_point(|member| member.end <= point)];
            let runs = (0..end).step_by(run as usize).map(first).collect();
            Layout::Line { total_weight, runs, shift: run.ilog2() }
        };
        Pool { layout: buckets.map_or_else(line, Layout::Buckets), members: members.into(), routes }
    }

    pub fn hops(&self) -> impl Iterator<Item = HopId> {
        self.members.iter().map(|member| member.hop)
    }

    #[inline(always)]
    pub(crate) fn members(&self) -> &[Member] {
        &self.members
    }

    /// The member for a flow with this hash, if that member is usable.
    #[inline(always)]
    pub fn first_choice(&self, hash: u64) -> &Member {
        let (total_weight, runs, shift) = match &self.layout {
            Layout::Line { total_weight, runs, shift } => (*total_weight, runs, shift),
            Layout::Buckets(buckets) => {
                return &self.members[usize::from(buckets[buckets::of(hash)])];
            }
        };
        let point = point(hash, total_weight);
        let mut member = &runs[(point >> shift) as usize];
        while u64::from(member.end) <= point {
            member = &self.members[usize::from(member.index) + 1];
        }
        member
    }

    /// The first usable member that a sequence of hashes picks, or else the hash with which to pick
    /// among the usable members. The sequence depends only on the flow, so a member that fails
    /// moves its own flows and no others.
    pub fn pick(&self, mut hash: u64, is_usable: impl Fn(HopId) -> bool) -> Result<&Member, u64> {
        for _ in 0..MAX_PICKS {
            let member = self.first_choice(hash);
            if is_usable(member.hop) {
                return Ok(member);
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
