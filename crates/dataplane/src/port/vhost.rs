//! The queues of a `vhost:` port: DPDK's, with the offloads of a virtio guest.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use dpdk::{BURST, Mbuf, RxQueue, TxQueue};
use model::frame::Frame;
use model::frame::offload::Offload;

use super::queues::{Receive, Transmit};
use super::unpack::{MAX_UNSEGMENTED, Unpacker};

pub struct Rx {
    queue: RxQueue,
    unpacker: Unpacker,
    /// The frames that were taken from the guest and are not unpacked yet, the oldest last.
    waiting: Vec<Mbuf>,
    /// A large frame, copied out of its chain of mbufs.
    buffer: Vec<u8>,
    /// The length and the offloads of the frame in `buffer`, while it is not yet unpacked.
    current: Option<(usize, Offload)>,
}

impl Rx {
    pub fn new(queue: RxQueue, unpacker: Unpacker) -> Rx {
        let (waiting, buffer) = (Vec::with_capacity(BURST), vec![0; MAX_UNSEGMENTED]);
        Rx { queue, unpacker, waiting, buffer, current: None }
    }

    /// Moves the waiting frames to `frames`, up to `limit`.
    fn unpack(&mut self, frames: &mut Vec<Mbuf>, limit: usize) {
        loop {
            if let Some((len, offload)) = &self.current {
                let bytes = &self.buffer[..self.buffer.len().min(*len)];
                if !self.unpacker.unpack(bytes, *len, offload, frames, limit) {
                    return;
                }
                self.current = None;
            }
            if frames.len() == limit {
                return;
            }
            let Some(mut frame) = self.waiting.pop() else { return };
            match frame.unfinished() {
                None => frames.push(frame),
                Some(0) => {
                    if let Some(bytes) = frame.bytes_mut() {
                        Offload::of_unfinished(bytes, 0).finish_checksum(bytes);
                    }
                    frames.push(frame);
                }
                Some(segment) => {
                    let offload = Offload::of_unfinished(frame.copy_to(&mut self.buffer), segment);
                    self.current = Some((frame.len(), offload));
                }
            }
        }
    }
}

impl Receive for Rx {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let (start, limit) = (frames.len(), frames.len() + BURST);
        if self.current.is_none() && self.waiting.is_empty() {
            self.queue.receive(frames);
            // Finished frames, which are all that a DPDK guest sends, stay where they are.
            let unfinished = frames[start..].iter().position(|frame| frame.unfinished().is_some());
            let Some(at) = unfinished else { return Ok(()) };
            self.waiting.extend(frames.drain(start + at..).rev());
        }
        self.unpack(frames, limit);
        Ok(())
    }

    fn notification_fd(&self) -> Option<BorrowedFd<'_>> {
        self.queue.notification_fd()
    }

    fn set_notifications(&mut self, on: bool) {
        self.queue.set_notifications(on);
    }
}

/// A transmit queue in a forwarder that keeps large frames whole.
pub struct Tx {
    queue: TxQueue,
    /// The frames behind the ordinary ones that are being sent, the oldest last.
    later: Vec<Mbuf>,
}

impl Tx {
    pub fn new(queue: TxQueue) -> Tx {
        Tx { queue, later: Vec::with_capacity(BURST) }
    }
}

impl Transmit for Tx {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let first_large = frames.iter().position(|frame| frame.tso().is_some());
        self.later.extend(frames.drain(first_large.unwrap_or(frames.len())..).rev());
        self.queue.transmit(frames);
        while frames.is_empty()
            && let Some(large) = self.later.pop()
        {
            if let Err(unsent) = self.queue.transmit_large(large) {
                frames.push(unsent);
                break;
            }
            frames.extend(std::iter::from_fn(|| self.later.pop_if(|frame| frame.tso().is_none())));
            self.queue.transmit(frames);
        }
        frames.extend(self.later.drain(..).rev());
        Ok(())
    }
}
