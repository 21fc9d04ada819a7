//! Actions whose port names are resolved to the ports of one switch.

use std::sync::Arc;

use model::action::{Action, Marks};
use model::port::PortSet;

use crate::next_hop::hop::HopId;
use crate::next_hop::named::PoolId;
use crate::next_hop::pool::Pool;
use crate::next_hop::shortcut::{Pin, Shortcut};
use crate::next_hop::table::NextHops;
use crate::next_hop::tallies::TallyId;
use crate::switch::Switch;
use crate::verdict::DropReason;

#[derive(Clone)]
pub struct ResolvedAction {
    pub target: Target,
    /// The reason to give the controller, if it gets the frame too.
    pub punt: Option<DropReason>,
    pub marks: Marks,
    pub shortcut: Shortcut,
}

/// Where an action sends a frame.
#[derive(Clone)]
pub enum Target {
    Ports(PortSet),
    /// To a station's port, or as a flood if that port is of no use.
    Learned(PortSet),
    /// The same for a station behind a tunnel's endpoint.
    LearnedRemote(HopId),
    NextHop(HopId),
    Group(Arc<Pool>),
    Pool(PoolId),
    /// To every port but the input port, even with `--hairpin`.
    Flood,
    /// Out of the input port, and to `others` or as a flood.
    Back {
        others: PortSet,
        floods: bool,
    },
    Drop(DropReason),
}

impl ResolvedAction {
    /// Resolves `action`, which drops or punts frames for `reason`. Ports that the switch lacks are
    /// left out. The result holds its next hops until [`Self::release`].
    pub fn new(action: &Action, reason: DropReason, switch: &Switch, hops: &mut NextHops) -> Self {
        let (sent, punt) = match action.bare() {
            Action::Controller => (&Action::Drop, Some(reason)),
            Action::AndController(sent) => (&**sent, Some(reason)),
            sent => (sent, None),
        };
        let ports: PortSet =
            sent.ports().into_iter().filter_map(|port| switch.find(port)).collect();
        let target = match sent {
            Action::Flood => Target::Flood,
            Action::Learned(hop)
                if hop.to.is_some() && !(ports & switch.tunnels.ports).is_empty() =>
            {
                Target::LearnedRemote(hops.hold(hop, switch))
            }
            Action::Learned(hop) if hop.to.is_some() => Target::Learned(PortSet::EMPTY),
            Action::Learned(_) => Target::Learned(ports - switch.routed()),
            Action::Pool(name) => Target::Pool(hops.pools.id(name)),
            Action::Pin(pool, member) => {
                let member = hops.pools.get(pool).and_then(|named| named.tally_of(member));
                let is_watched = action.marks().is_watched;
                return Self::pin(Pin { member: member.unwrap_or(TallyId::NONE), is_watched });
            }
            Action::Back(others) => {
                Target::Back { others: ports, floods: **others == Action::Flood }
            }
            Action::Drop => Target::Drop(reason),
            _ if ports.is_empty() => Target::Drop(DropReason::LinkDown),
            Action::Send(hop) if !hop.is_plain() => Target::NextHop(hops.hold(hop, switch)),
            Action::Group(members) => {
                let present = members.iter().filter(|(hop, _)| switch.find(&hop.port).is_some());
                let held =
                    present.map(|(hop, weight)| hops.member(hop, *weight, TallyId::NONE, switch));
                Target::Group(Arc::new(Pool::new(held.collect(), None)))
            }
            _ => Target::Ports(ports),
        };
        let shortcut = match &target {
            _ if punt.is_some() => Shortcut::NONE,
            Target::Ports(ports) | Target::Learned(ports) => {
                ports.only().map_or(Shortcut::NONE, Shortcut::switched)
            }
            Target::LearnedRemote(id) => hops.shortcut(*id, switch).learned_remote(),
            Target::NextHop(id) => hops.shortcut(*id, switch),
            Target::Group(_) | Target::Pool(_) => Shortcut::POOL,
            Target::Flood | Target::Back { .. } | Target::Drop(_) => Shortcut::NONE,
        };
        ResolvedAction { target, punt, marks: action.marks(), shortcut }
    }

    /// A pin has its target only if its service is gone, and it is then about to be removed.
    fn pin(pin: Pin) -> Self {
        let target = Target::Drop(DropReason::Unknown);
        ResolvedAction { target, punt: None, marks: Marks::default(), shortcut: Shortcut::pin(pin) }
    }

    pub fn release(&self, hops: &mut NextHops) {
        match &self.target {
            Target::NextHop(id) | Target::LearnedRemote(id) => hops.release(*id),
            Target::Group(pool) => pool.hops().for_each(|id| hops.release(id)),
            _ => {}
        }
    }

    /// Whether frames that get this action must be reported. A learned route is used by the frames
    /// from its station instead.
    #[inline]
    pub fn is_watched_flow(&self) -> bool {
        self.marks.is_watched
            && !matches!(self.target, Target::Learned(_) | Target::LearnedRemote(_))
    }
}
