//! The payloads that carry captured and punted frames, and the filter that selects frames to
//! capture.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut};
use model::codec::{put_text, take_text};
use model::port::{CaptureFilter, MAX_PORTS, PortId, PortSet};

/// A copy of a frame, with the forwarder's verdict on it.
#[derive(Clone, Debug, PartialEq)]
pub struct CapturedFrame {
    /// The time of the copy, since the Unix epoch.
    pub time: Duration,
    pub from: PortId,
    pub to: PortSet,
    pub to_controller: bool,
    /// Why the frame was dropped or punted. The reason is empty if the frame was sent.
    pub reason: String,
    /// The VNI and the endpoint of a captured frame that came out of a tunnel.
    pub tunnel: Option<(u32, IpAddr)>,
    /// The length of the whole frame. `bytes` may hold only its start.
    pub len: u32,
    pub bytes: Vec<u8>,
}

impl CapturedFrame {
    /// The reason of a frame that waits for a neighbour.
    pub const HELD: &str = "held for a neighbour";

    pub(super) fn put_all(out: &mut Vec<u8>, frames: &[CapturedFrame]) {
        out.put_u32_le(frames.len() as u32);
        frames.iter().for_each(|frame| frame.put(out));
    }

    pub(super) fn take_all(bytes: &mut &[u8]) -> Result<Vec<CapturedFrame>> {
        (0..bytes.try_get_u32_le()?).map(|_| CapturedFrame::take(bytes)).collect()
    }

    /// The tunnels follow all the frames, where release 0.2.0 ignores them.
    pub(super) fn put_tunnels(out: &mut Vec<u8>, frames: &[CapturedFrame]) {
        for (frame, position) in frames.iter().zip(0..) {
            if let Some((vni, endpoint)) = frame.tunnel {
                out.put_u32_le(position);
                out.put_u32_le(vni);
                put_text(out, &endpoint.to_string());
            }
        }
    }

    pub(super) fn take_tunnels(bytes: &mut &[u8], frames: &mut [CapturedFrame]) -> Result<()> {
        while let Ok(position) = bytes.try_get_u32_le() {
            let frame =
                frames.get_mut(position as usize).context("a tunnel belongs to no frame")?;
            frame.tunnel = Some((bytes.try_get_u32_le()?, take_text(bytes)?.parse()?));
        }
        Ok(())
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

    fn take(bytes: &mut &[u8]) -> Result<CapturedFrame> {
        let (time, from, to) =
            (bytes.try_get_u64_le()?, take_port(bytes)?, bytes.try_get_u64_le()?);
        let (to_controller, reason) = (bytes.try_get_u8()? != 0, take_text(bytes)?.into());
        let (len, kept) = (bytes.try_get_u32_le()?, usize::from(bytes.try_get_u16_le()?));
        Ok(CapturedFrame {
            time: Duration::from_nanos(time),
            from,
            to_controller,
            to: PortSet::from_bits(to),
            reason,
            tunnel: None,
            len,
            bytes: bytes.split_off(..kept).context("a captured frame is cut short")?.into(),
        })
    }
}

pub(super) fn take_port(bytes: &mut &[u8]) -> Result<PortId> {
    let port = usize::from(bytes.try_get_u8()?);
    ensure!(port < MAX_PORTS, "there is no port {port}");
    Ok(PortId::new(port))
}

pub(super) fn put_filter(out: &mut Vec<u8>, filter: &CaptureFilter) {
    out.put_u64_le(filter.from.to_bits());
    out.put_u8(filter.only_dropped.into());
    out.put_u16_le(filter.snap_len);
}

pub(super) fn take_filter(bytes: &mut &[u8]) -> Result<CaptureFilter> {
    let from = PortSet::from_bits(bytes.try_get_u64_le()?);
    ensure!(!from.is_empty(), "a capture needs at least one port");
    Ok(CaptureFilter {
        from,
        only_dropped: bytes.try_get_u8()? != 0,
        snap_len: bytes.try_get_u16_le()?,
    })
}
