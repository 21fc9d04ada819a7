//! The work on the table whose time grows with its size, or depends on the disk.
//!
//! It has a lock of its own, and runs beside the thread that serves the control socket. So that
//! thread goes on answering, and a peer can tell a busy forwarder from a dead one.

use anyhow::Result;
use bytes::Bytes;
use protocol::stats::TableStats;
use protocol::wire::{Leader, Owner, Refusal};

use super::journal::Journal;
use super::replica::Replica;

pub enum Update {
    /// An image, and the owner that its sender named.
    Snapshot(Vec<u8>, Option<Owner>),
    Delta(Bytes),
}

pub struct Updater {
    pub replica: Replica,
    journal: Option<Journal>,
    owner: Option<Owner>,
    /// The number of static routes and services, if the owner has given one that is not the
    /// table's number of names.
    static_names: Option<u64>,
    /// The leader that the journal has.
    pub leader: Option<Leader>,
}

/// What the sessions know of the table, as the last finished update left it.
pub struct Summary {
    pub stats: TableStats,
    pub seed: u64,
    /// The names that a new owner would not get back by itself, as it does learned ones.
    pub static_names: u64,
    /// Whose table it is, unless it is an image or its controller did not say.
    pub owner: Option<Owner>,
}

impl Updater {
    pub fn new(replica: Replica, journal: Option<Journal>) -> Updater {
        let owner = journal.as_ref().and_then(Journal::owner);
        let leader = journal.as_ref().and_then(Journal::leader);
        let static_names = journal.as_ref().and_then(Journal::static_names);
        Updater { replica, journal, owner, static_names, leader }
    }

    pub fn summary(&self) -> Summary {
        Summary {
            stats: self.replica.stats(),
            seed: self.replica.table().seed(),
            static_names: self.static_names.unwrap_or(self.replica.table().len() as u64),
            owner: self.owner.clone(),
        }
    }

    /// Applies the deltas that the last run logged.
    pub fn replay(&mut self) -> Result<()> {
        daemon::failpoint::hold("replay");
        if let Some(journal) = &mut self.journal {
            journal.replay(&mut self.replica)?;
        }
        log::info!("table: {}", self.replica.describe());
        Ok(())
    }

    /// Applies an update and journals it. The `leader` that sent it is journalled first, so that a
    /// restart never lets an earlier leader replace this one's table.
    pub fn apply(&mut self, update: Update, leader: Option<Leader>) -> Result<(), Refusal> {
        if self.leader != leader {
            self.leader = leader;
            if let Some(journal) = &self.journal {
                journal.set_leader(leader);
            }
        }
        match update {
            Update::Snapshot(image, owner) => {
                self.replica.install(&image)?;
                log::info!("table: {}", self.replica.describe());
                if let Some(journal) = &mut self.journal {
                    journal.restart(&image, &self.replica);
                }
                self.set_owner(owner);
            }
            Update::Delta(change) => {
                self.replica.apply(&change)?;
                if let Some(journal) = &mut self.journal {
                    journal.append(&change, &self.replica);
                }
            }
        }
        Ok(())
    }

    pub fn set_static_names(&mut self, count: Option<u64>) {
        let count = count.filter(|&count| count != self.replica.table().len() as u64);
        if std::mem::replace(&mut self.static_names, count) != count
            && let Some(journal) = &self.journal
        {
            journal.set_static_names(count);
        }
    }

    fn set_owner(&mut self, owner: Option<Owner>) {
        if self.owner == owner {
            return;
        }
        if let Some(owner) = &owner {
            log::info!("the table belongs to {owner}");
        }
        if let Some(journal) = &self.journal {
            journal.set_owner(owner.as_ref());
        }
        self.owner = owner;
    }
}
