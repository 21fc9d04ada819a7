//! The socket of a `vhost:` or `memif:` port: its path, and who may connect to it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use protocol::net::make_way_for_socket;

use super::linux::group_id;
use super::spec::Socket;

/// Returns the socket's absolute path.
pub fn socket_path(socket: &Socket) -> Result<String> {
    let path = std::path::absolute(&socket.path)?;
    let Some(text) = path.to_str().filter(|path| path.len() < 108) else {
        bail!("{} is too long for a socket, whose path has at most 107 bytes", path.display());
    };
    Ok(text.into())
}

/// Removes a stale socket at the absolute path `path`, and checks that a new one can be made there.
pub fn make_way(path: &Path) -> Result<()> {
    make_way_for_socket(path)?;
    let folder = path.parent().unwrap_or(path);
    ensure!(
        folder.is_dir(),
        "cannot listen at {}: there is no folder {}",
        path.display(),
        folder.display()
    );
    Ok(())
}

/// The options `group=` and `mode=`. `owner-uid=` and `owner-gid=` are the spellings of DPDK's
/// memif driver.
#[derive(Clone, Copy, PartialEq)]
pub struct Access {
    user: Option<u32>,
    group: Option<u32>,
    mode: Option<u32>,
}

impl Access {
    pub fn takes(option: &str) -> bool {
        ["group=", "mode=", "owner-uid=", "owner-gid="].iter().any(|key| option.starts_with(key))
    }

    pub fn of(socket: &Socket) -> Result<Access> {
        let group = |name: &str| {
            name.parse()
                .ok()
                .or_else(|| group_id(name))
                .with_context(|| format!("there is no group `{name}`"))
        };
        let mode = |text| {
            u32::from_str_radix(text, 8)
                .ok()
                .filter(|&mode| mode <= 0o777)
                .context("mode= takes permissions in octal, such as 660")
        };
        let group = socket.option("group").or(socket.option("owner-gid")).map(group).transpose()?;
        Ok(Access {
            user: socket
                .option("owner-uid")
                .map(str::parse)
                .transpose()
                .context("owner-uid= takes a number")?,
            mode: socket.option("mode").map(mode).transpose()?.or(group.map(|_| 0o660)),
            group,
        })
    }

    pub fn apply(&self, path: &Path) -> Result<()> {
        let apply = || {
            if self.user.or(self.group).is_some() {
                chown(path, self.user, self.group)?;
            }
            self.mode.map_or(Ok(()), |mode| fs::set_permissions(path, Permissions::from_mode(mode)))
        };
        apply().with_context(|| format!("cannot set the group and the mode of {}", path.display()))
    }
}
