//! The services of a FIB, in the form that the lcores search.

use std::net::IpAddr;
use std::sync::Arc;

use frame::Ends;
use hashbrown::HashMap;
use model::pool::{self, PoolName};
use model::service::{ServiceKey, Services};

use super::forms::{Forms, MOVING};
use super::server::{Server, ServiceId};
use crate::next_hop::buckets::{self, Buckets};
use crate::next_hop::named::{NamedPool, NamedPools};
use crate::next_hop::pool::{Member, Pool};
use crate::next_hop::tallies::{IDS, TallyId};
use crate::switch::Switch;

/// The address, the protocol and the port that a packet is for, in three words. No host has an IPv6
/// address whose first word is 0, so that stands for IPv4.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Key([u64; 2], u32);

impl Key {
    #[inline(always)]
    fn new(address: &[u8], protocol: u8, port: u16) -> Key {
        let words = match (address.as_chunks().0, address.as_chunks().0) {
            (&[first, second], _) => [first, second].map(u64::from_ne_bytes),
            (_, &[ipv4]) => [0, u32::from_ne_bytes(ipv4).into()],
            _ => unreachable!("an address has 4 or 16 bytes"),
        };
        Key(words, (address.len() as u32) << 24 | u32::from(protocol) << 16 | u32::from(port))
    }

    #[inline(always)]
    pub fn of(ends: &Ends) -> Key {
        Key::new(ends.dst, ends.protocol, ends.dst_port)
    }

    fn of_service(ServiceKey { address, protocol, port }: ServiceKey) -> Key {
        match address {
            IpAddr::V4(address) => Key::new(&address.octets(), protocol.number(), port),
            IpAddr::V6(address) => Key::new(&address.octets(), protocol.number(), port),
        }
    }

    fn with_all_ports(self) -> Key {
        Key(self.0, self.1 & !0xffff)
    }
}

/// One bucket, with the positions of its servers in their pool.
#[derive(Clone, Copy)]
pub struct Bucket {
    pub previous: u16,
    pub is_moving: bool,
}

pub struct Service {
    id: ServiceId,
    pub key: ServiceKey,
    pub tally: TallyId,
    pub idle: u32,
    /// The part of the buckets that is moving.
    pub moving: f64,
    named: Arc<NamedPool>,
    previous: Arc<Buckets>,
}

impl Service {
    pub fn pool(&self) -> &Pool {
        &self.named.pool
    }

    /// The previous server of a settled bucket is its current one.
    #[inline(always)]
    pub fn bucket(&self, hash: u64) -> Bucket {
        let entry = self.previous[buckets::of(hash)];
        Bucket { previous: entry & !MOVING, is_moving: entry & MOVING != 0 }
    }

    pub fn current(&self, hash: u64) -> u16 {
        self.named.draw.buckets[buckets::of(hash)]
    }

    #[inline(always)]
    pub fn server(&self, position: u16) -> Server {
        let Member { shortcut, hop, tally, .. } = self.named.pool.members()[usize::from(position)];
        Server { shortcut, hop, member: tally, service: self.id }
    }
}

#[derive(Default)]
pub struct ServiceTable {
    all: Vec<Service>,
    ids: HashMap<Key, ServiceId>,
    forms: HashMap<PoolName, Arc<Forms>>,
    /// By its id, the position of each living member in its pool.
    positions: Vec<u16>,
}

impl ServiceTable {
    /// The table that follows this one. A service whose pool is missing is left out.
    pub fn next(&self, services: &Services, pools: &NamedPools, switch: &Switch) -> ServiceTable {
        let mut table = ServiceTable::default();
        let tallies = switch.tallies.assign_services(services);
        for ((&key, service), tally) in services.iter().zip(tallies) {
            let Some(named) = pools.get(&service.pool) else { continue };
            if !table.forms.contains_key(&named.name) {
                table.add_pool(named, self.forms.get(&named.name));
            }
            let form = table.forms[&named.name].since(service.settled);
            let id = ServiceId(table.all.len() as u16);
            table.ids.insert(Key::of_service(key), id);
            table.all.push(Service {
                id,
                key,
                tally,
                idle: service.idle,
                moving: form.map_or(0.0, |form| form.moving),
                named: named.clone(),
                previous: form.map_or(&named.draw.buckets, |form| &form.previous).clone(),
            });
        }
        if !table.is_empty() {
            switch.connections.open();
        }
        table
    }

    fn add_pool(&mut self, named: &NamedPool, known: Option<&Arc<Forms>>) {
        self.forms.insert(named.name.clone(), Forms::of(named, known));
        self.positions.resize(IDS, u16::MAX);
        let members = named.pool.members().iter().zip(0..).zip(pool::alive(&named.members));
        for ((member, position), _) in members.filter(|&(_, is_alive)| is_alive) {
            self.positions[member.tally.index()] = position;
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Service> {
        self.all.iter()
    }

    #[inline(always)]
    pub fn get(&self, id: ServiceId) -> &Service {
        &self.all[usize::from(id.0)]
    }

    #[inline(never)]
    pub fn find(&self, key: Key) -> Option<&Service> {
        let id = self.ids.get(&key).or_else(|| self.ids.get(&key.with_all_ports()))?;
        Some(self.get(*id))
    }

    /// The position of `member`, if it is a living member of the pool of `service`.
    #[inline(always)]
    pub fn position(&self, service: &Service, member: TallyId) -> Option<u16> {
        let position = *self.positions.get(member.index())?;
        let found = service.named.pool.members().get(usize::from(position))?;
        (found.tally == member).then_some(position)
    }
}
