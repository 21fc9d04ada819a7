//! The list of services, which all switches share.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, bail, ensure};
use bytes::{Buf, BufMut};

use super::key::ServiceKey;
use crate::codec::{put_text, take_text};
use crate::pool::{ChangeId, PoolName, pool_name};

pub const MAX_SERVICES: usize = 4096;

/// The longest idle time, which is a week.
pub const MAX_IDLE: u32 = 7 * 24 * 3600;

#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub pool: PoolName,
    /// For how many seconds a silent connection is kept through a change.
    pub idle: u32,
    /// The changes of the pool up to this one have settled. Later ones still have moving buckets.
    pub settled: ChangeId,
}

pub type Services = BTreeMap<ServiceKey, Service>;

/// The service that takes the packets for one port.
pub fn find(services: &Services, key: ServiceKey) -> Option<(&ServiceKey, &Service)> {
    services.get_key_value(&key).or_else(|| services.get_key_value(&key.with_all_ports()))
}

pub fn put(out: &mut Vec<u8>, services: &Services) {
    out.put_u16_le(services.len() as u16);
    for (key, service) in services {
        put_text(out, &key.to_string());
        put_text(out, &service.to_string());
    }
}

pub fn take(bytes: &mut &[u8]) -> Result<Services> {
    let count = usize::from(bytes.try_get_u16_le()?);
    ensure!(count <= MAX_SERVICES, "there can be at most {MAX_SERVICES} services");
    (0..count).map(|_| Ok((take_text(bytes)?.parse()?, take_text(bytes)?.parse()?))).collect()
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.pool, self.idle, self.settled)
    }
}

impl FromStr for Service {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let [pool, idle, settled] = Vec::from_iter(text.split(' '))[..] else {
            bail!("a service is damaged")
        };
        Ok(Service { pool: pool_name(pool)?, idle: idle.parse()?, settled: settled.parse()? })
    }
}
