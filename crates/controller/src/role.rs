//! Whether a process controls its switches alone, or in turn with others.

use std::sync::Arc;

use crate::cluster::Member;
use crate::handle::Controller;
use crate::status::ClusterStatus;

#[derive(Clone)]
pub enum Role {
    Alone(Controller),
    Member(Arc<Member>),
}

impl Role {
    /// The controller that takes changes, unless this process is a standby.
    pub fn leading(&self) -> Option<Controller> {
        match self {
            Role::Alone(controller) => Some(controller.clone()),
            Role::Member(member) => member.leading(),
        }
    }

    pub fn fails_to_compact(&self) -> bool {
        matches!(self, Role::Member(member) if member.fails_to_compact())
    }

    pub fn cluster(&self) -> Option<ClusterStatus> {
        match self {
            Role::Alone(_) => None,
            Role::Member(member) => Some(member.status()),
        }
    }
}
