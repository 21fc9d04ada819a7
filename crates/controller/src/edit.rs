//! Edits, which are requests to change routes, and their results.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use model::action::Action;
use model::port::PortName;
use model::routes::Routes;
use serde::{Deserialize, Serialize};

/// A switch's index in the controller's list of switches.
pub type SwitchId = usize;

/// One request to change routes, which is made whole or not at all.
pub enum Edit {
    Routes(Vec<RouteEdit>),
    Load {
        routes: Box<Routes>,
        /// For each switch, the column of the file that holds its actions. A switch with `None` is
        /// left unchanged.
        columns: Vec<Option<usize>>,
        /// Whether each switch that has a column loses the routes that the file lacks.
        replace: bool,
    },
}

impl Edit {
    /// The edit that loads `routes` into the switch `only`, or else into each of `switches` that
    /// the file covers. The routes are checked against the `ports` of each switch whose ports are
    /// known.
    pub fn load(
        routes: Routes,
        switches: &[PortName],
        ports: &[Option<Vec<PortName>>],
        only: Option<SwitchId>,
        replace: bool,
    ) -> Result<Edit> {
        ensure!(
            !(replace && routes.is_blank()),
            "{} is empty, as after a failed export; to remove every route, give a file with a \
             header alone",
            routes.source
        );
        let column = |(switch, name): (usize, &PortName)| match routes.switches[..] {
            _ if only.is_some_and(|only| only != switch) => None,
            [] => Some(0),
            _ => routes.switches.iter().position(|column| column == name),
        };
        let columns: Vec<_> = switches.iter().enumerate().map(column).collect();
        for ((column, ports), switch) in columns.iter().zip(ports).zip(switches) {
            if let (Some(column), Some(ports)) = (column, ports) {
                let checked = routes.check_ports(*column, ports);
                if switches.len() > 1 {
                    checked.with_context(|| format!("switch {switch}"))?
                } else {
                    checked?
                }
            }
        }
        Ok(Edit::Load { routes: Box::new(routes), columns, replace })
    }
}

pub struct RouteEdit {
    pub name: Vec<u8>,
    /// `None` means every switch.
    pub switch: Option<SwitchId>,
    /// `None` removes the route.
    pub action: Option<Action>,
    pub origin: Origin,
}

/// The name of OpenFlow's table-miss flow, which applies to every frame without a route. This name
/// cannot clash with a route, because no frame's name is empty.
pub const MISS: &[u8] = &[];

/// What an OpenFlow flow has in addition to its name and action.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlowAttributes {
    pub priority: u16,
    pub cookie: u64,
}

impl Default for FlowAttributes {
    fn default() -> Self {
        FlowAttributes { priority: 0x8000, cookie: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    User,
    /// The edit comes from OpenFlow, which is the only origin that can name [`MISS`].
    Flow(FlowAttributes),
    /// The edit comes from learning, and never replaces or removes a route that is not learned.
    Learning,
}

impl RouteEdit {
    pub fn is_for(&self, switch: SwitchId) -> bool {
        self.switch.is_none_or(|only| only == switch)
    }
}

/// How many names an edit added, changed, removed and left unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EditCounts {
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
    pub unchanged: usize,
}

impl std::fmt::Display for EditCounts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let EditCounts { added, changed, removed, unchanged } = self;
        write!(f, "{added} added, {changed} changed, {removed} removed, {unchanged} unchanged")
    }
}

/// The result of an edit that has been made durable.
#[derive(Clone, Copy)]
pub struct Committed {
    pub counts: EditCounts,
    pub version: u64,
    pub at: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum Rejected {
    /// The edit itself is invalid.
    #[error("{0:#}")]
    Invalid(anyhow::Error),
    /// The controller failed to make the edit, for instance because the store could not be written.
    #[error("{0:#}")]
    Failed(anyhow::Error),
}
