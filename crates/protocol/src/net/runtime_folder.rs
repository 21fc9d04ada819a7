//! The folder that holds the default Unix sockets.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub fn runtime_folder() -> PathBuf {
    let user = rustix::process::geteuid();
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("CONCISE_RUNTIME_DIR")
        .or(user.is_root().then(|| "/run/concise".into()))
        .or(variable("XDG_RUNTIME_DIR").map(|folder| folder.join("concise")))
        .unwrap_or_else(|| format!("/tmp/concise-{}", user.as_raw()).into())
}

/// Creates the runtime folder if it is missing and `path` is in it. The folder does not survive a
/// reboot.
pub fn make_folder_for(path: &Path) -> Result<()> {
    let is_missing = |folder: &Path| folder == runtime_folder() && !folder.exists();
    if path.parent().is_some_and(is_missing) { make_runtime_folder() } else { Ok(()) }
}

/// Creates the runtime folder, and checks that it belongs to this user.
pub fn make_runtime_folder() -> Result<()> {
    let folder = runtime_folder();
    let metadata = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)
        .and_then(|()| folder.metadata());
    let owner = metadata.with_context(|| format!("cannot create {}", folder.display()))?.uid();
    ensure!(
        owner == rustix::process::geteuid().as_raw(),
        "{} belongs to another user",
        folder.display()
    );
    Ok(())
}
