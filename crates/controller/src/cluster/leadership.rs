//! The election. The leader is the controller that created the leader's key, which etcd deletes
//! when that controller's lease expires.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Result, anyhow};
use daemon::shutdown::Shutdown;
use parking_lot::Mutex;

use super::log::Log;
use crate::error::ChangeError;
use crate::etcd::Etcd;
use crate::etcd::messages::{Compare, Op, Txn};

/// How often a lease is renewed within its own duration.
const RENEWALS: u32 = 6;

/// One controller's time as the leader.
#[derive(Clone)]
pub struct Term {
    /// The revision at which the leader's key was created, which is higher for each later leader.
    pub epoch: i64,
    /// Is requested when the term must end.
    pub end: Shutdown,
    /// Why the term is over, if it is.
    cause: Arc<Mutex<Option<String>>>,
    /// The sending time of the last renewal that etcd took, plus the lease. Until then no other
    /// controller can lead.
    secure_until: Arc<Mutex<Instant>>,
}

impl Term {
    /// Why another controller may lead by now, if one may.
    pub fn doubt(&self) -> Option<String> {
        let has_lapsed = Instant::now() >= *self.secure_until.lock();
        let lapse =
            || has_lapsed.then(|| "this controller could not renew its lease in time".into());
        self.cause.lock().clone().or_else(lapse)
    }

    pub fn check(&self) -> Result<(), ChangeError> {
        self.cause.lock().as_ref().map_or(Ok(()), |cause| Err(ChangeError::unavailable(cause)))
    }

    pub fn finish(&self, cause: &str) {
        let mut first = self.cause.lock();
        self.end.request(Err(anyhow!("{}", first.get_or_insert(cause.into()))));
    }
}

/// Holds the leader's key. Dropping this gives the key up, so that another controller leads at
/// once.
pub struct Leadership {
    pub term: Term,
    renewer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Leadership {
    /// Creates the leader's key with the value `name`, unless another controller has it.
    pub fn take(log: &mut Log, name: &str) -> Result<Option<Leadership>, ChangeError> {
        let key = log.keys.leader();
        let secure_until = Instant::now() + log.etcd.settings.lease;
        let lease = log.etcd.grant_lease()?.id;
        let answer = log.etcd.txn(&Txn {
            compare: vec![Compare::created_at(key.clone(), 0)],
            success: vec![
                Op::put(key.clone(), name.to_owned().into(), lease),
                Op::get(key.clone()),
            ],
            failure: vec![Op::get(key)],
        })?;
        // The comparison also fails if an earlier attempt succeeded, so it is the lease that tells.
        let holder = answer.entries(answer.succeeded.into()).first();
        let Some(own) = holder.filter(|key| key.lease == lease) else { return Ok(None) };

        let term = Term {
            epoch: own.create_revision,
            end: Shutdown::without_signals(),
            cause: Arc::default(),
            secure_until: Arc::new(Mutex::new(secure_until)),
        };
        let etcd = Etcd::new(log.etcd.settings.clone())?;
        let renewed = term.clone();
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("lease".into())
            .spawn(move || renew(etcd, lease, &renewed, &stopped))?;
        Ok(Some(Leadership { term, renewer: Some((stop, thread)) }))
    }
}

fn renew(mut etcd: Etcd, lease: i64, term: &Term, stopped: &mpsc::Receiver<()>) {
    while stopped.recv_timeout(etcd.settings.lease / RENEWALS) == Err(RecvTimeoutError::Timeout) {
        let sent = Instant::now();
        match etcd.renew_lease(lease) {
            Ok(true) => *term.secure_until.lock() = sent + etcd.settings.lease,
            Ok(false) => return term.finish("this controller's lease has expired"),
            Err(error) => return term.finish(&error.to_string()),
        }
    }
    // If this fails, the lease expires by itself.
    let _ = etcd.revoke_lease(lease);
}

impl Drop for Leadership {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.renewer.take() {
            drop(stop);
            // If the thread panicked, `Shutdown` has already reported the panic.
            let _ = thread.join();
        }
    }
}
