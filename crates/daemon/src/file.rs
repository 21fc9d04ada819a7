//! Files that must not be left half written, or shared by two processes.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

/// How the name of a file starts until it is whole.
const UNFINISHED: &str = ".concise-";

/// Puts `bytes` at `path` for good, or leaves what was there. A pipe or a device is simply written to.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || {
        let existing = path.metadata().ok();
        if existing.as_ref().is_some_and(|file| !file.is_file()) {
            return fs::write(path, bytes);
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().unwrap_or(&path);
        let permissions = existing.map_or(Permissions::from_mode(0o666), |file| file.permissions());
        let mut file = tempfile::Builder::new()
            .prefix(UNFINISHED)
            .permissions(permissions)
            .tempfile_in(folder)?;
        file.as_file_mut().write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Finds out early whether [`replace`] is likely to work.
pub fn check_writable(path: &Path) -> Result<()> {
    let check = || match path.metadata() {
        Ok(file) if file.is_dir() => Err(std::io::ErrorKind::IsADirectory.into()),
        Ok(file) if !file.is_file() => Ok(()),
        _ => tempfile::tempfile_in(std::path::absolute(path)?.with_file_name("")).map(drop),
    };
    check().with_context(|| format!("cannot write {}", path.display()))
}

/// A `--state` folder, which is this process's alone for as long as it holds this.
pub struct StateFolder {
    path: PathBuf,
    lock: File,
}

impl StateFolder {
    pub fn open(path: &Path) -> Result<StateFolder> {
        let unusable = || format!("cannot use {} for the state", path.display());
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            File::open(path.join(".."))?.sync_all()?;
            File::open(path)
        };
        let lock = open().with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("the state in {} is in use by another process", path.display())
            }
            locked => locked.with_context(unusable)?,
        }
        // A process that was killed may have left some, each as large as a table.
        for entry in path.read_dir().with_context(unusable)?.flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(UNFINISHED.as_bytes()) {
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(StateFolder { path: path.into(), lock })
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Makes new names in it durable.
    pub fn sync(&self) -> std::io::Result<()> {
        self.lock.sync_all()
    }
}
