//! Atomic replacement of files, and the lock that keeps two processes out of one state folder.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::Read;
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

/// The prefix of a temporary file, which is renamed once it is completely written.
const TEMPORARY_PREFIX: &str = ".concise-";

/// Replaces the file at `path` with `bytes`, atomically and durably. A failed write leaves the old
/// file in place. A pipe or a device is written to directly.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    crate::failpoint::hold("disk");
    let write = || {
        let existing = path.metadata().ok();
        if existing.as_ref().is_some_and(|file| !file.is_file()) {
            return fs::write(path, bytes);
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().unwrap_or(&path);
        let permissions = existing.map_or(Permissions::from_mode(0o666), |file| file.permissions());
        let mut file = tempfile::Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .permissions(permissions)
            .tempfile_in(folder)?;
        file.as_file_mut().write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Checks whether [`replace`] is likely to succeed at `path`, so that a command can fail early.
pub fn check_writable(path: &Path) -> Result<()> {
    let check = || match path.metadata() {
        Ok(file) if file.is_dir() => Err(std::io::ErrorKind::IsADirectory.into()),
        Ok(file) if !file.is_file() => Ok(()),
        _ => tempfile::tempfile_in(std::path::absolute(path)?.with_file_name("")).map(drop),
    };
    check().with_context(|| format!("cannot write {}", path.display()))
}

/// Reads a whole file, and refuses one of more than `limit` bytes.
pub fn read_small(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    let len = read.with_context(|| format!("cannot read {}", path.display()))?;
    anyhow::ensure!(
        len as u64 <= limit,
        "{} is over {limit} bytes; is it the right file?",
        path.display()
    );
    Ok(bytes)
}

/// A `--state` folder, locked against other processes until this value is dropped.
pub struct StateFolder {
    path: PathBuf,
    lock: File,
}

fn unusable(folder: &Path) -> String {
    format!("cannot use {} for the state", folder.display())
}

impl StateFolder {
    /// Creates the folder if it is missing, locks it, and removes leftover temporary files.
    pub fn open(path: &Path) -> Result<StateFolder> {
        let unusable = || unusable(path);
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
        // A killed process may have left temporary files, each as large as a table.
        for entry in path.read_dir().with_context(unusable)?.flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()) {
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(StateFolder { path: path.into(), lock })
    }

    /// Checks that [`open`](Self::open) could use the folder, without creating it. Returns whether
    /// another process has the folder locked.
    pub fn check(path: &Path) -> Result<bool> {
        let check = || {
            let path = std::path::absolute(path)?;
            let nearest = path.ancestors().find(|folder| folder.exists()).unwrap_or(&path);
            tempfile::tempfile_in(nearest)?;
            let is_locked = File::open(&path).is_ok_and(|folder| folder.try_lock_shared().is_err());
            std::io::Result::Ok(is_locked)
        };
        check().with_context(|| unusable(path))
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Syncs the folder, so that files created or renamed in it survive a crash.
    pub fn sync(&self) -> std::io::Result<()> {
        self.lock.sync_all()
    }
}
