//! The flags that say where a cluster's state is in etcd.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use controller::etcd::{Endpoint, Settings};
use daemon::overlap::Files;
use protocol::net::ForeignTls;

use super::flags::plain;

#[derive(clap::Args)]
#[command(next_help_heading = "On etcd")]
#[group(skip)]
pub struct EtcdFlags {
    /// The client URLs of the etcd that holds the state, joined by commas
    #[arg(long, value_name = "URL[,URL...]", value_parser = endpoints)]
    etcd: Option<Endpoints>,

    /// The prefix of the cluster's keys, so that several clusters can share one etcd
    #[arg(long, value_name = "TEXT", default_value = "/concise", requires = "etcd", value_parser = prefix)]
    etcd_prefix: String,

    /// The certificate authority of etcd's members, in PEM [default: those of the operating system]
    #[arg(long, value_name = "FILE", requires = "etcd")]
    etcd_ca: Option<PathBuf>,

    /// The certificate to show to etcd, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "etcd_key"])]
    etcd_cert: Option<PathBuf>,

    /// The private key of --etcd-cert, in PEM
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,

    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"])]
    etcd_user: Option<String>,

    /// The file that holds the password of --etcd-user
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,

    /// How many seconds a silent leader keeps its place
    #[arg(long, value_name = "S", default_value = "3", requires = "etcd", value_parser = clap::value_parser!(u64).range(2..=3600))]
    etcd_lease: u64,
}

#[derive(Clone)]
struct Endpoints(Vec<Endpoint>);

fn endpoints(text: &str) -> Result<Endpoints, String> {
    text.split(',').map(plain).collect::<Result<_, _>>().map(Endpoints)
}

fn prefix(text: &str) -> Result<String, &'static str> {
    let prefix =
        (1..=256).contains(&text.len()).then(|| format!("{}/", text.trim_end_matches('/')));
    prefix.ok_or("a prefix has 1 to 256 bytes")
}

impl EtcdFlags {
    /// Adds the certificates and the secrets to a command's inputs.
    pub fn files(&self, files: Files) -> Files {
        files
            .reads("--etcd-ca", &self.etcd_ca)
            .reads("--etcd-cert", &self.etcd_cert)
            .reads("--etcd-key", &self.etcd_key)
            .reads("--etcd-password-file", &self.etcd_password_file)
    }

    pub fn settings(&self) -> Result<Option<Arc<Settings>>> {
        let Some(Endpoints(endpoints)) = self.etcd.clone() else { return Ok(None) };
        let identity = self.etcd_cert.clone().zip(self.etcd_key.clone());
        let settings = Settings {
            endpoints,
            prefix: self.etcd_prefix.clone(),
            tls: ForeignTls { ca: self.etcd_ca.clone(), identity },
            login: self.etcd_user.clone().zip(self.etcd_password_file.clone()),
            lease: Duration::from_secs(self.etcd_lease),
        };
        settings.check()?;
        Ok(Some(Arc::new(settings)))
    }
}
