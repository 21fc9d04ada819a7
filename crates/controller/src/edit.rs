//! Edits, which are requests to change routes, and their results.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use model::action::{Action, Hop};
use model::pool::{ChangeId, MemberName, PoolName};
use model::routes::Routes;
use model::service::ServiceKey;

use crate::attributes::Attributes;
use crate::balancer::check::Check;
use crate::counts::EditCounts;
use crate::fleet::{Switch, SwitchId};
use crate::history::History;
use crate::policy::SwitchPolicy;

/// One request to change routes, which is made whole or not at all.
pub enum Edit {
    Routes(Vec<RouteEdit>),
    /// Replaces a switch's policy, and changes routes along with it.
    Policy(SwitchId, Box<SwitchPolicy>, Vec<RouteEdit>),
    Pool(PoolName, PoolEdit),
    Service(ServiceEdit),
    Load {
        routes: Box<Routes>,
        /// The switches that the file changes, each with the column that holds its actions.
        columns: Vec<(SwitchId, usize)>,
        /// Whether each switch that has a column loses the routes that the file lacks.
        replace: bool,
    },
    /// Undoes the changes that the history has after this version.
    Rollback(History, u64),
}

impl Edit {
    /// Whether this edit only concerns learned routes, pins and marks, which no client asks for.
    pub fn is_transient(&self) -> bool {
        let Edit::Routes(edits) = self else { return false };
        edits.iter().all(|edit| matches!(edit.origin, Origin::Dynamic | Origin::Marking))
    }

    pub fn warnings(&self) -> Vec<String> {
        if let Edit::Load { routes, .. } = self { routes.warnings.clone() } else { Vec::new() }
    }

    /// The edit that loads `routes` into each of `switches` that the file covers. The routes are
    /// checked against the ports of each switch whose ports are known.
    pub fn load(mut routes: Routes, switches: &[Arc<Switch>], replace: bool) -> Result<Edit> {
        ensure!(
            !(replace && routes.is_blank()),
            "{} is empty, as after a failed export; to remove every route, give a file with a \
             header alone",
            routes.source
        );
        let mut columns = Vec::new();
        let mut uncovered = Vec::new();
        for switch in switches {
            let own = routes.switches.iter().position(|column| column == switch.name());
            let Some(column) = own.or(routes.switches.is_empty().then_some(0)) else {
                uncovered.push(switch.name().as_str());
                continue;
            };
            let checked = switch.ports().map_or(Ok(()), |ports| routes.check_ports(column, &ports));
            let own =
                routes.iter().filter_map(|route| Some(&routes.actions[route.action(column)?]));
            let checked = switch.check_actions(own).and(checked);
            match switches {
                [_] => checked?,
                _ => checked.with_context(|| format!("switch {}", switch.name()))?,
            }
            columns.push((switch.id, column));
        }
        let source = routes.source.clone();
        if !uncovered.is_empty() {
            let uncovered = uncovered.join(", ");
            routes.warn(format!(
                "{source} has no column for these switches, which keep their routes: {uncovered}"
            ));
        }
        if !replace && routes.iter().next().is_none() {
            routes.warn(format!("{source} has no routes"));
        }
        Ok(Edit::Load { routes: Box::new(routes), columns, replace })
    }
}

pub enum PoolEdit {
    /// Gives a member its hop and its weight, and makes the pool if there is none.
    Set(MemberName, Hop, u16),
    /// Removes a member, or with `None` the whole pool.
    Remove(Option<MemberName>),
    Drain(MemberName),
    Undrain(MemberName),
    /// Sets or removes the pool's check.
    Check(Option<Check>),
    /// Says of each of these members whether it is dead, unless the pool no longer has this check.
    Health(Check, Vec<(MemberName, bool)>),
}

pub enum ServiceEdit {
    /// Adds a service with its pool and its idle time, or changes that time.
    Set(ServiceKey, PoolName, u32),
    Remove(ServiceKey),
    /// Settles the changes of each service's pool, up to the given one.
    Settle(Vec<(ServiceKey, ChangeId)>),
}

pub struct RouteEdit {
    pub name: Vec<u8>,
    /// `None` means every switch.
    pub switch: Option<SwitchId>,
    /// `None` removes the route.
    pub action: Option<Action>,
    pub origin: Origin,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    /// A route whose action is changed keeps its attributes and its marks.
    User,
    /// The route gets these attributes, and the marks of its new action.
    Attributed(Option<Attributes>),
    /// The edit replaces or removes only a learned route or a pin.
    Dynamic,
    /// The edit only sets whether a watchable route is watched, as the action's marks say.
    Marking,
}

impl RouteEdit {
    pub fn is_for(&self, switch: SwitchId) -> bool {
        self.switch.is_none_or(|only| only == switch)
    }
}

/// The result of an edit that has been made durable.
#[derive(Clone, Copy)]
pub struct Committed {
    pub counts: EditCounts,
    pub version: u64,
    pub at: Instant,
}
