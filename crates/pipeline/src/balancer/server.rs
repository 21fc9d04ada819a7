//! What the balancer tells the later passes of a frame.

use crate::next_hop::hop::HopId;
use crate::next_hop::shortcut::Shortcut;
use crate::next_hop::tallies::TallyId;

/// The position of a service in its table.
#[derive(Clone, Copy, PartialEq)]
pub struct ServiceId(pub(super) u16);

/// The member that a frame for a service has been given.
#[derive(Clone, Copy)]
pub struct Server {
    pub shortcut: Shortcut,
    pub hop: HopId,
    pub member: TallyId,
    pub service: ServiceId,
}

impl Server {
    /// The note of a frame that is for no service.
    pub const NONE: Server = Server {
        shortcut: Shortcut::NONE,
        hop: HopId(0),
        member: TallyId::NONE,
        service: ServiceId(u16::MAX),
    };

    #[inline(always)]
    pub fn is_some(&self) -> bool {
        self.service != Server::NONE.service
    }
}
