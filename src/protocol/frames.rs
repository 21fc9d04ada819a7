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
    pub to_controller: bool,
    /// Why it left by no port, if it did not.
    pub reason: String,
    pub len: u32,
    pub bytes: Vec<u8>,
}

impl From<&Sample> for Seen {
    fn from(&Sample { time, from, verdict, len, ref bytes }: &Sample) -> Seen {
        let (to, reason) = match verdict {
            Verdict::Send(ports) => (ports, ""),
            Verdict::Drop(reason) | Verdict::Refer(reason) => {
                (PortSet::default(), Reason::NAMES[reason as usize])
            }
            Verdict::Park => unreachable!("a frame is copied once it is decided"),
        };
        let to_controller = matches!(verdict, Verdict::Refer(_));
        Seen {
            time,
            from,
            to,
            to_controller,
            reason: reason.into(),
            len: len as u32,
            bytes: bytes.clone(),
        }
    }
}

impl Seen {
    pub(super) fn put_all(out: &mut Vec<u8>, frames: &[Seen]) {
        out.put_u32_le(frames.len() as u32);
        frames.iter().for_each(|seen| seen.put(out));
    }

    pub(super) fn take_all(bytes: &mut &[u8]) -> Result<Vec<Seen>> {
        (0..bytes.try_get_u32_le()?).map(|_| Seen::take(bytes)).collect()
    }

    fn put(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.time.as_nanos() as u64);
        out.put_u8(self.from.index() as u8);
        out.put_u64_le(self.to.to_bits());
        out.put_u8(self.to_controller.into());
        put_text(out, &self.reason);
        out.put_u32_le(self.len);
        out.put_u16_le(self.bytes.len() as u16);
        out.put_slice(&self.bytes);
    }

    fn take(bytes: &mut &[u8]) -> Result<Seen> {
        let (time, from, to) =
            (bytes.try_get_u64_le()?, take_port(bytes)?, bytes.try_get_u64_le()?);
        let (to_controller, reason) = (bytes.try_get_u8()? != 0, take_text(bytes)?.into());
        let (len, kept) = (bytes.try_get_u32_le()?, usize::from(bytes.try_get_u16_le()?));
        Ok(Seen {
            time: Duration::from_nanos(time),
            from,
            to_controller,
            to: PortSet::from_bits(to),
            reason,
            len,
            bytes: bytes.split_off(..kept).context("a frame is cut short")?.into(),
        })
    }
}

pub(super) fn take_port(bytes: &mut &[u8]) -> Result<PortId> {
    let port = usize::from(bytes.try_get_u8()?);
    ensure!(port < MAX_PORTS, "there is no port {port}");
    Ok(PortId::new(port))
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
