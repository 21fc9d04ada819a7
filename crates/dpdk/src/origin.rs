//! The timestamp and the wire length that a frame had in a capture file, carried in its mbuf.

use std::time::Duration;

use anyhow::Result;
use dpdk_sys as sys;

use crate::eal::Eal;
use crate::logging::check;
use crate::mbuf::Mbuf;

#[derive(Clone, Copy)]
pub struct Origin {
    /// The time since the Unix epoch.
    pub time: Duration,
    /// The frame's length on the wire, which counts only if a snap length cut its bytes shorter.
    pub wire_len: u32,
}

/// The place in every mbuf that DPDK has reserved for an [`Origin`].
#[derive(Clone, Copy)]
pub struct OriginField {
    offset: u32,
    flag: u64,
}

impl OriginField {
    /// Reserves the place. Every call returns the same one.
    pub fn register(_running: &Eal) -> Result<OriginField> {
        let mut field = OriginField { offset: 0, flag: 0 };
        // SAFETY: the EAL is running, and both pointers are to integers of the right type.
        check(unsafe { sys::shim_origin_register(&mut field.offset, &mut field.flag) })
            .map(|()| field)
    }

    pub fn set(self, frame: &mut Mbuf, Origin { time, wire_len }: Origin) {
        assert!(!frame.is_shared());
        // SAFETY: this is the only reference to the mbuf, which has the field and the flags at
        // these offsets.
        unsafe {
            *frame.field(self.offset) =
                sys::shim_origin { nanoseconds: time.as_nanos() as u64, wire_len };
            *frame.field::<u64>(sys::SHIM_MBUF_OL_FLAGS) |= self.flag;
        }
    }

    pub fn get(self, frame: &Mbuf) -> Option<Origin> {
        (frame.flags() & self.flag != 0).then(|| {
            // SAFETY: the flag says that `set` has written the field.
            let sys::shim_origin { nanoseconds, wire_len } = unsafe { *frame.field(self.offset) };
            Origin { time: Duration::from_nanos(nanoseconds), wire_len }
        })
    }
}
