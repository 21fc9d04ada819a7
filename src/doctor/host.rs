//! The host under examination: its files in /sys and /proc, and the rights of this process.

use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit};
use rustix::thread::CapabilitySet;

pub struct Host {
    /// The folder that holds /sys, /proc and /dev. Tests put a folder of their own here.
    pub(super) root: PathBuf,
    pub(super) capabilities: CapabilitySet,
    /// The limit on locked memory in bytes, if there is a limit.
    pub(super) memlock: Option<u64>,
}

impl Host {
    pub fn this() -> Host {
        let capabilities = rustix::thread::capabilities(None);
        Host {
            root: "/".into(),
            capabilities: capabilities.map_or(CapabilitySet::empty(), |sets| sets.effective),
            memlock: getrlimit(Resource::Memlock).current,
        }
    }

    pub(super) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path.as_ref().strip_prefix("/").unwrap_or(path.as_ref()))
    }

    /// Returns a small file's trimmed text, or an empty string if the file cannot be read.
    pub(super) fn read(&self, path: impl AsRef<Path>) -> String {
        std::fs::read_to_string(self.path(path)).unwrap_or_default().trim().into()
    }

    /// Returns the sorted names of the entries in a folder.
    pub(super) fn list(&self, path: impl AsRef<Path>) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(path)).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    pub(super) fn can(&self, capability: CapabilitySet) -> bool {
        self.capabilities.contains(capability)
    }
}
