//! A client's capture: the lcores copy frames for as long as it lives.

use std::sync::Arc;
use std::time::Duration;

use super::copy_queue::CopyQueue;
use crate::wire::{CaptureFilter, CapturedFrame, Message};

/// An answer is complete at about this size.
const ENOUGH: usize = 256 << 10;

/// An answer waits up to this many naps for a first frame.
const NAPS: usize = 50;
const NAP: Duration = Duration::from_millis(2);

pub struct Capture(Arc<CopyQueue>);

impl Capture {
    /// Unless someone else has the tray.
    pub fn start(queue: &Arc<CopyQueue>, filter: CaptureFilter) -> Option<Capture> {
        queue.open(filter).then(|| Capture(queue.clone()))
    }

    /// The frames since the last call.
    pub fn take(&self) -> Vec<CapturedFrame> {
        let (mut frames, mut bytes) = (Vec::new(), 0);
        while bytes < ENOUGH
            && let Some(seen) = self.0.take(|sample| CapturedFrame::from(sample))
        {
            bytes += size_of::<CapturedFrame>() + seen.bytes.len();
            frames.push(seen);
        }
        frames
    }

    pub async fn wait(&self) -> Message {
        let mut frames = self.take();
        for _ in 0..NAPS {
            if !frames.is_empty() {
                break;
            }
            tokio::time::sleep(NAP).await;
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
