use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

/// Makes way for a socket at `path`: removes one that nobody listens on, and refuses anything else.
pub fn clear_stale_socket(path: &Path) -> Result<()> {
    let shown = path.display();
    let Ok(file) = path.symlink_metadata() else { return Ok(()) };
    ensure!(
        file.file_type().is_socket(),
        "{shown} exists and is not a socket; choose another path"
    );
    // A live socket objects to the type of this one, and so never learns that it was asked.
    match UnixDatagram::unbound()?.connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => std::fs::remove_file(path)
            .with_context(|| format!("cannot remove the stale socket {shown}")),
        _ => bail!("{shown} is in use by another process; stop that, or choose another path"),
    }
}
