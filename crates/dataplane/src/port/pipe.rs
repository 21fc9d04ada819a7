//! The file of a capture, which may be a pipe. The other end of a pipe may never open it, write or
//! read. Every wait therefore ends at shutdown, so that the forwarder can exit.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use daemon::shutdown::is_urgent;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How often a wait checks whether shutdown has been requested.
const SHUTDOWN_POLL: Duration = Duration::from_millis(100);

pub struct Pipe {
    file: File,
    /// Whether a wait was abandoned at shutdown. Every later read or write then fails at once.
    abandoned: bool,
}

fn abandoned_error() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the run ended while waiting for the pipe's other end")
}

impl Pipe {
    pub fn open(path: &Path) -> io::Result<Pipe> {
        Self::open_nonblocking(File::options().read(true), path)
    }

    pub fn create(path: &Path) -> io::Result<Pipe> {
        let is_fifo = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
        loop {
            match Self::open_nonblocking(
                File::options().write(true).create(true).truncate(true),
                path,
            ) {
                // The pipe has no reader yet.
                Err(error) if is_fifo && error.raw_os_error() == Some(libc::ENXIO) => {}
                opened => return opened,
            }
            if is_urgent() {
                return Err(abandoned_error());
            }
            std::thread::sleep(SHUTDOWN_POLL / 10);
        }
    }

    fn open_nonblocking(options: &mut OpenOptions, path: &Path) -> io::Result<Pipe> {
        Ok(Pipe { file: options.custom_flags(libc::O_NONBLOCK).open(path)?, abandoned: false })
    }

    /// Waits until the file is `ready`, and runs `work`. Waits again if `work` would block.
    fn when_ready<T>(
        &mut self,
        ready: PollFlags,
        mut work: impl FnMut(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        let timeout = Timespec::try_from(SHUTDOWN_POLL).expect("the period fits a timespec");
        while !self.abandoned {
            match poll(&mut [PollFd::new(&self.file, ready)], Some(&timeout)) {
                Ok(0) | Err(rustix::io::Errno::INTR) => self.abandoned = is_urgent(),
                _ => match work(&self.file) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    done => return done,
                },
            }
        }
        Err(abandoned_error())
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::IN, |mut file| file.read(buffer))
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::OUT, |mut file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
