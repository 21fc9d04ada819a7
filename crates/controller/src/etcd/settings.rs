//! Where etcd is, and how to be let in.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Error, Result, bail, ensure};
use protocol::net::{Addr, ForeignTls};

#[derive(Clone)]
pub struct Settings {
    pub endpoints: Vec<Endpoint>,
    /// What every key of this cluster starts with. It ends in a slash.
    pub prefix: String,
    pub tls: ForeignTls,
    /// A user's name, and the file that holds the password.
    pub login: Option<(String, PathBuf)>,
    /// How long a silent leader keeps its place. A call waits this long for an answer too.
    pub lease: Duration,
}

impl Settings {
    /// Reads the user's name and password. The file is read for each connection, so that the
    /// password can change while a controller runs.
    pub(super) fn credentials(&self) -> Result<Option<[String; 2]>> {
        let Some((user, file)) = &self.login else { return Ok(None) };
        let bytes = daemon::file::read_small(file, 4096)?;
        let text = encoding_rs::UTF_8.decode(&bytes).0;
        Ok(Some([user.clone(), text.trim_end_matches(['\r', '\n']).into()]))
    }

    /// Refuses files that cannot be read, before anything is dialled.
    pub fn check(&self) -> Result<()> {
        let (is_secure, has_files) = (|endpoint: &Endpoint| endpoint.is_tls, self.tls.has_files());
        ensure!(
            !has_files || self.endpoints.iter().all(is_secure),
            "--etcd-ca and --etcd-cert need https:// in every URL of --etcd"
        );
        if self.endpoints.iter().any(is_secure) {
            self.tls.check()?;
        }
        self.credentials().map(drop)
    }
}

/// The client URL of one member of etcd.
#[derive(Clone)]
pub struct Endpoint {
    pub(super) addr: Addr,
    pub(super) is_tls: bool,
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let advice = "write a member's client URL, such as https://10.0.0.1:2379";
        let (is_tls, rest) = match text.trim().split_once("://").context(advice)? {
            ("http", rest) => (false, rest),
            ("https", rest) => (true, rest),
            _ => bail!(advice),
        };
        let addr = rest.trim_end_matches('/').parse()?;
        ensure!(matches!(addr, Addr::Tcp { .. }), advice);
        Ok(Endpoint { addr, is_tls })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.is_tls { "https" } else { "http" }, self.addr)
    }
}
