//! A traffic profile: the frames to send, and the ports on which each frame may come back.
//!
//! This file interprets actions without the forwarder's code, because it has to check that code.

use anyhow::{Result, ensure};
use frame::vxlan::Headers;
use frame::{Frame, TAG};
use model::action::{Action, Hop};
use model::name::{Field, Match, NameList};
use model::port::{PortId, PortName, PortSet};
use model::synthetic::Composer;

use super::tunnel::Tunnel;

/// Each generated frame ends with these bytes, followed by its number in the profile.
const MAGIC: [u8; 4] = *b"Cnci";
const TRAILER: usize = 8;

/// The length of the frame check sequence. Frame sizes include it by convention, but buffers do not
/// hold it.
pub const FCS: usize = 4;

/// The ports on which a frame may come back, and how many copies of it must.
#[derive(Clone, Copy, Default)]
pub struct Expectation {
    pub ports: PortSet,
    /// The number of copies that must come back. `None` means that the frame may come back or not.
    pub copies: Option<u8>,
}

impl Expectation {
    /// Returns the expectation for a frame that leaves by port `from` and meets `action`. Only the
    /// copies that reach one of `ports`, or a far end of `tunnel`, can be seen.
    pub fn of(
        action: Option<&Action>,
        from: PortId,
        ports: &[PortName],
        hairpin: bool,
        tunnel: Option<&Tunnel>,
    ) -> Expectation {
        let is_remote = |hop: &Hop| {
            tunnel
                .is_some_and(|own| own.name == hop.port && hop.to.is_some() && hop.to != own.source)
        };
        let seen = |name: &PortName, routed: bool| {
            let port = ports.iter().position(|port| port == name).map(PortId::new);
            port.filter(|&port| port != from || routed || hairpin)
        };
        let each = |ports: PortSet| Expectation { ports, copies: Some(ports.len() as u8) };
        let expectation = match action {
            None
            | Some(Action::Drop | Action::Controller | Action::Learned(_) | Action::Pin(..)) => {
                each(PortSet::default())
            }
            Some(Action::AndController(action) | Action::Marked(_, action)) => {
                Self::of(Some(action), from, ports, hairpin, tunnel)
            }
            Some(Action::Back(others)) => {
                each(Self::of(Some(others), from, ports, hairpin, tunnel).ports | from.into())
            }
            Some(Action::Flood) => {
                each((0..ports.len()).map(PortId::new).filter(|&port| port != from).collect())
            }
            Some(Action::Send(hop)) if is_remote(hop) => {
                Expectation { ports: PortSet::EMPTY, copies: Some(1) }
            }
            Some(Action::Send(hop)) => {
                each(seen(&hop.port, hop.via.is_some()).into_iter().collect())
            }
            Some(Action::Copies(names)) => {
                each(names.iter().filter_map(|name| seen(name, false)).collect())
            }
            // The members of a pool are not in a routes file, so any port may be right.
            Some(Action::Pool(_)) => {
                Expectation { ports: (0..ports.len()).map(PortId::new).collect(), copies: None }
            }
            Some(Action::Group(members)) => {
                let all_seen =
                    members.iter().all(|(hop, _)| ports.contains(&hop.port) || is_remote(hop));
                let is_any_remote = members.iter().any(|(hop, _)| is_remote(hop));
                let ports: PortSet = members
                    .iter()
                    .filter_map(|(hop, _)| seen(&hop.port, hop.via.is_some()))
                    .collect();
                Expectation {
                    ports,
                    copies: all_seen.then_some((is_any_remote || !ports.is_empty()).into()),
                }
            }
        };
        let is_hidden = tunnel.zip(action).is_some_and(|(own, action)| own.hides_copies_of(action));
        Expectation { copies: expectation.copies.filter(|_| !is_hidden), ..expectation }
    }

    /// Returns the expectation for a frame whose route is changing, so that either action may
    /// apply.
    pub fn or(self, other: Expectation) -> Expectation {
        Expectation {
            ports: self.ports | other.ports,
            copies: self.copies.filter(|_| self.copies == other.copies),
        }
    }
}

#[derive(Clone, Copy)]
pub struct FrameSpec {
    pub from: PortId,
    pub expectation: Expectation,
    /// The length as it is sent, and without the headers of any tunnel.
    pub len: u16,
    inner_len: u16,
}

/// What a received frame is.
pub enum Sighting {
    Delivered(usize),
    Misdelivered,
    Foreign,
}

pub struct Profile<'a> {
    fields: &'a Match,
    composer: Composer<'a>,
    pub tunnel: Option<Tunnel>,
    sizes: &'a [u16],
    /// The bytes of each frame, without its padding and its trailer.
    heads: NameList,
    pub frames: Vec<FrameSpec>,
}

impl<'a> Profile<'a> {
    /// Makes an empty profile. The frames that are pushed take their sizes from `sizes` in turn.
    pub fn new(fields: &'a Match, sizes: &'a [u16], tunnel: Option<Tunnel>) -> Result<Self> {
        ensure!(fields.fields() != [Field::Text], "frames have no `text` to match");
        let mut composer = Composer::new(fields);
        composer.is_in_overlay = tunnel.is_some();
        Ok(Profile {
            fields,
            composer,
            tunnel,
            sizes,
            heads: NameList::default(),
            frames: Vec::new(),
        })
    }

    /// Adds a frame for `name`, whose route has one of `actions`.
    pub fn push(
        &mut self,
        name: &[u8],
        actions: [Option<&Action>; 2],
        from: PortId,
        expectation: Expectation,
    ) -> Result<()> {
        let number = self.frames.len();
        // A frame goes into a tunnel without its tag, and would then be padded behind its trailer.
        let loses_tag = self.tunnel.is_some() && self.fields.value(name, Field::Vlan).is_some();
        let len =
            usize::from(self.sizes[number % self.sizes.len()]) - FCS + TAG * usize::from(loses_tag);
        let mut frame = self.composer.compose(name, number as u16, len, &trailer(number))?;
        let inner_len = frame.len().try_into()?;
        if let Some(tunnel) = &mut self.tunnel {
            tunnel.push((self.fields, name), actions.into_iter().flatten(), &mut frame)?;
        }
        let body = &frame[..frame.len() - TRAILER];
        self.heads
            .push(&body[..body.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]);
        self.frames.push(FrameSpec { from, expectation, len: frame.len().try_into()?, inner_len });
        Ok(())
    }

    /// Writes frame `number` to `out`, which must have exactly that frame's length.
    #[inline]
    pub fn write(&self, number: usize, out: &mut [u8]) {
        let head = self.heads.get(number);
        let (body, end) = out.split_last_chunk_mut().expect("a frame has its trailer");
        body[..head.len()].copy_from_slice(head);
        body[head.len()..].fill(0);
        *end = trailer(number);
        if let Some(Tunnel { source: Some(_), mac, .. }) = &self.tunnel {
            out[..6].copy_from_slice(&mac.0);
        }
    }

    /// Judges a frame that has come in on `port`.
    #[inline]
    pub fn judge(&self, frame: &impl Frame, port: PortId) -> Sighting {
        let Some(number) = self.number_of(frame.bytes()) else { return Sighting::Foreign };
        let spec = &self.frames[number];
        let headers = self.tunnel.as_ref().and_then(|tunnel| {
            Some((
                tunnel,
                Headers::of(frame).filter(|own| own.udp_port == tunnel.endpoint.udp_port)?,
            ))
        });
        let len = frame.len() - headers.map_or(0, |(_, headers)| headers.len);
        let change = len.abs_diff(spec.inner_len.into());
        if change != 0 && (change != TAG || self.tunnel.is_none()) {
            return Sighting::Foreign;
        }
        let is_right = match headers {
            Some((tunnel, headers)) => tunnel.expects(number, &headers),
            None => spec.expectation.ports.contains(port),
        };
        if is_right { Sighting::Delivered(number) } else { Sighting::Misdelivered }
    }

    #[inline]
    fn number_of(&self, frame: &[u8]) -> Option<usize> {
        let number = frame.last_chunk::<TRAILER>()?.strip_prefix(&MAGIC)?.try_into().ok()?;
        Some(u32::from_be_bytes(number) as usize).filter(|&number| number < self.frames.len())
    }
}

fn trailer(number: usize) -> [u8; TRAILER] {
    (u64::from(u32::from_be_bytes(MAGIC)) << 32 | number as u64).to_be_bytes()
}
