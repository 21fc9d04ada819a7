//! Creates Unix sockets that only their owner can use, and removes stale ones.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, fchmod};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::runtime_folder::make_folder_for;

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
    ensure!(
        file.file_type().is_socket(),
        "{shown} exists and is not a socket; choose another path"
    );
    ensure!(
        !is_live(path),
        "{shown} is in use by another process; stop that process, or choose another path"
    );
    std::fs::remove_file(path).with_context(|| format!("cannot remove the stale socket {shown}"))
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
