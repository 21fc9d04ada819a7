//! Copying a whole state into etcd, and out of it.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use protocol::wire::StateId;

use super::leadership::Leadership;
use super::log::Log;
use crate::error::ChangeError;
use crate::etcd::Settings;
use crate::store::{Header, Keyspace, Memory, Store};

/// Copies `from` into etcd. Routes that etcd already holds are lost only if `replaces` is set.
pub fn import(
    from: &dyn Store,
    settings: &Arc<Settings>,
    replaces: bool,
) -> Result<Header, ChangeError> {
    let state = Memory::copy_of(from)?;
    let mut log = Log::new(settings)?;
    let prefix = &settings.prefix;
    let header = state.header.clone().context("the state is empty")?;
    let leadership = Leadership::take(&mut log, "`concise state import`")?;
    let leader = log.follow()?.unwrap_or_default();
    let leadership = leadership.with_context(|| {
        format!("{leader} leads the cluster under {prefix}; stop its controllers first")
    })?;
    let of_the_past =
        [Keyspace::Receipts, Keyspace::Requests, Keyspace::History].map(|own| own.to_string());
    if !replaces && log.state.keyspaces()?.iter().any(|name| !of_the_past.contains(name)) {
        return Err(ChangeError::invalid(anyhow!(
            "etcd already holds a state under {prefix}; give --replace to lose it, or another --etcd-prefix"
        )));
    }
    log.replace(leadership.term.epoch, &header, &state)?;
    Ok(header)
}

/// Copies the state in etcd, as it is at one moment, into the empty store that `open` returns.
pub fn export<S: Store>(
    settings: &Arc<Settings>,
    open: impl FnOnce() -> Result<S>,
) -> Result<Header> {
    let mut log = Log::new(settings)?;
    log.follow().map_err(ChangeError::into_error)?;
    let header = log
        .state
        .header
        .clone()
        .with_context(|| format!("etcd holds no state under {}", settings.prefix))?;
    // With an id of its own, the copy is not taken for a former leader of the cluster.
    let header = Header { id: Some(StateId::random()), ..header };
    let cleared = [Keyspace::Receipts, Keyspace::Requests].map(|own| (own.to_string(), None));
    log.state.apply(header.clone(), cleared.into());
    log.state.write_to(&mut open()?, &header).map_err(ChangeError::into_error)?;
    Ok(header)
}
