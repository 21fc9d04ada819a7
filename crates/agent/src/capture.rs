//! A capture: the reading end of a copy queue. The lcores copy frames for as long as it exists.

use std::sync::Arc;
use std::time::Duration;

use model::port::{CaptureFilter, PortSet};
use pipeline::{CopyQueue, DropReason, FrameCopy, Verdict};
use protocol::wire::{CapturedFrame, Message};

/// A batch of frames is complete at about this many bytes.
const BATCH_BYTES: usize = 256 << 10;

/// How many times `wait` sleeps for `POLL_PERIOD` before it answers without any frames.
const MAX_POLLS: usize = 50;
const POLL_PERIOD: Duration = Duration::from_millis(2);

pub struct Capture(Arc<CopyQueue>);

impl Capture {
    /// Opens `queue`. Returns `None` if another capture has the queue open.
    pub fn start(queue: &Arc<CopyQueue>, filter: CaptureFilter) -> Option<Capture> {
        queue.open(filter).then(|| Capture(queue.clone()))
    }

    /// Takes one batch of the frames that have been copied since the last call.
    pub fn take(&self) -> Vec<CapturedFrame> {
        let (mut frames, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(frame) = self.0.take(captured)
        {
            bytes += size_of::<CapturedFrame>() + frame.bytes.len();
            frames.push(frame);
        }
        frames
    }

    /// Waits briefly for a first frame, and returns the answer to a request for frames.
    pub async fn wait(&self) -> Message {
        let mut frames = self.take();
        for _ in 0..MAX_POLLS {
            if !frames.is_empty() {
                break;
            }
            tokio::time::sleep(POLL_PERIOD).await;
            frames = self.take();
        }
        Message::Frames { missed: self.0.missed(), frames }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.0.close();
    }
}

fn captured(copy: &FrameCopy) -> CapturedFrame {
    let (to, reason) = match copy.verdict {
        Verdict::Send(ports) => (ports, ""),
        Verdict::Drop(reason) | Verdict::Punt(reason) => {
            (PortSet::EMPTY, DropReason::NAMES[reason as usize])
        }
        Verdict::Held => (PortSet::EMPTY, CapturedFrame::HELD),
        Verdict::Park => unreachable!("a parked frame is not copied"),
    };
    CapturedFrame {
        time: copy.time,
        from: copy.from,
        to,
        to_controller: matches!(copy.verdict, Verdict::Punt(_)),
        reason: reason.into(),
        tunnel: copy.arrival.map(|arrival| (arrival.vni, arrival.endpoint)),
        len: copy.len as u32,
        bytes: copy.bytes.clone(),
    }
}
