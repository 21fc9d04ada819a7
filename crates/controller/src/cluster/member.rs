//! A controller's place in its cluster, as the API and the metrics see it.

use std::sync::Arc;

use anyhow::{Context, Result};
use daemon::shutdown::Shutdown;
use parking_lot::Mutex;

use super::leadership::Term;
use super::log::Log;
use crate::handle::Controller;
use crate::rib::RibWriter;
use crate::status::ClusterStatus;
use crate::store::Memory;

type Open = dyn Fn(Memory) -> Result<RibWriter> + Send + Sync;

/// The number and the token of a record, which identify the state after it.
type Position = Option<(u64, u64)>;

pub struct Member {
    place: Mutex<Place>,
    /// A standby builds a RIB only when it is asked to read, and keeps it until the state changes.
    reader: Mutex<Option<(Position, Controller)>>,
    open: Box<Open>,
    /// Why etcd refused the last compaction, if it did.
    pub(super) compaction_error: Arc<Mutex<Option<String>>>,
}

struct Place {
    status: ClusterStatus,
    leading: Option<(Controller, Term)>,
    /// The state as this controller last read it.
    copy: Option<(Position, Memory)>,
}

impl Member {
    /// `open` makes a RIB from a copy of the state.
    pub fn new(name: String, open: Box<Open>) -> Member {
        let error = Some("this controller has not read the state from etcd yet".into());
        let status =
            ClusterStatus { name, leads: false, building: false, leader: None, epoch: None, error };
        Member {
            place: Mutex::new(Place { status, leading: None, copy: None }),
            reader: Mutex::new(None),
            open,
            compaction_error: Arc::default(),
        }
    }

    pub fn status(&self) -> ClusterStatus {
        let place = self.place.lock();
        let status = place.status.clone();
        match place.leading.as_ref().and_then(|(_, term)| term.doubt()) {
            None => status,
            error => ClusterStatus { leads: false, leader: None, epoch: None, error, ..status },
        }
    }

    /// The controller, for as long as no other can have made a change.
    pub fn leading(&self) -> Option<Controller> {
        let place = self.place.lock();
        let (controller, term) = place.leading.as_ref()?;
        term.doubt().is_none().then(|| controller.clone())
    }

    /// Whether this controller leads, and etcd has refused its last compaction.
    pub fn fails_to_compact(&self) -> bool {
        self.leading().is_some() && self.compaction_error.lock().is_some()
    }

    /// A controller for reading the standby's copy of the state. This may take seconds.
    pub fn reader(&self) -> Result<Controller> {
        let mut reader = self.reader.lock();
        let copy = self.place.lock().copy.clone();
        let (position, state) = copy.with_context(|| self.status().why_not())?;
        reader.take_if(|(built, _)| *built != position);
        if let Some((_, controller)) = &*reader {
            return Ok(controller.clone());
        }
        let (controller, committer) =
            Controller::start((self.open)(state)?, &Shutdown::without_signals())?;
        committer.detach();
        controller.disconnect("a standby does not connect to switches");
        Ok(reader.insert((position, controller)).1.clone())
    }

    /// Records that this controller is elected, until it leads or stands by again.
    pub(super) fn start_building(&self) {
        self.place.lock().status.building = true;
    }

    pub(super) fn lead(&self, controller: Controller, term: Term) {
        let mut place = self.place.lock();
        let (name, epoch) = (place.status.name.clone(), controller.epoch());
        let status = ClusterStatus {
            leader: Some(name.clone()),
            name,
            leads: true,
            building: false,
            epoch,
            error: None,
        };
        *place = Place { status, leading: Some((controller, term)), copy: None };
        drop(place);
        self.reader.try_lock().and_then(|mut reader| reader.take());
    }

    /// Records what a standby has read of the leader, or else why it cannot read. Returns the new
    /// status if that has changed.
    pub(super) fn stand_by(
        &self,
        log: &Log,
        leader: Result<Option<String>, String>,
    ) -> Option<ClusterStatus> {
        let mut place = self.place.lock();
        let is_stale = place.copy.as_ref().is_none_or(|(position, _)| *position != log.last);
        if is_stale && (leader.is_ok() || log.last.is_some()) {
            place.copy = Some((log.last, log.state.clone()));
        }
        let (name, error) = (place.status.name.clone(), leader.as_ref().err().cloned());
        let status = ClusterStatus {
            name,
            leads: false,
            building: false,
            leader: leader.ok().flatten(),
            epoch: None,
            error,
        };
        place.leading = None;
        (std::mem::replace(&mut place.status, status.clone()) != status).then_some(status)
    }
}
