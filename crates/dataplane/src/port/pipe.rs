//! A capture's file. If it is a pipe, its other end may never come, write or read; that must not keep
//! the forwarder from ending.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use daemon::shutdown::is_urgent;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How long a wait lasts before it looks for the end.
const GLANCE: Duration = Duration::from_millis(100);

pub struct Pipe {
    file: File,
    /// Once it has been given up, no call waits again.
    given_up: bool,
}

fn given_up() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "its other end was still waited for at the end")
}

impl Pipe {
    pub fn open(path: &Path) -> io::Result<Pipe> {
        Self::with(File::options().read(true), path)
    }

    pub fn create(path: &Path) -> io::Result<Pipe> {
        let is_fifo = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
        loop {
            match Self::with(File::options().write(true).create(true).truncate(true), path) {
                // It has no reader yet.
                Err(error) if is_fifo && error.raw_os_error() == Some(libc::ENXIO) => {}
                opened => return opened,
            }
            if is_urgent() {
                return Err(given_up());
            }
            std::thread::sleep(GLANCE / 10);
        }
    }

    fn with(options: &mut OpenOptions, path: &Path) -> io::Result<Pipe> {
        Ok(Pipe { file: options.custom_flags(libc::O_NONBLOCK).open(path)?, given_up: false })
    }

    fn when<T>(
        &mut self,
        ready: PollFlags,
        mut work: impl FnMut(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        let glance = Timespec::try_from(GLANCE).expect("it is short");
        while !self.given_up {
            match poll(&mut [PollFd::new(&self.file, ready)], Some(&glance)) {
                Ok(0) | Err(rustix::io::Errno::INTR) => self.given_up = is_urgent(),
                _ => match work(&self.file) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    done => return done,
                },
            }
        }
        Err(given_up())
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when(PollFlags::IN, |mut file| file.read(buffer))
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.when(PollFlags::OUT, |mut file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
