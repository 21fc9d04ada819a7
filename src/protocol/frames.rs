//! The payloads by which a client sees a forwarder's frames.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut};

use crate::codec::{put_text, take_text};
use crate::lcore::{Filter, Reason, Sample, Verdict};
use crate::table::{MAX_PORTS, PortId, PortSet};

/// A frame, and what was decided for it.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    /// Since the Unix epoch.
    pub time: Duration,
    pub from: PortId,
    pub to: PortSet,
    /// Why it was dropped, if it was.
    pub reason: String,
    pub len: u32,
    pub bytes: Vec<u8>,
}

impl From<&Sample> for Seen {
    fn from(&Sample { time, from, verdict, len, ref bytes }: &Sample) -> Seen {
        let (to, reason) = match verdict {
            Verdict::Send(ports) => (ports, ""),
            Verdict::Drop(reason) => (PortSet::default(), Reason::NAMES[reason as usize]),
            Verdict::Park => unreachable!("a frame is copied once it is decided"),
        };
        Seen { time, from, to, reason: reason.into(), len: len as u32, bytes: bytes.clone() }
    }
}

impl Seen {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.time.as_nanos() as u64);
        out.put_u8(self.from.index() as u8);
        out.put_u64_le(self.to.to_bits());
        put_text(out, &self.reason);
        out.put_u32_le(self.len);
        out.put_u16_le(self.bytes.len() as u16);
        out.put_slice(&self.bytes);
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<Seen> {
        let (time, from) = (bytes.try_get_u64_le()?, usize::from(bytes.try_get_u8()?));
        ensure!(from < MAX_PORTS, "there is no port {from}");
        let (to, reason) = (bytes.try_get_u64_le()?, take_text(bytes)?.into());
        let (len, kept) = (bytes.try_get_u32_le()?, usize::from(bytes.try_get_u16_le()?));
        Ok(Seen {
            time: Duration::from_nanos(time),
            from: PortId::new(from),
            to: PortSet::from_bits(to),
            reason,
            len,
            bytes: bytes.split_off(..kept).context("a frame is cut short")?.into(),
        })
    }
}

pub(super) fn put_filter(out: &mut Vec<u8>, filter: &Filter) {
    out.put_u64_le(filter.from.to_bits());
    out.put_u8(filter.only_dropped.into());
    out.put_u16_le(filter.snap_len);
}

pub(super) fn take_filter(bytes: &mut &[u8]) -> Result<Filter> {
    let from = PortSet::from_bits(bytes.try_get_u64_le()?);
    ensure!(!from.is_empty(), "a capture needs a port");
    Ok(Filter { from, only_dropped: bytes.try_get_u8()? != 0, snap_len: bytes.try_get_u16_le()? })
}
