//! The options of a `memif:` port, which are spelled as for DPDK's driver.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use frame::Mac;
use rustix::net::SocketAddrUnix;

use super::ring::MAX_LOG2_SLOTS;
use crate::port::access::Access;
use crate::port::spec::Socket;

pub const SECRET_BYTES: usize = 24;

pub type Secret = [u8; SECRET_BYTES];

pub struct Settings {
    pub is_client: bool,
    pub is_abstract: bool,
    /// The number by which the client names the interface that it wants.
    pub id: u32,
    pub secret: Secret,
    /// The sizes of each buffer and each ring, which the client chooses.
    pub buffer_size: u16,
    pub log2_slots: u8,
    pub queues: u16,
    pub mac: Mac,
}

impl Settings {
    pub fn of(socket: &Socket, queues: u16) -> Result<Settings> {
        // Frames are always copied, so `zero-copy` is accepted and changes nothing.
        const KEYS: [&str; 8] =
            ["role", "id", "secret", "bsize", "rsize", "mac", "socket-abstract", "zero-copy"];
        for option in socket.options.iter().filter(|option| !Access::takes(option)) {
            let is_known = option.split_once('=').is_some_and(|(key, _)| KEYS.contains(&key));
            ensure!(
                is_known,
                "`{option}` is not an option of memif; those are {}, group and mode",
                KEYS.join(", ")
            );
        }
        let (role, given) = (
            socket.option("role").unwrap_or("server"),
            socket.option("secret").unwrap_or_default(),
        );
        ensure!(matches!(role, "server" | "client"), "role= takes server or client");
        let mut secret = [0; SECRET_BYTES];
        secret
            .iter_mut()
            .zip(given.bytes().take(SECRET_BYTES - 1))
            .for_each(|(to, byte)| *to = byte);
        let bytes = daemon::random::unique().to_le_bytes();
        let random = Mac(std::array::from_fn(|at| if at == 0 { 2 } else { bytes[at] }));
        let settings = Settings {
            is_client: role == "client",
            is_abstract: socket.option("socket-abstract") == Some("yes"),
            id: number(socket, "id", 0)?,
            secret,
            buffer_size: number(socket, "bsize", 2048)?,
            log2_slots: number(socket, "rsize", 10)?,
            queues,
            mac: socket.option("mac").map_or(Ok(random), str::parse)?,
        };
        ensure!(
            (1..=MAX_LOG2_SLOTS).contains(&settings.log2_slots),
            "rsize= takes 1 to {MAX_LOG2_SLOTS}, for a ring of 2 to that power"
        );
        ensure!(settings.buffer_size >= 128, "bsize= takes 128 to 65535 bytes");
        Ok(settings)
    }

    pub fn address(&self, path: &str) -> Result<SocketAddrUnix> {
        if self.is_abstract {
            Ok(SocketAddrUnix::new_abstract_name(path.as_bytes())?)
        } else {
            Ok(SocketAddrUnix::new(path)?)
        }
    }
}

fn number<T: FromStr>(socket: &Socket, key: &str, default: T) -> Result<T> {
    let parse =
        |text: &str| text.parse().ok().with_context(|| format!("{key}= cannot be `{text}`"));
    socket.option(key).map_or(Ok(default), parse)
}
