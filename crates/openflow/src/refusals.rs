//! The log of the requests that a switch refuses. Many applications ignore an error, so the log may
//! be all that an operator sees.

use std::time::{Duration, Instant};

use crate::errors::ErrorCode;
use crate::wire::kind;

/// At most this many refusals are logged in a period.
const BURST: usize = 10;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct RefusalLog {
    period_start: Option<Instant>,
    /// The refusals in this period.
    count: usize,
}

impl RefusalLog {
    /// Logs the refusal of a message of the type `kind`.
    pub fn note(&mut self, switch: &str, kind: u8, error: &ErrorCode) {
        if self.period_start.is_none_or(|start| start.elapsed() > PERIOD) {
            if let Some(unlogged @ 1..) = self.count.checked_sub(BURST) {
                log::warn!("switch {switch}: {unlogged} more OpenFlow requests were refused");
            }
            *self = RefusalLog { period_start: Some(Instant::now()), count: 0 };
        }
        self.count += 1;
        let what = match kind {
            kind::FLOW_MOD => "flow-mod",
            kind::PACKET_OUT => "packet-out",
            kind::PORT_MOD => "port-mod",
            _ => "request",
        };
        if self.count <= BURST {
            log::warn!("switch {switch}: an OpenFlow {what} is refused: {}", error.cause);
        }
    }
}
