//! The flags that several commands share, and the parsers of their values.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use daemon::overlap::Files;
use encoding_rs::Encoding;
use model::name::Match;
use model::port::PortName;
use model::routes::ReadOptions;
use protocol::net::{Addr, Listener, Security, SecurityOptions, Service};

/// An error for flags that are missing or do not go together. The program exits with status 2, as
/// it does for clap's own errors.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// The flags that the daemons, `forward` and `controller`, share.
#[derive(clap::Args)]
#[group(skip)]
pub struct Daemon {
    /// A TOML file whose keys are this command's flags. A flag on the command line overrides its
    /// key
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// The address on which to serve Prometheus metrics, at /metrics, over plain HTTP
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    pub metrics: Option<Addr>,
}

impl Daemon {
    /// Adds the configuration file to a command's inputs.
    pub fn files(&self, files: Files) -> Files {
        files.reads("--config", &self.config)
    }

    /// Binds the metrics socket. The socket never uses TLS, because a certificate that may read
    /// metrics could also change routes.
    pub fn listen_for_metrics(&self) -> anyhow::Result<Option<Listener>> {
        let listen = |addr| Listener::at(Service::Metrics, addr, &Security::default());
        self.metrics.iter().for_each(Addr::warn_if_meant_as_tcp);
        self.metrics.as_ref().map(listen).transpose()
    }
}

/// The flags that say how to read a routes file.
#[derive(clap::Args)]
#[group(skip)]
pub struct RoutesFileFlags {
    /// The header fields that make up a name, joined by commas [default: the fields in the routes
    /// file's header row, or eth_dst]
    #[arg(long = "match", value_name = "FIELDS", value_parser = plain::<Match>)]
    pub fields: Option<Match>,

    /// The switch whose column of actions to use, if the routes file has several
    #[arg(long, value_name = "NAME", value_parser = plain::<PortName>)]
    pub switch: Option<PortName>,

    /// The character encoding of a routes file that is not Unicode [default: windows-1252]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

impl RoutesFileFlags {
    pub fn read_options(&self) -> ReadOptions {
        let switches = self.switch.iter().cloned().collect();
        ReadOptions { fields: self.fields.clone(), exact: false, switches, encoding: self.encoding }
    }
}

/// Parses a flag's value, and puts all of an error's causes into its message. clap would otherwise
/// show only the outermost cause.
pub fn plain<T: std::str::FromStr<Err = anyhow::Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error| format!("{error:#}"))
}

pub fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("write the name of an encoding, such as windows-1251 or shift_jis")
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number of seconds, such as 2.5")
}

#[derive(clap::Args)]
#[command(next_help_heading = "Over TCP")]
#[group(skip)]
pub struct Tls {
    /// This end's certificate, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "tls_ca"], global = true)]
    tls_cert: Option<PathBuf>,

    /// The private key of --tls-cert, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert", global = true)]
    tls_key: Option<PathBuf>,

    /// The certificate authority that must have signed the other end's certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert", global = true)]
    tls_ca: Option<PathBuf>,

    /// Use TCP without TLS. Anyone who can reach the address can then read and change routes
    #[arg(long, conflicts_with = "tls_cert", global = true)]
    insecure: bool,
}

impl Tls {
    /// Adds the certificates and the key to a command's inputs.
    pub fn files(&self, files: Files) -> Files {
        files
            .reads("--tls-cert", &self.tls_cert)
            .reads("--tls-key", &self.tls_key)
            .reads("--tls-ca", &self.tls_ca)
    }

    /// Returns the security settings for connections at `addresses`. If any address is TCP, the
    /// user must give either the TLS flags or `--insecure`.
    pub fn security<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a Addr>,
    ) -> anyhow::Result<Security> {
        let files = [&self.tls_cert, &self.tls_key, &self.tls_ca].map(Clone::clone);
        let options = SecurityOptions::new(files, self.insecure)?;
        let addresses = addresses.into_iter().inspect(|addr| addr.warn_if_meant_as_tcp());
        if let Some(addr) = options.find_unsecured(addresses) {
            bail!(UsageError(format!(
                "{addr} uses TCP; give --tls-cert, --tls-key and --tls-ca, or else --insecure"
            )));
        }
        options.load()
    }
}

/// A flag's value, with the switch that it applies to. `None` stands for all switches.
pub type PerSwitch<T> = (Option<PortName>, T);

pub fn per_switch<T, E: Into<anyhow::Error>>(
    text: &str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<PerSwitch<T>, String> {
    let (name, value) =
        text.split_once('=').map_or((None, text), |(name, value)| (Some(name), value));
    let value = parse(value).map_err(|error| format!("{:#}", error.into()))?;
    Ok((name.map(plain).transpose()?, value))
}

/// Parses a switch's name and the address of its control socket.
pub fn switch_at(text: &str) -> Result<(PortName, Addr), String> {
    let (name, addr) =
        text.split_once('=').ok_or("write NAME=ADDR, such as edge1=/run/concise/control.sock")?;
    Ok((plain(name)?, plain(addr)?))
}
