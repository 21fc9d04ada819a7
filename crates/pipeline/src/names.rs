//! The pass that copies the names of a burst from its frames, and lays them end to end.

use frame::Frame;
use model::name::{ExtractError, MAX_FIXED, NameExtractor, usual};

use crate::admit;
use crate::burst::Burst;
use crate::notes::{Class, MAX_FRAMES};
use crate::verdict::DropReason;

/// The size of the buffer for a burst's names. Frames whose names might not fit are parked.
const NAME_BYTES: usize = 256 << 10;

pub struct Names {
    bytes: Box<[u8; NAME_BYTES]>,
    /// How many names there are. If that is less than the number of frames, they are the names of
    /// the first frames whose classes are looked up.
    pub count: usize,
    /// The length of every name, unless they differ.
    len: Option<usize>,
    /// If they differ, the offset at which each name ends.
    ends: Box<[u32; MAX_FRAMES]>,
}

impl Names {
    pub fn new() -> Names {
        let bytes = vec![0; NAME_BYTES].try_into().expect("it has that length");
        Names { bytes, count: 0, len: None, ends: Box::new([0; MAX_FRAMES]) }
    }

    /// The names and the length of each, unless their lengths differ.
    #[inline(always)]
    pub fn packed(&self) -> Option<(&[u8], usize)> {
        self.len.map(|len| (&self.bytes[..self.count * len], len))
    }

    /// The names, if their lengths differ.
    pub fn uneven(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends[..self.count].iter().map(move |&end| {
            let end = end as usize;
            &self.bytes[std::mem::replace(&mut start, end)..end]
        })
    }

    #[inline(always)]
    pub fn run<F: Frame>(&mut self, burst: &mut Burst<F>) {
        if !self.of_usual(burst, |_| true) {
            self.of_any(burst);
        }
    }

    /// Names the frames if all are plain and usual and pass `check`, and returns whether they do.
    #[inline(always)]
    pub fn of_plain<F: Frame>(
        &mut self,
        burst: &Burst<F>,
        check: impl Fn(&[u8]) -> bool + Copy,
    ) -> bool {
        let least_mtu = burst.fib.switch.least_mtu;
        self.of_usual(
            burst,
            #[inline(always)]
            move |frame| admit::is_plain(frame, least_mtu) && check(frame.bytes()),
        )
    }

    /// Names every frame, whatever its class, because that is cheaper than leaving some out.
    /// Returns false if any is not usual, or fails `check`.
    #[inline(always)]
    fn of_usual<F: Frame>(&mut self, burst: &Burst<F>, check: impl Fn(&F) -> bool + Copy) -> bool {
        let frames = &*burst.frames;
        match burst.fib.fields.extractor() {
            NameExtractor::Mac => self.of_each(frames, check, usual::mac),
            NameExtractor::VlanMac => {
                let implied = burst.notes.deferred_vlan;
                self.of_each(frames, check, move |frame| usual::vlan_mac(frame, implied))
            }
            NameExtractor::Ip => {
                self.of_each(frames, check, usual::ipv4_dst)
                    || self.of_each(frames, check, usual::ipv6_dst)
            }
            NameExtractor::Target => {
                self.of_each(frames, check, usual::ipv4_dst)
                    || self.of_each(frames, check, usual::ipv6_target)
            }
            NameExtractor::Flow => {
                self.of_each(frames, check, usual::ipv4_flow)
                    || self.of_each(frames, check, usual::ipv6_flow)
            }
            _ if burst.fib.switch.tunnels.ports.is_empty() => false,
            NameExtractor::VniMac => self.of_each_in_overlay(burst, check, usual::vni_mac),
            NameExtractor::VniTarget => {
                self.of_each_in_overlay(burst, check, usual::vni_ipv4_target)
                    || self.of_each_in_overlay(burst, check, usual::vni_ipv6_target)
            }
            NameExtractor::Any(_) => false,
        }
    }

    #[inline(always)]
    fn of_each_in_overlay<F: Frame, const LEN: usize>(
        &mut self,
        burst: &Burst<F>,
        check: impl Fn(&F) -> bool,
        name: impl Fn(&[u8], u32) -> Option<[u8; LEN]>,
    ) -> bool {
        let mut vlans = burst.notes.vlans.iter();
        self.of_each(burst.frames, check, move |frame| name(frame, vlans.next()?.vni))
    }

    #[inline(never)]
    fn of_each<F: Frame, const LEN: usize>(
        &mut self,
        frames: &[F],
        check: impl Fn(&F) -> bool,
        mut name: impl FnMut(&[u8]) -> Option<[u8; LEN]>,
    ) -> bool {
        for (frame, slot) in frames.iter().zip(&mut self.bytes.as_chunks_mut().0[..frames.len()]) {
            if !check(frame) {
                return false;
            }
            let Some(name) = name(frame.bytes()) else { return false };
            *slot = name;
        }
        self.count = frames.len();
        self.len = Some(LEN);
        true
    }

    #[inline(never)]
    fn of_any<F: Frame>(&mut self, burst: &mut Burst<F>) {
        // Each arm inlines its own copy of the loop, so the extractor is chosen once for a burst,
        // not once for each frame.
        match burst.fib.fields.extractor() {
            extractor @ NameExtractor::Flow => self.by_extractor(extractor, burst),
            extractor @ NameExtractor::Ip => self.by_extractor(extractor, burst),
            extractor => self.by_extractor(extractor, burst),
        }
    }

    #[inline(always)]
    fn by_extractor<F: Frame>(&mut self, extractor: NameExtractor, burst: &mut Burst<F>) {
        let mut count = 0;
        let mut end = 0;
        // The bitwise AND and OR of the names' lengths are equal only if all the lengths are equal.
        let mut and = usize::MAX;
        let mut or = 0;
        for (at, frame) in burst.frames.iter().enumerate() {
            let origin = burst.origin(at);
            let class = &mut burst.notes.classes[at];
            if !class.is_looked_up() {
                continue;
            }
            if NAME_BYTES - end < MAX_FIXED + frame.bytes().len() {
                break;
            }
            match extractor.extract(frame.bytes(), origin, &mut self.bytes[end..]) {
                Ok(len) => {
                    end += len;
                    and &= len;
                    or |= len;
                    self.ends[count] = end as u32;
                    count += 1;
                }
                Err(ExtractError::NoFields) => *class = Class::NoName,
                Err(ExtractError::Malformed) => *class = Class::Refused(DropReason::Malformed),
            }
        }
        self.count = count;
        self.len = (and == or && or > 0).then_some(or);
    }
}
