//! What to send, and where each frame may come back.
//!
//! This reads actions by itself rather than through the forwarder's code, which it is there to check.

use anyhow::{Result, ensure};
use model::action::Action;
use model::name::{Field, Match, NameList};
use model::port::{PortId, PortName, PortSet};
use model::synthetic::Composer;

/// Our frames end in this, then in their number in the script.
const MARK: [u8; 4] = *b"Cnci";
const TRAILER: usize = 8;

/// The frame check sequence, which sizes count by custom but buffers do not hold.
pub const FCS: usize = 4;

/// Where a frame may come back.
#[derive(Clone, Copy, Default)]
pub struct Expectation {
    pub ports: PortSet,
    /// On how many of them it is due. `None` if it may as well not come.
    pub copies: Option<u8>,
}

impl Expectation {
    /// The fate under `action`, of which only what reaches `ports` can be seen.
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
            Some(Action::Flood) => {
                each((0..ports.len()).map(PortId::new).filter(|&port| port != from).collect())
            }
            Some(Action::Send(hop)) => {
                each(seen(&hop.port, hop.via.is_some()).into_iter().collect())
            }
            Some(Action::Copies(names)) => {
                each(names.iter().filter_map(|name| seen(name, false)).collect())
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

    /// The fate of a frame whose route is changing.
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
    /// Each frame up to its padding.
    heads: NameList,
    pub frames: Vec<FrameSpec>,
}

impl<'a> Profile<'a> {
    /// Frames take `sizes` in turn.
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

    /// Writes frame `number` to `out`, which has its length.
    #[inline]
    pub fn write(&self, number: usize, out: &mut [u8]) {
        let head = self.heads.get(number);
        let (body, end) = out.split_last_chunk_mut().expect("a frame has its trailer");
        body[..head.len()].copy_from_slice(head);
        body[head.len()..].fill(0);
        *end = trailer(number);
    }

    /// The number of a frame that came back, unless it is not ours.
    #[inline]
    pub fn recognise(&self, frame: &[u8]) -> Option<usize> {
        let number = frame.last_chunk::<TRAILER>()?.strip_prefix(&MARK)?.try_into().ok()?;
        let number = u32::from_be_bytes(number) as usize;
        (usize::from(self.frames.get(number)?.len) == frame.len()).then_some(number)
    }
}

fn trailer(number: usize) -> [u8; TRAILER] {
    (u64::from(u32::from_be_bytes(MARK)) << 32 | number as u64).to_be_bytes()
}
