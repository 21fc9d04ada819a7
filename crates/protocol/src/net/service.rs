//! The sockets that Concise serves, and their default paths.

use std::fmt;
use std::path::PathBuf;

use super::addr::Addr;
use super::runtime_folder::runtime_folder;
use super::unix::is_live;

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
    /// Returns the default socket paths of the first, second and later instances on this host.
    pub fn default_paths(self) -> impl Iterator<Item = PathBuf> {
        let suffixes = (1..=64)
            .map(|instance| if instance == 1 { String::new() } else { format!("-{instance}") });
        suffixes.map(move |suffix| runtime_folder().join(format!("{self}{suffix}.sock")))
    }

    /// Returns the first default path at which an instance listens. If no instance is running,
    /// returns the first default path.
    pub fn find_local(self) -> Addr {
        let live = self.default_paths().find(|path| is_live(path));
        Addr::Unix(live.or(self.default_paths().next()).expect("a service has default paths"))
    }
}
