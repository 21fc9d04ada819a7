use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, fchmod};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::runtime_folder::make_folder_for;

/// Whether a process holds the socket at `path`. It objects to the type of ours, and so never learns
/// that it was asked.
pub fn is_live(path: &Path) -> bool {
    let asked = UnixDatagram::unbound().and_then(|socket| socket.connect(path));
    !asked.is_err_and(|error| {
        matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound)
    })
}

/// Makes way for a socket at `path`: removes one that nobody holds, and refuses anything else.
pub fn make_way_for_socket(path: &Path) -> Result<()> {
    let shown = path.display();
    let Ok(file) = path.symlink_metadata() else { return make_folder_for(path) };
    ensure!(
        file.file_type().is_socket(),
        "{shown} exists and is not a socket; choose another path"
    );
    ensure!(
        !is_live(path),
        "{shown} is in use by another process; stop that, or choose another path"
    );
    std::fs::remove_file(path).with_context(|| format!("cannot remove the stale socket {shown}"))
}

/// A socket that only its owner can connect to, from its first moment.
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
