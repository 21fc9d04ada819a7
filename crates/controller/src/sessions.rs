//! The tasks of each switch, which start when the switch is added and end when it is removed.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use protocol::client::{Endpoint, Inquiry, Subscription, SwitchSession, UpdateSource};
use protocol::wire::{Claim, Features, Owner};
use tokio::task::JoinSet;

use crate::fleet::{self, Switch};
use crate::handle::Controller;

impl Controller {
    /// Keeps one switch up to date, for as long as the future is polled.
    pub fn session(
        &self,
        switch: &Arc<Switch>,
        endpoint: Endpoint,
    ) -> BoxFuture<'static, Result<()>> {
        let (name, status) = (switch.name().clone(), switch.status.clone());
        let updates = SwitchUpdates { controller: self.clone(), switch: switch.clone() };
        Box::pin(SwitchSession { name, status, updates }.run(endpoint))
    }

    /// Runs the work that `start` gives for each switch, for as long as that switch is in the
    /// fleet. Returns the first error of any of that work.
    pub async fn supervise(
        &self,
        mut start: impl FnMut(&Arc<Switch>) -> BoxFuture<'static, Result<()>>,
    ) -> Result<()> {
        let (mut fleets, mut tasks, mut running) =
            (self.watch_fleet(), JoinSet::new(), HashMap::new());
        loop {
            let fleet = fleets.borrow_and_update().clone();
            let mut gone = std::mem::take(&mut running);
            for switch in &*fleet {
                let task = gone
                    .remove(&switch.id)
                    .unwrap_or_else(|| (switch.clone(), tasks.spawn(start(switch))));
                running.insert(switch.id, task);
            }
            for (switch, task) in gone.into_values() {
                task.abort();
                log::info!("switch {}: removed; its forwarder keeps its last table", switch.name());
                switch.disconnect("the switch was removed");
            }
            tokio::select! {
                Ok(()) = fleets.changed() => {}
                Some(ended) = tasks.join_next() => ended.unwrap_or(Ok(()))?,
                else => return Ok(()),
            }
        }
    }
}

/// The source of updates for the session with one switch.
struct SwitchUpdates {
    controller: Controller,
    switch: Arc<Switch>,
}

impl UpdateSource for SwitchUpdates {
    async fn claim(&self) -> Result<Claim> {
        let SwitchUpdates { controller, switch } = self;
        let id = switch.id;
        let names = controller.read(move |rib| rib.of(id).map(|view| view.static_names()));
        Ok(Claim {
            owner: Owner { state: controller.id(), switch: switch.name().clone() },
            names: names.await??,
            epoch: controller.epoch().unwrap_or(0),
            adopts: switch.status.borrow().adopts,
            fleet: fleet::names(&controller.fleet()),
        })
    }

    async fn check(&self, features: Features) -> Result<()> {
        if features.has(Features::ALL) {
            return Ok(());
        }
        let id = self.switch.id;
        self.controller.read(move |rib| rib.of(id)?.check_reader(features)).await?
    }

    async fn subscribe(
        &self,
        table: Option<(u64, u64)>,
        features: Features,
    ) -> Result<Subscription> {
        let id = self.switch.id;
        let subscribed = self
            .controller
            .run_on_committer(move |committer| committer.subscribe(id, table, features));
        subscribed.await?
    }

    async fn redial(&self) {
        self.switch.redial.notified().await;
    }

    async fn stats_wanted(&self) {
        self.switch.stats_wanted.notified().await;
    }

    async fn inquiry(&self) -> Inquiry {
        self.switch.inquiries.lock().await.recv().await.expect("the switch holds the sender")
    }

    fn take_stats(&self, json: Bytes) {
        self.switch.stats.send_replace(json);
    }
}
