//! Refusing writes cheaply while the disk is full.
//!
//! After a failed write, redb must read the whole store again. So a write is not tried if it would
//! surely fail as the last one did.

use std::fs::File;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::interface::{Keyspace, Writes};

/// A failure is believed for this many times as long as it took to reread the store, plus
/// `MIN_PAUSE`. The free space does not show every remedy, such as a raised quota.
const PAUSE_FACTOR: u32 = 50;
const MIN_PAUSE: Duration = Duration::from_secs(5);

pub struct WriteFailure {
    message: String,
    /// How many names the write had when it failed.
    names: usize,
    free_blocks: u64,
    until: Instant,
}

fn free_blocks(file_on_disk: &File) -> u64 {
    rustix::fs::fstatvfs(file_on_disk).map_or(0, |disk| disk.f_bfree)
}

impl WriteFailure {
    pub fn new(
        error: &anyhow::Error,
        names: usize,
        rereading: Duration,
        file_on_disk: &File,
    ) -> Self {
        WriteFailure {
            message: format!("{error:#}"),
            names,
            free_blocks: free_blocks(file_on_disk),
            until: Instant::now() + MIN_PAUSE + PAUSE_FACTOR * rereading,
        }
    }

    /// Repeats the failure, unless the disk has gained room or `writes` has under half as many
    /// names.
    pub fn check(&self, writes: &mut [(Keyspace, Writes)], file_on_disk: &File) -> Result<()> {
        if Instant::now() > self.until || free_blocks(file_on_disk) > self.free_blocks {
            return Ok(());
        }
        let mut allowed = self.names.div_ceil(2);
        for (_, writes) in writes {
            if let Writes::Set(names) = writes {
                let all: Vec<_> = names.by_ref().take(allowed).collect();
                allowed -= all.len();
                *names = Box::new(all.into_iter());
            }
        }
        if allowed == 0 {
            bail!("{}", self.message);
        }
        Ok(())
    }
}
