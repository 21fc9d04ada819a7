use std::fmt;
use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

/// A Unix socket's path, or `host:port`.
#[derive(Clone, Debug, PartialEq)]
pub enum Addr {
    Unix(PathBuf),
    Tcp { host: String, port: u16 },
}

impl FromStr for Addr {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(!text.is_empty() && !text.contains("://"), "write a socket's path, or host:port");
        match text.rsplit_once(':').filter(|_| !text.contains('/')) {
            Some((host, port)) => {
                ensure!(!host.is_empty(), "name a host, as in 127.0.0.1{text}");
                let port =
                    port.parse().ok().with_context(|| format!("`{port}` is no port number"))?;
                Ok(Addr::Tcp { host: host.trim_matches(['[', ']']).into(), port })
            }
            None => Ok(Addr::Unix(text.into())),
        }
    }
}

impl Addr {
    /// So many ports further on; or the path with `.2`, `.3` and so on after it.
    pub fn next(self, steps: usize) -> Result<Addr> {
        Ok(match self {
            Addr::Tcp { host, port: port @ 1.. } => {
                let port = u16::try_from(usize::from(port) + steps).ok();
                Addr::Tcp { host, port: port.context("there are too few ports after it")? }
            }
            Addr::Unix(path) if steps > 0 => {
                let mut path = path.into_os_string();
                path.push(format!(".{}", steps + 1));
                Addr::Unix(path.into())
            }
            same => same,
        })
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Addr::Unix(path) => path.display().fmt(f),
            Addr::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Addr::Tcp { host, port } => write!(f, "{host}:{port}"),
        }
    }
}

/// What a socket is for.
#[derive(Clone, Copy)]
pub enum Service {
    Control,
    Api,
    Metrics,
    OpenFlow,
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Service::Control => "control",
            Service::Api => "api",
            Service::Metrics => "metrics",
            Service::OpenFlow => "openflow",
        })
    }
}

impl Service {
    /// Where the first, second and later instances on this host listen unless they are told otherwise.
    pub fn default_paths(self) -> impl Iterator<Item = PathBuf> {
        let suffixes = (1..=64)
            .map(|instance| if instance == 1 { String::new() } else { format!("-{instance}") });
        suffixes.map(move |suffix| runtime_folder().join(format!("{self}{suffix}.sock")))
    }

    /// The first instance that is running, or else where one would be.
    pub fn find_local(self) -> Addr {
        let live = self.default_paths().find(|path| super::unix::is_live(path));
        Addr::Unix(live.or(self.default_paths().next()).expect("there is a first"))
    }
}

fn runtime_folder() -> PathBuf {
    let user = rustix::process::geteuid();
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("CONCISE_RUNTIME_DIR")
        .or(user.is_root().then(|| "/run/concise".into()))
        .or(variable("XDG_RUNTIME_DIR").map(|folder| folder.join("concise")))
        .unwrap_or_else(|| format!("/tmp/concise-{}", user.as_raw()).into())
}

/// Makes the folder of the default sockets if `path` is to be in it, since no reboot leaves it there.
pub fn make_folder_for(path: &Path) -> Result<()> {
    let is_missing = |folder: &Path| folder == runtime_folder() && !folder.exists();
    if path.parent().is_some_and(is_missing) { make_runtime_folder() } else { Ok(()) }
}

/// Makes the folder of the default sockets, which must be this user's own.
pub fn make_runtime_folder() -> Result<()> {
    let folder = runtime_folder();
    let made = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)
        .and_then(|()| folder.metadata());
    let owner = made.with_context(|| format!("cannot make {}", folder.display()))?.uid();
    ensure!(
        owner == rustix::process::geteuid().as_raw(),
        "{} belongs to another user",
        folder.display()
    );
    Ok(())
}
