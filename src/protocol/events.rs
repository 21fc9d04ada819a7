//! What a forwarder has to tell its controller.

use anyhow::Result;
use bytes::{Buf, BufMut};

use super::frames::{Seen, take_port};
use crate::lcore::{Interest, Sighting, Station};
use crate::table::PortSet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Events {
    /// The ports whose links are down now.
    pub down: PortSet,
    pub sightings: Vec<Sighting>,
    /// Those whose action is `controller`.
    pub frames: Vec<Seen>,
}

impl Events {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.down.to_bits());
        out.put_u32_le(self.sightings.len() as u32);
        for Sighting { station, port } in &self.sightings {
            out.put_slice(&station.to_bytes());
            out.put_u8(port.index() as u8);
        }
        Seen::put_all(out, &self.frames);
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<Events> {
        let (down, count) = (PortSet::from_bits(bytes.try_get_u64_le()?), bytes.try_get_u32_le()?);
        let sighting = |_| {
            let station = Station::from_name(&bytes.try_get_u64()?.to_be_bytes());
            Ok(Sighting { station, port: take_port(bytes)? })
        };
        let sightings = (0..count).map(sighting).collect::<Result<_>>()?;
        Ok(Events { down, sightings, frames: Seen::take_all(bytes)? })
    }
}

pub(super) fn take_interest(bytes: &mut &[u8]) -> Result<Interest> {
    Ok(match bytes.try_get_u8()? {
        0 => Interest::None,
        1 => Interest::Known,
        _ => Interest::All,
    })
}
