//! Requests to change routes, and what comes of them.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use model::action::Action;
use model::port::PortName;
use model::routes::Routes;
use serde::{Deserialize, Serialize};

/// A switch's place among those given.
pub type SwitchId = usize;

/// It is made whole or not at all.
pub enum Edit {
    Routes(Vec<RouteEdit>),
    Load {
        routes: Box<Routes>,
        /// For each switch, the file's column for it, if there is one.
        columns: Vec<Option<usize>>,
        /// Whether those switches lose the routes that the file lacks.
        replace: bool,
    },
}

impl Edit {
    /// Loads `routes` into `only`, or into each of `switches` that the file is for. Their `ports` are
    /// checked as far as they are known.
    pub fn load(
        routes: Routes,
        switches: &[PortName],
        ports: &[Option<Vec<PortName>>],
        only: Option<SwitchId>,
        replace: bool,
    ) -> Result<Edit> {
        ensure!(
            !(replace && routes.is_blank()),
            "{} is empty, as after a failed export; to remove every route, give a file with a header alone",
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
    /// `None` is every switch.
    pub switch: Option<SwitchId>,
    /// `None` removes the route.
    pub action: Option<Action>,
    pub origin: Origin,
}

/// The name that stands for all frames without a route. No frame's name is empty.
pub const MISS: &[u8] = &[];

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
    /// OpenFlow, which alone can name [`MISS`].
    Flow(FlowAttributes),
    /// It yields to any route that is not learned.
    Learning,
}

impl RouteEdit {
    pub fn is_for(&self, switch: SwitchId) -> bool {
        self.switch.is_none_or(|only| only == switch)
    }
}

/// The names that an edit touched.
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

/// An edit that is durable.
#[derive(Clone, Copy)]
pub struct Committed {
    pub counts: EditCounts,
    pub version: u64,
    pub at: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum Rejected {
    /// The edit is at fault.
    #[error("{0:#}")]
    Invalid(anyhow::Error),
    /// The controller is.
    #[error("{0:#}")]
    Failed(anyhow::Error),
}
