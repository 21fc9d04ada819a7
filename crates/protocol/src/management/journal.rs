//! A forwarder's last table on disk: an image, and a log of the deltas since.
//!
//! The log is written before each acknowledgement but not synced, so it survives the process; after a
//! power cut it may be short, and the controller makes that good.

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use bytes::{Buf, BufMut};
use daemon::file::{self, StateFolder};
use model::table::Image;

use super::replica::Replica;

/// The log is folded into the image when it outgrows both that and this.
const LEAST_LOG: usize = 1 << 20;

pub struct Journal {
    image: PathBuf,
    log: File,
    /// The bytes that the log may still take; `None` while the files do not lead to the table.
    room: Option<usize>,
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
        let last = last.context("remove it, and the forwarder will wait for its controller")?;
        Ok((Journal { image, log, room: None, failing: false, _folder: folder }, last))
    }

    /// Brings `replica` up from the image, by the deltas that were written whole.
    pub fn replay(&mut self, replica: &mut Replica) -> Result<()> {
        let mut bytes = Vec::new();
        self.log.read_to_end(&mut bytes).context("cannot read table.log")?;
        let mut rest = &bytes[..];
        while let Some(change) = take_record(&mut rest) {
            // A crash between the two steps of `restart` leaves deltas that the image has outrun.
            let _ = replica.apply(change);
        }
        if !rest.is_empty() {
            log::warn!(
                "table.log is cut short or damaged, so the last changes wait for the controller"
            );
        }
        Ok(())
    }

    /// Starts afresh from `image`.
    pub fn restart(&mut self, image: &[u8]) {
        let written = file::replace(&self.image, image).and_then(|()| Ok(self.log.set_len(0)?));
        self.note(written.map(|()| image.len().max(LEAST_LOG)));
    }

    /// Records a delta that has been applied. `image` gives the table after it.
    pub fn append(&mut self, change: &[u8], image: impl FnOnce() -> Vec<u8>) {
        let Some(room) = self.room.and_then(|room| room.checked_sub(8 + change.len())) else {
            return self.restart(&image());
        };
        let mut record = Vec::with_capacity(8 + change.len());
        record.put_u32_le(change.len() as u32);
        record.put_u32_le(crc32c::crc32c(change));
        record.put_slice(change);
        let written = self.log.write_all(&record).context("cannot write table.log");
        self.note(written.map(|()| room));
    }

    /// A full disk is no reason to stop following the controller, which has every route.
    fn note(&mut self, room: Result<usize>) {
        if let (Err(error), false) = (&room, self.failing) {
            log::warn!(
                "{error:#}; forwarding goes on, but a restart would begin on an older table"
            );
        }
        (self.failing, self.room) = (room.is_err(), room.ok());
    }
}

/// Takes nothing unless it is whole.
fn take_record<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut rest = *bytes;
    let (len, sum) = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
    let change = rest.split_off(..len as usize).filter(|change| crc32c::crc32c(change) == sum)?;
    *bytes = rest;
    Some(change)
}
