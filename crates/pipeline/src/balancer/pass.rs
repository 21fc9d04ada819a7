//! The passes that find the frames for services, and give each its server.

use frame::{Ends, Frame, Purpose, flow_hash};
use model::address::is_routable;
use model::service::Connection;
use othello::Answer;

use super::choice::{Choice, LivePin, Recent};
use super::memory::Memory;
use super::server::Server;
use super::services::{Key, Service};
use crate::admit;
use crate::burst::Burst;
use crate::fib::contents::Fib;
use crate::notes::Class;
use crate::verdict::DropReason;

#[inline(always)]
fn is_on<F>(burst: &Burst<F>) -> bool {
    !burst.fib.services.is_empty() && burst.fib.switch.routed().contains(burst.from)
}

/// Takes back the frames for a service at one of the forwarder's own addresses.
#[inline(always)]
pub fn claim_own<F: Frame>(burst: &mut Burst<F>) {
    if !is_on(burst) {
        return;
    }
    let fib = burst.fib;
    for (frame, class) in burst.frames.iter().zip(&mut burst.notes.classes) {
        if *class == Class::Dropped(DropReason::Local)
            && frame.bytes()[0] & 1 == 0
            && frame::ip_in(frame.bytes()).is_some_and(|ip| is_routable(ip.addresses()[0]))
            && let Some((ends, _)) = Ends::of(frame.bytes())
            && fib.services.find(Key::of(&ends)).is_some()
        {
            let is_plain = admit::is_plain(frame, fib.switch.least_mtu);
            *class = if is_plain { Class::Plain } else { Class::Unusual };
        }
    }
}

pub struct Balancer {
    memory: Memory,
    recent: Recent,
}

/// The service of the last frame, which the next one is likely to share.
struct LastService<'a>(Key, Option<&'a Service>);

impl Balancer {
    pub fn new() -> Balancer {
        Balancer { memory: Memory::new(), recent: Recent::new() }
    }

    #[inline(always)]
    pub fn run<F: Frame>(&mut self, burst: &mut Burst<F>) {
        burst.notes.balanced = if is_on(burst) { self.balance(burst) } else { 0 };
    }

    /// Returns how many frames are for services.
    #[inline(never)]
    fn balance<F: Frame>(&mut self, burst: &mut Burst<F>) -> usize {
        let fib = burst.fib;
        let seed = fib.switch.flags.hash_seed;
        let notes = &mut *burst.notes;
        let mut last = LastService(Key::default(), None);
        let mut balanced = 0;
        assert!(burst.frames.len() <= notes.servers.len());
        for (at, frame) in burst.frames.iter().enumerate() {
            let bytes = frame.bytes();
            let answer = &mut notes.answers[at];
            let server = &mut notes.servers[at];
            let is_chosen = if !notes.classes[at].is_looked_up() {
                *server = Server::NONE;
                true
            } else if let Some(usual) = Ends::of_usual_ipv4(bytes, seed) {
                self.choose_quickly(fib, &mut last, usual, answer, server).is_some()
            } else if let Some(usual) = Ends::of_usual_ipv6(bytes, seed) {
                self.choose_quickly(fib, &mut last, usual, answer, server).is_some()
            } else {
                false
            };
            if !is_chosen {
                *server = self.choose(fib, bytes, answer).unwrap_or(Server::NONE);
            }
            balanced += usize::from(server.is_some());
        }
        balanced
    }

    /// Writes what [`Self::choose`] would give, for a packet of which nothing is remembered or
    /// reported. A server that was returned would pass through the stack, which stalls the loop.
    #[inline(always)]
    fn choose_quickly<'a>(
        &self,
        fib: &'a Fib,
        last: &mut LastService<'a>,
        (ends, hash, may_open_or_end): (Ends, u64, bool),
        answer: &mut Answer,
        server: &mut Server,
    ) -> Option<()> {
        let key = Key::of(&ends);
        if key != last.0 {
            *last = LastService(key, fib.services.find(key));
        }
        let Some(service) = last.1 else {
            *server = Server::NONE;
            return Some(());
        };
        let bucket = service.bucket(hash);
        if *answer == Answer::UNKNOWN {
            return (!bucket.is_moving).then(|| *server = service.server(bucket.previous));
        }
        let pin = fib.shortcuts.get(answer.to_bits())?.as_pin()?;
        let pinned = fib.services.position(service, pin.member)?;
        let is_needless = !bucket.is_moving && pinned == bucket.previous;
        if pin.is_watched | may_open_or_end | is_needless || self.memory.may_have(hash) {
            return None;
        }
        *answer = Answer::UNKNOWN;
        *server = service.server(pinned);
        Some(())
    }

    /// Returns `None` if the frame is for no service, has a route of a user's, or must be parked.
    /// The later passes see a pinned frame as one without a route.
    #[inline(never)]
    fn choose(&mut self, fib: &Fib, frame: &[u8], answer: &mut Answer) -> Option<Server> {
        let (ends, purpose) = Ends::of(frame)?;
        let services = &*fib.services;
        let service = services.find(Key::of(&ends))?;
        if purpose == Purpose::Error && *answer != Answer::BUSY && fib.action(*answer).is_none() {
            *answer = fib.table.answer(Connection::of(&ends).name());
        }
        let pin = match fib.action(*answer) {
            Some(action) => Some(action.shortcut.as_pin()?),
            None if *answer == Answer::BUSY => return None,
            None => None,
        };
        *answer = Answer::UNKNOWN;
        let pin = pin.and_then(|pin| {
            let server = services.position(service, pin.member)?;
            Some(LivePin { server, is_watched: pin.is_watched })
        });
        let Balancer { memory, recent } = self;
        let hash = flow_hash(frame, fib.switch.flags.hash_seed);
        let queue = &*fib.switch.connections;
        let mut choice = Choice { services, service, memory, recent, queue, ends, hash, pin };
        Some(service.server(choice.make(purpose)))
    }
}
