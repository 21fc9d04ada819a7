//! Turns a frame from a Linux host or guest, with the offloads that it left undone, into mbufs.

use std::sync::Arc;

use dpdk::{Mbuf, Pool};
use frame::TAG;
use frame::offload::Offload;
use frame::vxlan::MAX_OUTER;

/// Room for the largest frame that Linux builds without BIG TCP, with its link headers.
pub const MAX_UNSEGMENTED: usize = 65_536 + 64;

#[derive(Clone)]
pub struct Unpacker {
    pub pool: Arc<Pool>,
    /// The mbufs for large TCP frames, and for any other frame that does not fit those of `pool`.
    pub large: Arc<Pool>,
    /// The next segment of the frame that an earlier call did not finish.
    next: usize,
}

impl Unpacker {
    pub fn new(pool: &Arc<Pool>, large: &Arc<Pool>) -> Unpacker {
        Unpacker { pool: pool.clone(), large: large.clone(), next: 0 }
    }

    /// Appends a frame to `frames`: whole if it can be, and otherwise as finished segments. The
    /// frame has `len` bytes, which is more than `bytes` holds if it did not fit its buffer.
    ///
    /// Returns whether the frame is done. If `frames` reached `limit` or the pool ran out, the next
    /// call must bring the same frame.
    pub fn unpack(
        &mut self,
        bytes: &[u8],
        len: usize,
        offload: &Offload,
        frames: &mut Vec<Mbuf>,
        limit: usize,
    ) -> bool {
        if self.next == 0
            && frames.len() < limit
            && bytes.len() == len
            && let Some(whole) = self.keep_whole(bytes, offload)
        {
            frames.push(whole);
            return true;
        }
        let fits = bytes.len() < len || offload.longest(bytes) <= self.pool.room();
        let pool = if fits { &self.pool } else { &self.large };
        while frames.len() < limit
            && let Some(frame) = pool.push(frames)
        {
            // The pipeline drops a frame that is longer than its bytes as too big.
            if bytes.len() < len {
                let held = frame.resize(len);
                held.copy_from_slice(&bytes[..held.len()]);
                return true;
            }
            let more = offload.segment(bytes, self.next, |len| frame.resize(len));
            self.next = if more { self.next + 1 } else { 0 };
            if !more {
                return true;
            }
        }
        false
    }

    fn keep_whole(&self, bytes: &[u8], offload: &Offload) -> Option<Mbuf> {
        // There must be room left for a VLAN tag and a tunnel's headers.
        let large =
            Some(&self.large).filter(|large| bytes.len() + TAG + MAX_OUTER <= large.room())?;
        // An output may yet need the segments, each in an ordinary mbuf.
        let fits = |&tso: &_| Mbuf::can_describe(tso) && tso.longest() <= self.pool.room();
        let (tso, mut frame) = (offload.tso(bytes).filter(fits)?, large.take()?);
        frame.fill(bytes);
        frame.set_tso(tso);
        Some(frame)
    }
}
