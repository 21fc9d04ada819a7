//! Whose table a forwarder holds, and the rule that keeps another owner from wiping it by mistake.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};
use bytes::{Buf, BufMut};
use model::codec::{put_text, take_text};
use model::port::PortName;
use model::text::count;

/// A table may lose this many names to a new owner, even if they are most of its names.
const HARMLESS_LOSS: u64 = 100;

/// The random number that tells one controller's state from every other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StateId(pub u64);

/// A controller's state, and the name by which that controller knows the forwarder.
#[derive(Clone, Debug, PartialEq)]
pub struct Owner {
    pub state: StateId,
    pub switch: PortName,
}

/// What a controller says of itself in its hello.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub owner: Owner,
    /// The number of static routes and services in the table that the controller would send.
    pub names: u64,
    /// Whether an operator has said that this table is meant to replace any other.
    pub adopts: bool,
    /// The names of all the controller's switches.
    pub fleet: Vec<PortName>,
    /// A number that is higher for each later leader of a cluster, or zero without a cluster.
    pub epoch: u64,
}

/// The latest leader of a cluster that a forwarder has seen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leader {
    pub state: StateId,
    pub epoch: u64,
}

impl Claim {
    pub fn leader(&self) -> Option<Leader> {
        (self.epoch > 0).then_some(Leader { state: self.owner.state, epoch: self.epoch })
    }

    /// Whether this controller has taken over from the one that made the claim `other`.
    pub fn succeeds(&self, other: &Claim) -> bool {
        self.owner.state == other.owner.state && self.epoch > other.epoch
    }

    /// Why this controller is refused by a forwarder that has seen `latest`, if it is.
    pub fn objection_by_epoch(&self, latest: Leader) -> Option<String> {
        (latest.state == self.owner.state && latest.epoch > self.epoch && !self.adopts).then(|| {
            format!(
                "held back: the forwarder has seen epoch {} of state {}, and is offered epoch {}; if no \
                 later leader exists, as after etcd was restored, run `concise switch adopt {}`",
                latest.epoch, latest.state, self.epoch, self.owner.switch
            )
        })
    }

    /// Why a table of `names` names that belongs to `holder` must be kept, if it must.
    pub fn objection(&self, holder: &Owner, names: u64) -> Option<String> {
        let is_crossed = holder.state == self.owner.state && self.fleet.contains(&holder.switch);
        let lost = names.saturating_sub(self.names);
        let is_wipe = lost > 0 && self.names == 0 || lost > HARMLESS_LOSS.max(names / 2);
        let check = if is_crossed {
            "whether the two addresses are crossed"
        } else {
            "--state and --switch"
        };
        (*holder != self.owner && !self.adopts && (is_crossed || is_wipe)).then(|| {
            format!(
                "held back: the forwarder keeps its {} for {holder}, and is offered {} for {}; \
                 check {check}, or run `concise switch adopt {}` to replace the table",
                count(names, "name"),
                self.names,
                self.owner,
                self.owner.switch
            )
        })
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.owner.state.0);
        put_text(out, self.owner.switch.as_str());
        out.put_u64_le(self.names);
        out.put_u8(self.adopts.into());
        put_names(out, &self.fleet);
        out.put_u64_le(self.epoch);
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<Claim> {
        Ok(Claim {
            owner: Owner {
                state: StateId(bytes.try_get_u64_le()?),
                switch: take_text(bytes)?.parse()?,
            },
            names: bytes.try_get_u64_le()?,
            adopts: bytes.try_get_u8()? != 0,
            fleet: take_names(bytes)?,
            epoch: bytes.try_get_u64_le()?,
        })
    }
}

pub(super) fn put_names(out: &mut Vec<u8>, names: &[PortName]) {
    out.put_u16_le(names.len() as u16);
    names.iter().for_each(|name| put_text(out, name.as_str()));
}

pub(super) fn take_names(bytes: &mut &[u8]) -> Result<Vec<PortName>> {
    (0..bytes.try_get_u16_le()?).map(|_| take_text(bytes)?.parse()).collect()
}

impl StateId {
    pub fn random() -> StateId {
        StateId(daemon::random::unique())
    }
}

impl fmt::Display for StateId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for StateId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        u64::from_str_radix(text, 16).map(StateId).context("a state's id is 16 hex digits")
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "switch {} of state {}", self.switch, self.state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a table of switch `a` in state 1 is kept from a controller with the switches
    /// `fleet`, which dials it as the first of them.
    fn is_kept(held: u64, state: u64, fleet: &str, names: u64, adopts: bool) -> bool {
        let fleet: Vec<PortName> = fleet.split(' ').map(|name| name.parse().unwrap()).collect();
        let owner = Owner { state: StateId(state), switch: fleet[0].clone() };
        let holder = Owner { state: StateId(1), switch: "a".parse().unwrap() };
        Claim { owner, names, adopts, fleet, epoch: 0 }.objection(&holder, held).is_some()
    }

    #[test]
    fn another_owner_may_not_bring_nothing_or_lose_over_half_and_over_a_hundred() {
        let cases = [
            (1, 0, true),
            (0, 0, false),
            (101, 1, false),
            (102, 1, true),
            (5000, 2500, false),
            (5000, 2499, true),
        ];
        for (held, names, kept) in cases {
            assert_eq!(is_kept(held, 2, "a", names, false), kept, "{held} to {names}");
            assert_eq!(is_kept(held, 1, "typo", names, false), kept, "{held} to {names}");
            assert!(!is_kept(held, 1, "a", names, false) && !is_kept(held, 2, "a", names, true));
        }
    }

    #[test]
    fn crossed_switches_are_kept_at_any_size() {
        assert!(
            [(0, 0), (0, 9), (9, 9)]
                .iter()
                .all(|&(held, names)| is_kept(held, 1, "b a", names, false))
        );
        assert!(!is_kept(9, 1, "b a", 9, true) && !is_kept(9, 2, "b a", 9, false));
    }
}
