//! What learning and OpenFlow need in order to work on one switch.

use std::sync::Arc;

use anyhow::Result;
use protocol::client::EventChannel;

use crate::edit::Edit;
use crate::error::ChangeError;
use crate::fleet::Switch;
use crate::handle::Controller;
use crate::outcome::Outcome;
use crate::rib::{Follower, SwitchView};

#[derive(Clone)]
pub struct SwitchHandle {
    pub controller: Controller,
    pub switch: Arc<Switch>,
    pub events: EventChannel,
}

impl SwitchHandle {
    pub fn name(&self) -> &str {
        self.switch.name().as_str()
    }

    /// Runs a short `query`. This fails only if the switch is gone, or the controller is stopping.
    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(SwitchView) -> T + Send + 'static,
    ) -> Result<T> {
        let id = self.switch.id;
        self.controller.read(move |rib| rib.of(id).map(query)).await?
    }

    /// Computes an edit from the current routes with `plan`, and makes it.
    pub async fn plan(
        &self,
        plan: impl FnOnce(SwitchView) -> Edit + Send + 'static,
    ) -> Result<Outcome, ChangeError> {
        let id = self.switch.id;
        self.controller.plan(move |rib| rib.of(id).map_or(Edit::Routes(Vec::new()), plan)).await
    }

    /// Shows `start` the routes, and tells the follower that it returns of each later change.
    pub async fn follow(
        &self,
        start: impl FnOnce(SwitchView) -> Follower + Send + 'static,
    ) -> Result<()> {
        let id = self.switch.id;
        self.controller
            .run_on_committer(move |committer| committer.writer.follow(id, start))
            .await?
    }
}
