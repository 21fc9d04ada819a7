//! The address of a socket, and its text form.

use std::fmt;
use std::net::Ipv4Addr;
use std::path::PathBuf;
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
        ensure!(
            !text.is_empty() && !text.contains("://"),
            "an address must be a socket's path, or host:port"
        );
        match text.rsplit_once(':').filter(|_| !text.contains('/')) {
            Some((host, port)) => {
                ensure!(
                    !host.is_empty(),
                    "the address has no host; write one, as in 127.0.0.1{text}"
                );
                let port =
                    port.parse().ok().with_context(|| format!("`{port}` is not a port number"))?;
                Ok(Addr::Tcp { host: host.trim_matches(['[', ']']).into(), port })
            }
            None => Ok(Addr::Unix(text.into())),
        }
    }
}

impl Addr {
    /// Warns if this is the path of a Unix socket that was probably meant as a TCP address.
    pub fn warn_if_meant_as_tcp(&self) {
        let Addr::Unix(path) = self else { return };
        let text = path.to_string_lossy();
        let example = match &*text {
            port if port.parse::<u16>().is_ok() => format!("127.0.0.1:{port}"),
            host if host == "localhost" || host.parse::<Ipv4Addr>().is_ok() => {
                format!("{host}:PORT")
            }
            _ => return,
        };
        log::warn!(
            "the address `{text}` is a Unix socket of that name; for TCP write {example}, or write \
             ./{text} to silence this warning"
        );
    }

    /// Returns the address that is `steps` places after this one. A TCP port other than 0 is raised
    /// by `steps`. A path gets the suffix `.2` for one step, `.3` for two, and so on.
    pub fn next(self, steps: usize) -> Result<Addr> {
        Ok(match self {
            Addr::Tcp { host, port: port @ 1.. } => {
                let port = u16::try_from(usize::from(port) + steps).ok();
                Addr::Tcp {
                    host,
                    port: port.context("the consecutive TCP ports would go beyond 65535")?,
                }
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
