//! Creates Unix sockets that only their owner can use, and removes stale ones.

use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, fchmod};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::runtime_folder::{make_folder_for, runtime_folder};

/// Whether a process holds the socket at `path`. The probe is a datagram socket, which the kernel
/// refuses to connect to a stream socket, so that process never sees a connection.
pub fn is_live(path: &Path) -> bool {
    let probe = UnixDatagram::unbound().and_then(|socket| socket.connect(path));
    !probe.is_err_and(|error| {
        matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound)
    })
}

/// Prepares `path` for a new socket. A socket that no process holds is removed, and any other file
/// at `path` is an error.
pub fn make_way_for_socket(path: &Path) -> Result<()> {
    let shown = path.display();
    let Ok(file) = path.symlink_metadata() else { return make_folder_for(path) };
    check_is_socket(path, &file)?;
    ensure!(
        !is_live(path),
        "{shown} is in use by another process; stop that process, or choose another path"
    );
    std::fs::remove_file(path).with_context(|| format!("cannot remove the stale socket {shown}"))
}

fn check_is_socket(path: &Path, file: &Metadata) -> Result<()> {
    ensure!(
        file.file_type().is_socket(),
        "{} exists and is not a socket; choose another path",
        path.display()
    );
    Ok(())
}

/// Checks that a socket could be made at `path`. Returns whether another process holds one there.
pub fn check(path: &Path) -> Result<bool> {
    SocketAddrUnix::new(path).context("the path is too long for a socket")?;
    match path.symlink_metadata() {
        Ok(file) => check_is_socket(path, &file).map(|()| is_live(path)),
        Err(_) if path.parent() == Some(&runtime_folder()) => Ok(false),
        Err(_) => daemon::file::check_writable(path).map(|()| false),
    }
}

/// Listens at `path`. The socket's mode is set before it is bound, so no other user can ever
/// connect.
pub fn listen(path: &Path) -> Result<UnixListener> {
    make_way_for_socket(path)?;
    let listen = || {
        let socket =
            net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        net::listen(&socket, 1024)?;
        io::Result::Ok(socket.into())
    };
    Ok(listen()?)
}
