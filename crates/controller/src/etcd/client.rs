//! Calls that block, and that try one member of etcd after another until one answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use indexmap::IndexMap;
use prost::Message;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use super::connection::{Connection, Status};
use super::messages::{
    AlarmRequest, Alarms, Compaction, Lease, LeaseGrant, LeaseId, Txn, TxnResponse,
};
use super::settings::Settings;
use crate::error::{Cause, ChangeError};

type Result<T, E = ChangeError> = std::result::Result<T, E>;

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// How long etcd may take to rewrite its file.
const MAINTENANCE_TIMEOUT: Duration = Duration::from_secs(90);

const OUT_OF_SPACE: &str =
    "etcd has reached its space quota; free space in it, or raise its --quota-backend-bytes";

/// etcd's answer to a write.
pub enum Written {
    Once(TxnResponse),
    /// An earlier attempt got no answer, and may have taken effect.
    Again(TxnResponse),
}

pub struct Etcd {
    pub settings: Arc<Settings>,
    /// How many requests were sent and never answered. Each may still take effect.
    unanswered: u64,
    /// The index of the member to ask next.
    member: usize,
    connection: Option<Connection>,
    runtime: Runtime,
}

impl Etcd {
    pub fn new(settings: Arc<Settings>) -> anyhow::Result<Etcd> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Etcd { settings, unanswered: 0, member: 0, connection: None, runtime })
    }

    /// Runs a transaction that changes no route. It may run more than once, or in spite of an error.
    pub fn txn(&mut self, txn: &Txn) -> Result<TxnResponse> {
        self.call("KV/Txn", txn, self.settings.lease)
    }

    /// The same for a transaction that is slow.
    pub fn patient_txn(&mut self, txn: &Txn) -> Result<TxnResponse> {
        self.call("KV/Txn", txn, 2 * self.settings.lease)
    }

    /// Runs a transaction whose fate its caller must know.
    pub fn write(&mut self, txn: &Txn) -> Result<Written> {
        let before = self.unanswered;
        match self.patient_txn(txn) {
            answer if self.unanswered == before => answer.map(Written::Once),
            Ok(answer) => Ok(Written::Again(answer)),
            Err(error) => Err(ChangeError::InDoubt(error.into_error())),
        }
    }

    pub fn grant_lease(&mut self) -> Result<Lease> {
        let seconds = self.settings.lease.as_secs() as i64;
        self.call("Lease/LeaseGrant", &LeaseGrant { seconds }, self.settings.lease)
    }

    /// Renews a lease, and returns whether it still exists.
    pub fn renew_lease(&mut self, id: i64) -> Result<bool> {
        let lease: Lease =
            self.call("Lease/LeaseKeepAlive", &LeaseId { id }, self.settings.lease)?;
        Ok(lease.seconds > 0)
    }

    pub fn revoke_lease(&mut self, id: i64) -> Result<()> {
        self.call("Lease/LeaseRevoke", &LeaseId { id }, self.settings.lease / 3)
    }

    /// Has etcd forget the keys that were deleted up to `revision`.
    pub fn compact(&mut self, revision: i64) -> Result<()> {
        let request = Compaction { revision, physical: false };
        match self.call("KV/Compact", &request, self.settings.lease) {
            Err(error) if error.to_string().ends_with("revision has been compacted") => Ok(()),
            answer => answer,
        }
    }

    /// Takes the steps by which etcd recovers from its space quota: it compacts up to `revision`,
    /// defragments each member, and clears the alarm.
    pub fn reclaim_space(&mut self, revision: i64) -> Result<()> {
        const DEACTIVATE: i32 = 2;
        const NO_SPACE: i32 = 1;
        // This fails if that revision is compacted already.
        let _ = self.call::<()>(
            "KV/Compact",
            &Compaction { revision, physical: true },
            MAINTENANCE_TIMEOUT,
        );
        for _ in 0..self.settings.endpoints.len() {
            self.next_member();
            // A member that is down raises the alarm again when it returns.
            let _ = self.attempt::<()>("Maintenance/Defragment", &(), MAINTENANCE_TIMEOUT);
        }
        let patience = self.settings.lease;
        let Alarms { alarms } =
            self.call("Maintenance/Alarm", &AlarmRequest::default(), patience)?;
        alarms.iter().filter(|alarm| alarm.kind == NO_SPACE).try_for_each(|alarm| {
            let request = AlarmRequest { action: DEACTIVATE, member: alarm.member, kind: NO_SPACE };
            self.call("Maintenance/Alarm", &request, patience)
        })
    }

    /// Repeats a call until a member answers it, or until `patience` has passed.
    fn call<T: Message + Default>(
        &mut self,
        method: &str,
        request: &impl Message,
        patience: Duration,
    ) -> Result<T> {
        let start = Instant::now();
        let mut causes = IndexMap::new();
        // A process that was stopped has used up its patience without asking every member.
        while start.elapsed() < patience || causes.is_empty() {
            let was_connected = self.connection.is_some();
            let Status { code, message } = match self.attempt(method, request, patience / 3) {
                Ok(answer) => return Ok(answer),
                Err(status) => status,
            };
            let cause = match (code, &*message) {
                (_, "mvcc: database space exceeded") => {
                    return Err(ChangeError::Refused(Cause::OutOfSpace, anyhow!(OUT_OF_SPACE)));
                }
                (_, "no leader") => "it has no quorum",
                (_, "rpc not supported for learner") => "it is a learner",
                // The login has expired or has become necessary, and a new connection logs in again.
                (
                    _,
                    "invalid auth token" | "revision of auth store is old" | "user name is empty",
                ) if was_connected => &message,
                // These are gRPC's codes for a request that is wrong, or is not allowed.
                (3 | 5 | 6 | 7 | 9 | 11 | 12 | 16, _) => {
                    return Err(anyhow!("etcd refuses: {message}").into());
                }
                _ => {
                    // The request was sent if a connection was made.
                    self.unanswered += u64::from(self.connection.is_some());
                    &message
                }
            };
            causes
                .insert(self.member, format!("{}: {cause}", self.settings.endpoints[self.member]));
            self.next_member();
            std::thread::sleep(RETRY_PAUSE);
        }
        causes.sort_keys();
        let causes = Vec::from_iter(causes.into_values()).join("; ");
        Err(ChangeError::unavailable(&format!("etcd is not available ({causes})")))
    }

    fn attempt<T: Message + Default>(
        &mut self,
        method: &str,
        request: &impl Message,
        limit: Duration,
    ) -> Result<T, Status> {
        let Etcd { settings, member, connection, runtime, .. } = self;
        let exchange = async {
            let connection = match connection {
                Some(connection) => connection,
                None => connection
                    .insert(Connection::open(&settings.endpoints[*member], settings).await?),
            };
            connection.call(method, request).await
        };
        runtime
            .block_on(async { timeout(limit, exchange).await })
            .ok()
            .context("no answer in time")?
    }

    fn next_member(&mut self) {
        self.member = (self.member + 1) % self.settings.endpoints.len();
        self.connection = None;
    }
}
