//! Reads and changes one switch's flows through the controller.
//!
//! A request that must examine every flow of a large table works on a copy of the routes, on a
//! thread of its own, and makes its changes in parts. Other clients' changes go on meanwhile.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use controller::{Cause, ChangeError, SwitchHandle};
use model::policy::PortConfig;
use model::port::PortName;
use protocol::wire::Features;
use tokio::sync::oneshot;

use crate::errors::ErrorCode;
use crate::flow::{Flow, FlowRef};
use crate::layout::SwitchLayout;
use crate::request::{FlowMod, Selector};
use crate::select::Scope;
use crate::table::{TOO_OLD, Table};

/// The most flows that one job of the committer examines.
const PART: usize = 8192;

/// The index and the error of each flow-mod that was refused.
type Errors = Vec<(usize, ErrorCode)>;

/// One client's access to the flows.
pub struct Flows {
    pub handle: SwitchHandle,
    pub layout: SwitchLayout,
    /// The version of this client's last change, which a barrier waits for.
    pub version: u64,
}

impl Flows {
    /// Passes `read` the flows that `selector` selects.
    pub async fn select<T: Send + 'static>(
        &self,
        selector: Selector,
        read: impl FnOnce(&mut dyn Iterator<Item = Flow>) -> T + Send + 'static,
    ) -> Result<T> {
        let layout = self.layout.clone();
        if let Scope::Anywhere = selector.scope(&layout) {
            let selects = move |flow: &Flow| selector.selects(&layout, flow);
            return self.scan(move |flows| read(&mut flows.filter(selects))).await;
        }
        self.handle.read(move |view| Table::new(view, None).select(&layout, &selector, read)).await
    }

    /// Passes `read` a copy of every flow. The caller must hold a permit for a listing.
    async fn scan<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut dyn Iterator<Item = Flow>) -> T + Send + 'static,
    ) -> Result<T> {
        let listing = self.handle.controller.list().await?;
        let switch = self.handle.switch.id;
        let scan = move || {
            let (policy, routes) = listing.of(switch)?;
            Ok(read(&mut Flow::rules(policy).chain(routes.filter_map(Flow::of))))
        };
        tokio::task::spawn_blocking(scan).await?
    }

    /// Gives the flags of `port` that are in `mask` the values that they have in `config`.
    pub async fn configure_port(
        &mut self,
        port: PortName,
        config: PortConfig,
        mask: PortConfig,
    ) -> Result<(), ErrorCode> {
        if self.handle.switch.lacks(Features::RULES) {
            return Err(ErrorCode::PORT_MOD_FAILED.because(TOO_OLD));
        }
        let outcome = self.handle.plan(move |routes| {
            let mut table = Table::new(routes, None);
            let known = routes.switch().ports().unwrap_or_default();
            let ports = &mut table.policy.to_mut().ports;
            let own = ports.entry(port.clone()).or_default();
            *own = own.with(config, mask);
            // A port whose number has gone to another would otherwise stay in the state forever.
            ports.retain(|name, config| {
                *config != PortConfig::default() && (*name == port || known.names.contains(name))
            });
            table.into_edit()
        });
        self.version =
            outcome.await.map_err(|error| ErrorCode::PORT_MOD_FAILED.because(error))?.version;
        Ok(())
    }

    /// Commits `mods` in order.
    pub async fn commit(&mut self, mods: Arc<[FlowMod]>) -> Result<Errors> {
        let mut errors = Errors::new();
        let mut start = 0;
        for at in 0..mods.len() {
            if mods[at].scan(&self.layout).is_none()
                || self.handle.controller.read(|rib| rib.len()).await? + mods.len() <= PART
            {
                continue;
            }
            errors.extend(self.commit_some(&mods, start..at, None).await);
            errors.extend(self.commit_scan(&mods, at).await?);
            start = at + 1;
        }
        errors.extend(self.commit_some(&mods, start..mods.len(), None).await);
        Ok(errors)
    }

    /// Commits the flow-mod at `at`, which must examine every flow, in parts.
    async fn commit_scan(&mut self, mods: &Arc<[FlowMod]>, at: usize) -> Result<Errors> {
        let layout = self.layout.clone();
        let all = mods.clone();
        let _permit = self.handle.controller.listings().acquire_owned().await?;
        let names = self.scan(move |flows| {
            let selector = all[at].scan(&layout).expect("the caller found the selector");
            let mut names = Vec::new();
            for flow in flows.filter(|flow| selector.selects(&layout, flow)) {
                if let FlowRef::Name(name) = flow.key {
                    names.push(name.to_vec());
                }
            }
            // Neighbouring names share the pages of the store.
            names.sort_unstable();
            names
        });
        let mut names = names.await?.into_iter();
        // Even without names there is one part, which changes the rules.
        loop {
            let errors =
                self.commit_some(mods, at..at + 1, Some(names.by_ref().take(PART).collect())).await;
            if !errors.is_empty() || names.len() == 0 {
                return Ok(errors);
            }
        }
    }

    /// Commits the flow-mods in `range` as one edit, or one by one if that edit is invalid.
    async fn commit_some(
        &mut self,
        mods: &Arc<[FlowMod]>,
        range: Range<usize>,
        candidates: Option<Arc<[Vec<u8>]>>,
    ) -> Errors {
        let mut errors = Errors::new();
        let mut pending = Vec::from_iter((!range.is_empty()).then_some(range));
        while let Some(range) = pending.pop() {
            let layout = self.layout.clone();
            let mods = mods.clone();
            let candidates = candidates.clone();
            let indices = range.clone();
            let (send_refused, refused) = oneshot::channel();
            let outcome = self.handle.plan(move |routes| {
                let mut table = Table::new(routes, candidates.as_deref());
                let apply = |at: usize| Some((at, table.apply(&layout, &mods[at]).err()?));
                let _ = send_refused.send(Errors::from_iter(indices.filter_map(apply)));
                table.into_edit()
            });
            match outcome.await {
                Ok(outcome) => {
                    self.version = outcome.version;
                    errors.extend(refused.await.unwrap_or_default());
                }
                Err(ChangeError::Refused(Cause::Invalid, _)) if range.len() > 1 => {
                    pending.extend(range.rev().map(|at| at..at + 1))
                }
                Err(failure) => {
                    // OpenFlow has no error for a doubt.
                    let error = match failure {
                        ChangeError::Refused(Cause::Invalid, _) => ErrorCode::TABLE_FULL,
                        ChangeError::Refused(..) | ChangeError::InDoubt(_) => {
                            ErrorCode::FLOW_FAILED
                        }
                    };
                    errors.extend(range.map(|at| (at, error.clone().because(&failure))));
                }
            }
        }
        errors
    }
}
