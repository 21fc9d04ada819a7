//! Copying a whole state into etcd, and out of it.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use protocol::wire::StateId;

use super::leadership::Leadership;
use super::log::Log;
use crate::etcd::Settings;
use crate::store::{Header, Keyspace, Memory, Store};

/// Copies `from` into etcd. Routes that etcd already holds are lost only if `replaces` is set.
pub fn import(from: &dyn Store, settings: &Arc<Settings>, replaces: bool) -> Result<Header> {
    let (state, mut log) = (Memory::copy_of(from)?, Log::new(settings)?);
    let header = state.header.clone().context("the state is empty")?;
    let leadership = Leadership::take(&mut log, "`concise state import`")?;
    let leader = log.follow()?.unwrap_or_default();
    let Some(leadership) = leadership else {
        bail!("{leader} leads the cluster under {}; stop its controllers first", settings.prefix)
    };
    ensure!(
        replaces
            || log.state.keyspaces()?.iter().all(|name| *name == Keyspace::Receipts.to_string()),
        "etcd already holds a state under {}; give --replace to lose it, or another --etcd-prefix",
        settings.prefix
    );
    log.replace(leadership.term.epoch, &header, &state)?;
    Ok(header)
}

/// Copies the state in etcd, as it is at one moment, into the empty store that `open` returns.
pub fn export<S: Store>(
    settings: &Arc<Settings>,
    open: impl FnOnce() -> Result<S>,
) -> Result<Header> {
    let mut log = Log::new(settings)?;
    log.follow()?;
    let header = log
        .state
        .header
        .clone()
        .with_context(|| format!("etcd holds no state under {}", settings.prefix))?;
    // With an id of its own, the copy is not taken for a former leader of the cluster.
    let header = Header { id: Some(StateId::random()), ..header };
    log.state.apply(header.clone(), vec![(Keyspace::Receipts.to_string(), None)]);
    log.state.write_to(&mut open()?, &header)?;
    Ok(header)
}
