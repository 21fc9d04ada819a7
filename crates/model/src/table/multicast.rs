//! Which kinds of group address a table has routes for.

use crate::name::{Field, Match};
use frame::Mac;

/// Whether any route has a multicast `eth_dst`, and whether any has the broadcast address. Frames
/// to a kind of address that has no route are flooded without a lookup, so that no false match can
/// misdirect them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MulticastRoutes {
    pub multicast: bool,
    pub broadcast: bool,
}

/// The `eth_dst` of a name, or the zero MAC if the match has no such field.
fn destination(fields: &Match, name: &[u8]) -> Mac {
    fields
        .value(name, Field::EthDst)
        .and_then(|dst| dst.try_into().ok())
        .map_or(Mac::default(), Mac)
}

impl MulticastRoutes {
    /// The flags that a route for `name` sets. A unicast destination sets neither flag.
    pub fn of(fields: &Match, name: &[u8]) -> MulticastRoutes {
        let dst = destination(fields, name);
        MulticastRoutes {
            multicast: dst.is_group() && dst != Mac::BROADCAST,
            broadcast: dst == Mac::BROADCAST,
        }
    }

    pub fn or(self, other: MulticastRoutes) -> MulticastRoutes {
        MulticastRoutes {
            multicast: self.multicast | other.multicast,
            broadcast: self.broadcast | other.broadcast,
        }
    }

    /// Whether `name` may have a route, judging by its `eth_dst`.
    #[inline]
    pub fn admit_name(self, fields: &Match, name: &[u8]) -> bool {
        match (fields.fields(), name.first_chunk()) {
            ([Field::EthDst], Some(&dst)) => self.admit(Mac(dst)),
            (all, _) => !all.contains(&Field::EthDst) || self.admit(destination(fields, name)),
        }
    }

    /// Whether a frame to `dst` may have a route.
    #[inline]
    pub fn admit(self, dst: Mac) -> bool {
        !dst.is_group() || if dst == Mac::BROADCAST { self.broadcast } else { self.multicast }
    }
}
