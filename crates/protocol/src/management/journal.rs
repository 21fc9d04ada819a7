//! The journal, which keeps a forwarder's last table on disk as an image and a log of later deltas.
//!
//! The log is written before each acknowledgement, but it is not synced. So the log survives a
//! crash of the process. After a power cut it may lack the last deltas, and the controller then
//! brings the table up to date.

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use bytes::{Buf, BufMut};
use daemon::file::{self, StateFolder};
use model::table::Image;

use super::replica::Replica;

/// A new image replaces the log when the log grows larger than both the image and this size.
const MIN_LOG_LIMIT: usize = 1 << 20;

pub struct Journal {
    image: PathBuf,
    log: File,
    /// How many more bytes the log may take. This is `None` when the next delta must write a new
    /// image, because the files may not add up to the current table.
    room: Option<usize>,
    /// Whether the last write failed. Only the first of a series of failures is logged.
    failing: bool,
    _folder: StateFolder,
}

impl Journal {
    /// Opens the journal in `folder`, and reads its image if it has one.
    pub fn open(folder: StateFolder) -> Result<(Journal, Option<Image>)> {
        let (image, log) = (folder.join("table.img"), folder.join("table.log"));
        let opened = File::options().read(true).append(true).create(true).open(&log);
        let log = opened.with_context(|| format!("cannot open {}", log.display()))?;
        let last = image.exists().then(|| Image::read(&image)).transpose();
        let last = last.context(
            "table.img is unusable; remove it, and the forwarder will wait for its controller",
        )?;
        Ok((Journal { image, log, room: None, failing: false, _folder: folder }, last))
    }

    /// Applies every complete delta in the log to `replica`, which starts from the image.
    pub fn replay(&mut self, replica: &mut Replica) -> Result<()> {
        let mut bytes = Vec::new();
        self.log.read_to_end(&mut bytes).context("cannot read table.log")?;
        let mut rest = &bytes[..];
        while let Some(change) = take_record(&mut rest) {
            // A crash between the two steps of `restart` leaves deltas that are older than the
            // image. The replica refuses those.
            let _ = replica.apply(change);
        }
        if !rest.is_empty() {
            log::warn!(
                "table.log is cut short or damaged, \
                 so the last changes are missing until the controller connects"
            );
        }
        Ok(())
    }

    /// Replaces the image on disk with `image`, and empties the log.
    pub fn restart(&mut self, image: &[u8]) {
        let written = file::replace(&self.image, image).and_then(|()| Ok(self.log.set_len(0)?));
        self.record_outcome(written.map(|()| image.len().max(MIN_LOG_LIMIT)));
    }

    /// Logs a delta that has been applied. If the log has no room, the table is written instead:
    /// `image` must return the table as it is after the delta.
    pub fn append(&mut self, change: &[u8], image: impl FnOnce() -> Vec<u8>) {
        let Some(room) = self.room.and_then(|room| room.checked_sub(8 + change.len())) else {
            return self.restart(&image());
        };
        let mut record = Vec::with_capacity(8 + change.len());
        record.put_u32_le(change.len() as u32);
        record.put_u32_le(crc32c::crc32c(change));
        record.put_slice(change);
        let written = self.log.write_all(&record).context("cannot write table.log");
        self.record_outcome(written.map(|()| room));
    }

    /// Records the outcome of a write. A failure is only logged: the controller has every route, so
    /// a full disk is no reason to refuse its updates.
    fn record_outcome(&mut self, room: Result<usize>) {
        if let (Err(error), false) = (&room, self.failing) {
            log::warn!(
                "{error:#}; forwarding goes on, but a restart would begin on an older table"
            );
        }
        (self.failing, self.room) = (room.is_err(), room.ok());
    }
}

/// Takes one record from the front of `bytes`. If the record is cut short or damaged, returns
/// `None` and leaves `bytes` unchanged.
fn take_record<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut rest = *bytes;
    let (len, sum) = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
    let change = rest.split_off(..len as usize).filter(|change| crc32c::crc32c(change) == sum)?;
    *bytes = rest;
    Some(change)
}
