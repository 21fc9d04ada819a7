//! The journal, which keeps a forwarder's last table on disk as an image and a log of later deltas.
//!
//! The log is written before each acknowledgement, but it is not synced. So the log survives a
//! crash of the process. After a power cut it may lack the last deltas, and the controller then
//! brings the table up to date.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::{Buf, BufMut};
use daemon::file::{self, StateFolder};
use model::table::Image;

use super::replica::Replica;
use protocol::wire::{Leader, Owner};

const IMAGE: &str = "table.img";
const LOG: &str = "table.log";
const OWNER: &str = "table.owner";
const LEADER: &str = "table.epoch";
const STATIC_NAMES: &str = "table.static";

/// A new image replaces the log when the log grows larger than both the image and this size.
const MIN_LOG_LIMIT: usize = 1 << 20;

pub struct Journal {
    /// A table of fewer names than this is not kept.
    pub least_names: usize,
    log: File,
    /// How many more bytes the log may take. This is `None` when the next delta must write a new
    /// image, because the files may not add up to the current table.
    room: Option<usize>,
    /// The format of the image that was last written.
    format: u8,
    /// Whether the last write failed. Only the first of a series of failures is logged.
    failing: bool,
    may_have_image: bool,
    folder: StateFolder,
}

impl Journal {
    /// Opens the journal in `folder`, and reads its image if it has one.
    pub fn open(folder: StateFolder) -> Result<(Journal, Option<Image>)> {
        let last = Journal::image(&folder.join(""))?;
        Ok((Journal::unread(folder)?, last))
    }

    /// Opens the journal in `folder`, whether or not its image can be read.
    pub fn unread(folder: StateFolder) -> Result<Journal> {
        let log = folder.join(LOG);
        let opened = File::options().read(true).append(true).create(true).open(&log);
        let log = opened.with_context(|| format!("cannot open {}", log.display()))?;
        Ok(Journal {
            least_names: 0,
            log,
            room: None,
            format: 0,
            failing: false,
            may_have_image: true,
            folder,
        })
    }

    /// The files that a journal keeps in `folder`.
    pub fn files(folder: &Path) -> [PathBuf; 5] {
        [IMAGE, LOG, OWNER, LEADER, STATIC_NAMES].map(|name| folder.join(name))
    }

    /// Reads the image in `folder`, if there is one.
    pub fn image(folder: &Path) -> Result<Option<Image>> {
        let image = folder.join(IMAGE);
        let last = image.exists().then(|| Image::read(&image)).transpose();
        last.context(
            "table.img is unusable; remove it, and the forwarder will wait for its controller",
        )
    }

    /// Reads the table in `folder` with its log applied. Its forwarder may be running.
    pub fn read(folder: &Path) -> Result<Option<Image>> {
        // The log is read first. If the forwarder then writes a new image, that image has all of
        // the log's deltas, and the replica refuses them.
        let log = match fs::read(folder.join(LOG)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            log => log.context("cannot read table.log")?,
        };
        let Some(image) = Journal::image(folder)? else { return Ok(None) };
        let mut replica = Replica::new(Arc::default(), None, image);
        apply(&log, &mut replica);
        Image::from_bytes(&replica.image()).map(Some)
    }

    /// The owner of the stored table.
    pub fn owner(&self) -> Option<Owner> {
        let (state, switch) = self.pair(OWNER)?;
        self.folder.join(IMAGE).exists().then_some(Owner { state, switch })
    }

    pub fn set_owner(&self, owner: Option<&Owner>) {
        self.set_pair(OWNER, owner.map(|Owner { state, switch }| format!("{state} {switch}\n")));
    }

    pub fn leader(&self) -> Option<Leader> {
        self.pair(LEADER).map(|(state, epoch)| Leader { state, epoch })
    }

    pub fn set_leader(&self, leader: Option<Leader>) {
        self.set_pair(LEADER, leader.map(|Leader { state, epoch }| format!("{state} {epoch}\n")));
    }

    pub fn static_names(&self) -> Option<u64> {
        let (count, _): (_, String) = self.pair(STATIC_NAMES)?;
        Some(count)
    }

    /// The number may change with each delta. So it is written in place, and like the log it is not
    /// synced.
    pub fn set_static_names(&self, count: Option<u64>) {
        let Some(count) = count else { return self.set_pair(STATIC_NAMES, None) };
        let path = self.folder.join(STATIC_NAMES);
        let file = File::options().write(true).create(true).truncate(false).open(path);
        let line = format!("{count:>20} names\n");
        if let Err(error) = file.and_then(|mut file| file.write_all(line.as_bytes()))
            && !self.failing
        {
            log::warn!("cannot write {STATIC_NAMES}: {error}");
        }
    }

    /// Reads a file of two words. A damaged file gives nothing, as a missing one does.
    fn pair<A: FromStr, B: FromStr>(&self, name: &str) -> Option<(A, B)> {
        let bytes = file::read_small(&self.folder.join(name), 256).ok()?;
        let (first, second) = str::from_utf8(&bytes).ok()?.trim().split_once(' ')?;
        first.parse().ok().zip(second.parse().ok())
    }

    fn set_pair(&self, name: &str, text: Option<String>) {
        let path = self.folder.join(name);
        let written = match text {
            Some(text) => file::replace(&path, text.as_bytes()),
            None => fs::remove_file(&path).with_context(|| format!("cannot remove {name}")),
        };
        if let Err(error) = written {
            log::warn!("{error:#}; a restart would forget whose table this is");
        }
    }

    /// Applies every complete delta in the log to `replica`, which starts from the image.
    pub fn replay(&mut self, replica: &mut Replica) -> Result<()> {
        let mut bytes = Vec::new();
        self.log.read_to_end(&mut bytes).context("cannot read table.log")?;
        if !apply(&bytes, replica) {
            log::warn!(
                "table.log is cut short or damaged, \
                 so the last changes are missing until the controller connects"
            );
        }
        Ok(())
    }

    /// Returns whether the table of `replica` is large enough to keep. If it is not, the image on
    /// disk is removed.
    fn keeps(&mut self, replica: &Replica) -> bool {
        let keeps = replica.table().len() >= self.least_names;
        if !keeps && std::mem::take(&mut self.may_have_image) {
            self.room = None;
            let _ = fs::remove_file(self.folder.join(IMAGE));
        }
        keeps
    }

    /// Replaces the image on disk with `image`, which is that of `replica`, and empties the log.
    pub fn restart(&mut self, image: &[u8], replica: &Replica) {
        if !self.keeps(replica) {
            return;
        }
        self.format = replica.format();
        self.may_have_image = true;
        let written = file::replace(&self.folder.join(IMAGE), image)
            .and_then(|()| Ok(self.log.set_len(0)?));
        self.record_outcome(written.map(|()| image.len().max(MIN_LOG_LIMIT)));
    }

    /// Logs a delta that `replica` has applied. The table is written instead if the log has no room,
    /// or if it now needs a later format, since only the image can make an older release refuse it.
    pub fn append(&mut self, change: &[u8], replica: &Replica) {
        if !self.keeps(replica) {
            return;
        }
        let room = self.room.and_then(|room| room.checked_sub(8 + change.len()));
        let Some(room) = room.filter(|_| replica.format() <= self.format) else {
            return self.restart(&replica.image(), replica);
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

/// Applies the whole records at the start of `log`, and returns whether nothing follows them.
fn apply(mut log: &[u8], replica: &mut Replica) -> bool {
    while let Some(change) = take_record(&mut log) {
        // A crash between the two steps of `restart` leaves deltas that are older than the image.
        // The replica refuses those.
        let _ = replica.apply(change);
    }
    log.is_empty()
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
