//! A thread that waits on sockets, and ends when its handle is dropped.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How often a client dials, and how often the memory of past connections is freed.
const PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// The thread ends when the socket is closed.
pub struct Thread(Option<(UnixStream, JoinHandle<()>)>);

/// The thread's end of that socket.
pub struct Stop(UnixStream);

pub struct Stopped;

impl Thread {
    pub fn spawn(run: impl FnOnce(Stop) -> Result<(), Stopped> + Send + 'static) -> Result<Thread> {
        let (stopper, stop) = UnixStream::pair()?;
        let thread =
            thread::Builder::new().name("memif".into()).spawn(move || drop(run(Stop(stop))))?;
        Ok(Thread(Some((stopper, thread))))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        if let Some((stopper, thread)) = self.0.take() {
            drop(stopper);
            // A panic of the thread has already been reported.
            let _ = thread.join();
        }
    }
}

impl Stop {
    /// Waits for one `PERIOD` at most. Returns the index of the first of `sockets` that is
    /// readable.
    pub fn wait(&self, sockets: &[BorrowedFd]) -> Result<Option<usize>, Stopped> {
        let all = [self.0.as_fd()].into_iter().chain(sockets.iter().copied());
        let mut all: Vec<_> =
            all.map(|socket| PollFd::from_borrowed_fd(socket, PollFlags::IN)).collect();
        // After an interruption, no socket is marked as readable.
        let _ = poll(&mut all, Some(&PERIOD));
        match all.iter().position(|socket| !socket.revents().is_empty()) {
            Some(0) => Err(Stopped),
            ready => Ok(ready.map(|at| at - 1)),
        }
    }
}
