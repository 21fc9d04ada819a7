//! The choice of a member in a pool that has members which are of no use.
//!
//! When nearly all are, a flow picks among the rest. Listing those takes time for each member, so
//! an lcore keeps its last list for as long as that holds.

use std::net::IpAddr;

use model::action::MAX_MEMBERS;
use model::port::PortSet;

use super::hop::HopId;
use super::pool::{Member, Pool, point};
use crate::verdict::DropReason;

/// All that decides which members of a pool are usable.
#[derive(Clone, Copy, PartialEq)]
pub struct Circumstances {
    /// The serial of the FIB.
    pub fib: u64,
    /// The epoch of the neighbours.
    pub neighbors: u64,
    pub carriers: PortSet,
    pub back: PortSet,
    pub down: PortSet,
    /// The frame's VNI or 0, and the endpoint that it came from.
    pub vni: u32,
    pub endpoint: Option<IpAddr>,
}

pub struct Survivors {
    /// The address of the pool, which stays valid as long as its FIB.
    of: Option<(usize, Circumstances)>,
    /// Each usable member, and the first point after its share.
    shares: Vec<(Member, u64)>,
    /// The reason for a drop if there is none. The member that is nearest to being usable gives it.
    reason: DropReason,
}

impl Survivors {
    pub fn new() -> Survivors {
        let shares = Vec::with_capacity(MAX_MEMBERS);
        Survivors { of: None, shares, reason: DropReason::SamePort }
    }

    /// The member for a flow. `check` must depend on nothing but `now`.
    #[inline]
    pub fn pick(
        &mut self,
        pool: &Pool,
        hash: u64,
        now: Circumstances,
        check: impl Fn(HopId) -> Result<(), DropReason>,
    ) -> Result<Member, DropReason> {
        let of = Some((std::ptr::from_ref(pool).addr(), now));
        if self.of == of && self.shares.len() <= 1 {
            return self.among_usable(hash);
        }
        pool.pick(hash, |hop| check(hop).is_ok()).copied().or_else(|hash| {
            if self.of != of {
                self.of = of;
                self.list(pool, check);
            }
            self.among_usable(hash)
        })
    }

    #[cold]
    fn list(&mut self, pool: &Pool, check: impl Fn(HopId) -> Result<(), DropReason>) {
        self.shares.clear();
        self.reason = DropReason::SamePort;
        let nearness = |reason| {
            let order = [DropReason::Vlan, DropReason::LinkDown, DropReason::NoNeighbor];
            order.iter().position(|&own| own == reason)
        };
        let mut end = 0;
        for member in pool.members().iter().filter(|member| member.weight > 0) {
            match check(member.hop) {
                Ok(()) => {
                    end += u64::from(member.weight);
                    self.shares.push((*member, end));
                }
                Err(reason) if nearness(reason) > nearness(self.reason) => self.reason = reason,
                Err(_) => {}
            }
        }
    }

    #[inline]
    fn among_usable(&self, hash: u64) -> Result<Member, DropReason> {
        let &(_, total) = self.shares.last().ok_or(self.reason)?;
        let point = point(hash, total);
        Ok(self.shares[self.shares.partition_point(|&(_, end)| end <= point)].0)
    }
}
