//! A pool's health check, and its text form.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Error, Result, bail, ensure};
use hyper::http::uri::PathAndQuery;

const MAX_PATH: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub enum Probe {
    /// The member passes if it accepts a connection to this port.
    Tcp(u16),
    /// The member passes if it answers a request for this path with a status from 200 to 399.
    Http(u16, PathAndQuery),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub probe: Probe,
    pub interval: Duration,
    /// How many probes in a row must pass to bring a member back, and fail to take it out.
    pub rise: u32,
    pub fall: u32,
}

impl Check {
    /// A check with the default for each setting that is not given.
    pub fn new(
        probe: &str,
        interval: Option<f64>,
        rise: Option<u32>,
        fall: Option<u32>,
    ) -> Result<Check> {
        let interval = interval.unwrap_or(2.0);
        ensure!((0.1..=3600.0).contains(&interval), "an interval is from 0.1 to 3600 seconds");
        let rise = rise.unwrap_or(2);
        let fall = fall.unwrap_or(3);
        ensure!(
            (1..=100).contains(&rise) && (1..=100).contains(&fall),
            "the counts to rise and to fall are from 1 to 100"
        );
        Ok(Check { probe: probe.parse()?, interval: Duration::from_secs_f64(interval), rise, fall })
    }
}

fn parse_probe(text: &str) -> Result<Probe> {
    let (kind, rest) = text.split_once(':').unwrap_or((text, ""));
    let (port, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let port = || {
        port.parse()
            .ok()
            .filter(|&port| port > 0)
            .context("write tcp:PORT or http:PORT/PATH, with a port from 1 to 65535")
    };
    match kind.to_ascii_lowercase().as_str() {
        "tcp" if path.is_empty() => Ok(Probe::Tcp(port()?)),
        "http" => {
            ensure!(path.len() <= MAX_PATH, "a path has at most {MAX_PATH} bytes");
            let path = if path.is_empty() { "/" } else { path };
            let parsed = path.parse().ok().filter(|_| path.is_ascii());
            Ok(Probe::Http(
                port()?,
                parsed.context("the path has a character that needs a %-escape")?,
            ))
        }
        _ => bail!("write tcp:PORT or http:PORT/PATH"),
    }
}

impl FromStr for Probe {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse_probe(text).with_context(|| format!("`{}` is not a probe", text.escape_debug()))
    }
}

impl fmt::Display for Probe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Probe::Tcp(port) => write!(f, "tcp:{port}"),
            Probe::Http(port, path) => write!(f, "http:{port}{path}"),
        }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {} {}", self.probe, self.interval.as_secs_f64(), self.rise, self.fall)
    }
}

impl FromStr for Check {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let [probe, interval, rise, fall] = Vec::from_iter(text.split(' '))[..] else {
            bail!("a check is damaged")
        };
        Check::new(probe, Some(interval.parse()?), Some(rise.parse()?), Some(fall.parse()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_is_read_back_as_it_was_stored() {
        for probe in ["tcp:80", "HTTP:8080", "http:80/healthz?full=1"] {
            let check = Check::new(probe, Some(0.25), None, Some(5)).unwrap();
            assert_eq!(check.to_string().parse::<Check>().unwrap(), check);
        }
    }

    #[test]
    fn a_wrong_probe_is_refused_with_the_cause() {
        for (probe, cause) in [
            ("80", "write tcp:PORT"),
            ("https:443/", "write tcp:PORT"),
            ("tcp:80/x", "write tcp:PORT"),
            ("tcp:0", "from 1 to 65535"),
            ("http://host/", "from 1 to 65535"),
            ("http:80/a b", "%-escape"),
            ("http:80/a\r\nHost: x", "%-escape"),
        ] {
            let error = format!("{:#}", probe.parse::<Probe>().unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
