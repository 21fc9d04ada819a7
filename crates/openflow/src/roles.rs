//! The roles of a switch's clients, and which asynchronous messages each client gets.

use bytes::Buf;

use crate::errors::ErrorCode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Equal = 1,
    Master = 2,
    Slave = 3,
}

impl Role {
    /// Returns `None` for the number that asks for no change.
    pub fn from_number(number: u32) -> Result<Option<Role>, ErrorCode> {
        let roles = [None, Some(Role::Equal), Some(Role::Master), Some(Role::Slave)];
        roles.get(number as usize).copied().ok_or(ErrorCode::BAD_ROLE)
    }
}

/// What all the clients of one switch know of the roles.
#[derive(Default)]
pub struct Roles {
    /// The latest generation id, once a client has given one.
    pub generation: Option<u64>,
    /// How often a client has become the master.
    masters: u64,
}

/// The role that one client last asked for, and how many masters there had been by then.
#[derive(Clone, Copy)]
pub struct Grant(Role, u64);

impl Default for Grant {
    fn default() -> Self {
        Grant(Role::Equal, 0)
    }
}

impl Roles {
    pub fn grant(&mut self, role: Role, generation: u64) -> Result<Grant, ErrorCode> {
        if role != Role::Equal {
            // Generation ids wrap around, so it is their signed distance that orders them.
            if self.generation.is_some_and(|latest| (generation.wrapping_sub(latest) as i64) < 0) {
                return Err(ErrorCode::STALE_ROLE);
            }
            self.generation = Some(generation);
        }
        self.masters += u64::from(role == Role::Master);
        Ok(Grant(role, self.masters))
    }

    /// A client's present role. A master becomes a slave when another client becomes the master.
    pub fn role(&self, grant: Grant) -> Role {
        match grant {
            Grant(Role::Master, masters) if masters != self.masters => Role::Slave,
            Grant(role, _) => role,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Notice {
    PacketIn,
    PortStatus,
    FlowRemoved,
}

/// For each kind of [`Notice`], the reasons that a client wants to hear of as a master or an equal,
/// and then as a slave. Each reason is a bit.
#[derive(Clone, Copy, Debug)]
pub struct AsyncConfig(pub [u32; 6]);

impl Default for AsyncConfig {
    fn default() -> Self {
        AsyncConfig([0b011, 0, 0b111, 0b111, 0b1111, 0])
    }
}

impl AsyncConfig {
    pub fn from_bytes(mut bytes: &[u8]) -> Result<AsyncConfig, ErrorCode> {
        (bytes.len() == 24)
            .then(|| AsyncConfig([(); 6].map(|()| bytes.get_u32())))
            .ok_or(ErrorCode::BAD_LEN)
    }

    pub fn wants(self, role: Role, notice: Notice, reason: u8) -> bool {
        self.0[2 * notice as usize + usize::from(role == Role::Slave)] >> reason & 1 == 1
    }
}
