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
    /// The leader that the journal has.
    pub leader: Option<Leader>,
}

/// What the sessions know of the table, as the last finished update left it.
pub struct Summary {
    pub stats: TableStats,
    pub seed: u64,
    /// Whose table it is, unless it is an image or its controller did not say.
    pub owner: Option<Owner>,
}

impl Updater {
    pub fn new(replica: Replica, journal: Option<Journal>) -> Updater {
        let owner = journal.as_ref().and_then(Journal::owner);
        let leader = journal.as_ref().and_then(Journal::leader);
        Updater { replica, journal, owner, leader }
    }

    pub fn summary(&self) -> Summary {
        Summary {
            stats: self.replica.stats(),
            seed: self.replica.table().seed(),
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
