//! The check that a command's outputs overwrite neither its inputs nor each other.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

/// The files of one command, each with the flag or the words that name it in an error.
#[derive(Clone, Default)]
pub struct Files {
    inputs: Vec<(String, PathBuf)>,
    outputs: Vec<(String, PathBuf)>,
}

/// What two paths to one file have in common, however each is spelled.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Existing { device: u64, inode: u64 },
    New(PathBuf),
}

impl Identity {
    /// Returns `None` for a pipe or a device, which writing does not overwrite.
    fn of(path: &Path) -> Option<Identity> {
        if let Ok(file) = path.metadata() {
            return file
                .is_file()
                .then(|| Identity::Existing { device: file.dev(), inode: file.ino() });
        }
        let path = std::path::absolute(path).ok()?;
        let resolve =
            |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
        path.ancestors().find_map(resolve).map(Identity::New)
    }
}

impl Files {
    /// Adds files that the command reads. `-` is whatever stdin reads from.
    pub fn reads(mut self, role: &str, paths: impl IntoIterator<Item: AsRef<Path>>) -> Files {
        for path in paths {
            let is_stdin = path.as_ref() == Path::new("-");
            self.inputs.push((
                role.into(),
                if is_stdin { "/dev/stdin".into() } else { path.as_ref().into() },
            ));
        }
        self
    }

    /// Adds files that the command writes.
    pub fn writes(mut self, role: &str, paths: impl IntoIterator<Item: AsRef<Path>>) -> Files {
        self.outputs.extend(paths.into_iter().map(|path| (role.into(), path.as_ref().into())));
        self
    }

    pub fn outputs(&self) -> impl Iterator<Item = &Path> {
        self.outputs.iter().map(|(_, path)| &**path)
    }

    pub fn check(&self) -> Result<()> {
        let mut roles: HashMap<_, _> = self
            .inputs
            .iter()
            .filter_map(|(role, path)| Some((Identity::of(path)?, role)))
            .collect();
        for (role, path) in &self.outputs {
            if let Some(other) = Identity::of(path).and_then(|file| roles.insert(file, role)) {
                bail!(
                    "{role} would overwrite {}, which is also {other}; give each output its own file",
                    path.display()
                );
            }
        }
        Ok(())
    }
}
