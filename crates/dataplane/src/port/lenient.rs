//! A port whose errors and whose end do not end the run, as those of a capture in the flags do. An
//! error only puts this port out of use.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use dpdk::Mbuf;

use super::queues::{Link, Port, Receive, Transmit};

#[derive(Default)]
struct FirstError(OnceLock<String>);

struct Lenient<Q: ?Sized> {
    queue: Box<Q>,
    error: Arc<FirstError>,
    /// Whether this queue has failed, and is not called any more.
    has_failed: bool,
}

pub fn wrap(port: Port) -> Port {
    let error = Arc::new(FirstError::default());
    let rx = port
        .rx
        .into_iter()
        .map(|queue| Box::new(Lenient { queue, error: error.clone(), has_failed: false }) as _)
        .collect();
    let tx = port
        .tx
        .into_iter()
        .map(|queue| Box::new(Lenient { queue, error: error.clone(), has_failed: false }) as _)
        .collect();
    Port { rx, tx, link: error, ..port }
}

impl<Q: ?Sized> Lenient<Q> {
    fn call(&mut self, call: impl FnOnce(&mut Q) -> Result<()>) -> Result<()> {
        if !self.has_failed
            && let Err(error) = call(&mut self.queue)
        {
            self.has_failed = true;
            self.error.0.get_or_init(|| format!("{error:#}"));
        }
        Ok(())
    }
}

impl Receive for Lenient<dyn Receive> {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.call(|queue| queue.receive(frames))
    }

    fn can_wait(&self) -> bool {
        self.queue.can_wait()
    }
}

impl Transmit for Lenient<dyn Transmit> {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.call(|queue| queue.transmit(frames))
    }

    fn flush(&mut self) -> Result<()> {
        self.call(|queue| queue.flush())
    }
}

impl Link for FirstError {
    fn is_up(&self) -> bool {
        self.error().is_none()
    }

    fn error(&self) -> Option<&str> {
        self.0.get().map(String::as_str)
    }
}
