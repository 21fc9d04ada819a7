//! A traffic profile: the frames to send, and the ports on which each frame may come back.
//!
//! This file interprets actions without the forwarder's code, because it has to check that code.

use anyhow::{Result, ensure};
use model::action::Action;
use model::name::{Field, Match, NameList};
use model::port::{PortId, PortName, PortSet};
use model::synthetic::Composer;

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
    /// copies that reach one of `ports` can be seen.
    pub fn of(
        action: Option<&Action>,
        from: PortId,
        ports: &[PortName],
        hairpin: bool,
    ) -> Expectation {
        let seen = |name: &PortName, routed: bool| {
            let port = ports.iter().position(|port| port == name).map(PortId::new);
            port.filter(|&port| port != from || routed || hairpin)
        };
        let each = |ports: PortSet| Expectation { ports, copies: Some(ports.len() as u8) };
        match action {
            None | Some(Action::Drop | Action::Controller | Action::Learned { .. }) => {
                each(PortSet::default())
            }
            Some(Action::AndController(action) | Action::Marked(_, action)) => {
                Self::of(Some(action), from, ports, hairpin)
            }
            Some(Action::Flood) => {
                each((0..ports.len()).map(PortId::new).filter(|&port| port != from).collect())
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
                let all_seen = members.iter().all(|(hop, _)| ports.contains(&hop.port));
                let ports: PortSet = members
                    .iter()
                    .filter_map(|(hop, _)| seen(&hop.port, hop.via.is_some()))
                    .collect();
                Expectation { ports, copies: all_seen.then_some(ports.len().min(1) as u8) }
            }
        }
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
    pub len: u16,
}

pub struct Profile<'a> {
    composer: Composer<'a>,
    sizes: &'a [u16],
    /// The bytes of each frame, without its padding and its trailer.
    heads: NameList,
    pub frames: Vec<FrameSpec>,
}

impl<'a> Profile<'a> {
    /// Makes an empty profile. The frames that are pushed take their sizes from `sizes` in turn.
    pub fn new(fields: &'a Match, sizes: &'a [u16]) -> Result<Self> {
        ensure!(fields.fields() != [Field::Text], "frames have no `text` to match");
        Ok(Profile {
            composer: Composer::new(fields),
            sizes,
            heads: NameList::default(),
            frames: Vec::new(),
        })
    }

    pub fn push(&mut self, name: &[u8], from: PortId, expectation: Expectation) -> Result<()> {
        let number = self.frames.len();
        let len = usize::from(self.sizes[number % self.sizes.len()]) - FCS;
        let frame = self.composer.compose(name, number as u16, len, &trailer(number))?;
        let body = &frame[..frame.len() - TRAILER];
        self.heads
            .push(&body[..body.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]);
        self.frames.push(FrameSpec { from, expectation, len: frame.len().try_into()? });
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
    }

    /// Returns the number of a received frame, or `None` if the frame is not from this profile.
    #[inline]
    pub fn recognise(&self, frame: &[u8]) -> Option<usize> {
        let number = frame.last_chunk::<TRAILER>()?.strip_prefix(&MAGIC)?.try_into().ok()?;
        let number = u32::from_be_bytes(number) as usize;
        (usize::from(self.frames.get(number)?.len) == frame.len()).then_some(number)
    }
}

fn trailer(number: usize) -> [u8; TRAILER] {
    (u64::from(u32::from_be_bytes(MAGIC)) << 32 | number as u64).to_be_bytes()
}
