//! The main loop of a controller in a cluster: it follows the log, and leads when no other does.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use daemon::shutdown::Shutdown;
use parking_lot::Mutex;

use super::leadership::{Leadership, Term};
use super::log::{DEPOSED, Log};
use super::member::Member;
use super::store::{LeaderStore, RECLAIM_PAUSE};
use crate::error::{Cause, ChangeError};
use crate::etcd::Settings;
use crate::handle::Controller;
use crate::store::{Header, Store};

/// How often a standby reads the log and the leader's key.
const POLL_PERIOD: Duration = Duration::from_millis(100);

pub struct Candidate {
    log: Arc<Mutex<Log>>,
    member: Arc<Member>,
}

/// Whether an error comes from etcd's condition, and not from this controller's flags or files.
fn will_pass(error: &ChangeError) -> bool {
    match error {
        ChangeError::Refused(cause, _) => matches!(cause, Cause::Unavailable | Cause::OutOfSpace),
        ChangeError::InDoubt(_) => true,
    }
}

impl Candidate {
    pub fn new(settings: &Arc<Settings>, member: Arc<Member>) -> Result<Candidate> {
        let mut log = Log::new(settings)?;
        log.compaction_error = member.compaction_error.clone();
        Ok(Candidate { log: Arc::new(Mutex::new(log)), member })
    }

    /// Runs until `shutdown`. `check` refuses a state that the flags do not suit. `lead` starts a
    /// controller for a term, and also returns a value that stops that controller when dropped.
    pub fn run<T>(
        &self,
        shutdown: &Shutdown,
        check: impl Fn(&Header) -> Result<()>,
        mut lead: impl FnMut(Box<dyn Store>, &Shutdown) -> Result<(Controller, T), ChangeError>,
    ) -> Result<()> {
        let mut pause = Duration::ZERO;
        let mut has_read = false;
        loop {
            if let Some(outcome) = shutdown.wait_for(std::mem::replace(&mut pause, POLL_PERIOD)) {
                return outcome;
            }
            let leader = self.log.lock().follow();
            self.log.lock().state.header.iter().try_for_each(&check)?;
            has_read |= leader.is_ok();
            let elected = leader.and_then(|leader| match leader {
                None => self.campaign(),
                leader => {
                    self.stand_by(Ok(leader));
                    Ok(None)
                }
            });
            let error = match elected {
                Ok(None) => continue,
                Ok(Some(leadership)) => match self.serve(&leadership.term, shutdown, &mut lead) {
                    Err(error) if will_pass(&error) => error,
                    ended => return ended.map_err(ChangeError::into_error),
                },
                // A refusal at the start is a mistake in the flags. A later one may be mended.
                Err(error) if !has_read && !will_pass(&error) => return Err(error.into_error()),
                Err(error) => error,
            };
            self.stand_by(Err(error.to_string()));
            if let ChangeError::Refused(Cause::OutOfSpace, _) = error {
                self.log.lock().reclaim_space(0).unwrap_or_else(|error| log::warn!("{error:#}"));
                pause = RECLAIM_PAUSE;
            }
        }
    }

    fn campaign(&self) -> Result<Option<Leadership>, ChangeError> {
        let mut log = self.log.lock();
        let Some(leadership) = Leadership::take(&mut log, &self.member.status().name)? else {
            return Ok(None);
        };
        // Another controller may have led and committed since the last read.
        log.follow()?;
        Ok(Some(leadership))
    }

    fn stand_by(&self, leader: Result<Option<String>, String>) {
        match self.member.stand_by(&self.log.lock(), leader) {
            Some(status) if status.error.is_some() => log::warn!("{}", status.why_not()),
            Some(status) => log::info!("{}", status.why_not()),
            None => {}
        }
    }

    /// Leads until the term ends, which is an error, or until `shutdown`.
    fn serve<T>(
        &self,
        term: &Term,
        shutdown: &Shutdown,
        lead: impl FnOnce(Box<dyn Store>, &Shutdown) -> Result<(Controller, T), ChangeError>,
    ) -> Result<(), ChangeError> {
        self.stand_by(Ok(None));
        self.member.start_building();
        let (controller, running) =
            lead(Box::new(LeaderStore::new(self.log.clone(), term.clone())), &term.end)?;
        self.member.lead(controller.clone(), term.clone());
        log::info!("leading the cluster, with epoch {}", term.epoch);
        // A failure that has not ended the term is this process's own.
        let outcome =
            shutdown.wait_either(&term.end).or_else(|error| term.check().and(Err(error.into())));
        term.finish(DEPOSED);
        drop(running);
        controller.disconnect(DEPOSED);
        if outcome.is_err() {
            log::warn!("{DEPOSED}");
        }
        self.member.stand_by(&self.log.lock(), Ok(None));
        outcome
    }
}
