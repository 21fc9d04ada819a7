//! The command line.

#[cfg(feature = "dpdk")]
mod bench;
mod build;
mod capture;
mod config;
mod controller;
mod controlling;
#[cfg(feature = "dpdk")]
mod doctor;
#[cfg(feature = "dpdk")]
mod forward;
mod import;
mod lookup;
mod manual;
mod observing;
mod route;
mod sources;
mod stats;
#[cfg(feature = "dpdk")]
mod traffic;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use encoding_rs::Encoding;
use log::Level;

use crate::action::PortName;
use crate::name::Match;
use crate::net::{self, Addr, Listener, Security, Service};
use crate::routes::Expect;

/// Forwards frames by flat names, through a table that holds none of them.
#[derive(Parser)]
#[command(version = concat!(env!("CARGO_PKG_VERSION"), " (", env!("CONCISE_DPDK"), ")"))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Forward frames between ports
    #[cfg(feature = "dpdk")]
    Forward(Box<forward::Args>),
    /// Keep routes, and keep forwarders up to date with them
    Controller(controller::Args),
    /// Change or read a controller's routes
    Route(route::Args),
    /// Print a forwarder's counters
    Stats(stats::Args),
    /// Write a running forwarder's frames, and what it decided for each, as pcapng
    Capture(capture::Args),
    /// Build an image from a routes file
    Build(build::Args),
    /// Look names up in an image
    Lookup(lookup::Args),
    /// Turn a table from a switch or a host into a routes file
    Import(import::Args),
    /// Send frames to a forwarder, and check where they come back
    #[cfg(feature = "dpdk")]
    Traffic(Box<traffic::Args>),
    /// Measure lookups and forwarding on this machine, beside other tables
    #[cfg(feature = "dpdk")]
    Bench(bench::Args),
    /// Say what stands between this host and a good run, and how to fix it
    #[cfg(feature = "dpdk")]
    Doctor(doctor::Args),
    /// Print the script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

/// What the commands that run for long have in common.
#[derive(clap::Args)]
#[group(skip)]
struct Daemon {
    /// A TOML file whose keys are these flags, which win over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Where to serve Prometheus metrics, at /metrics, over plain HTTP
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    metrics: Option<Addr>,
}

impl Daemon {
    /// Without TLS, since a certificate that may read metrics could also change routes.
    fn listen_for_metrics(&self) -> anyhow::Result<Option<Listener>> {
        let listen = |addr| Listener::at(Service::Metrics, addr, &Security::default());
        self.metrics.as_ref().map(listen).transpose()
    }
}

/// How to read a routes file.
#[derive(clap::Args)]
#[group(skip)]
struct Reading {
    /// The fields that make a name, joined by commas [default: the header's, or eth_dst]
    #[arg(long = "match", value_name = "FIELDS", value_parser = plain::<Match>)]
    fields: Option<Match>,

    /// The column to take actions from, in a routes file for several switches
    #[arg(long, value_name = "NAME", value_parser = plain::<PortName>)]
    switch: Option<PortName>,

    /// The code page of a routes file that is not Unicode [default: windows-1252]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

impl Reading {
    fn expect(&self) -> Expect {
        let switches = self.switch.iter().cloned().collect();
        Expect { fields: self.fields.clone(), exact: false, switches, encoding: self.encoding }
    }
}

/// Parses a flag's value. Left to itself, clap would show only the outermost of an error's causes.
pub fn plain<T: std::str::FromStr<Err = anyhow::Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error| format!("{error:#}"))
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("use a name like windows-1251 or shift_jis")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number of seconds, such as 2.5")
}

/// How to secure connections at `addresses`, which must be said if any is TCP.
fn secure<'a>(
    options: &net::Options,
    addresses: impl IntoIterator<Item = &'a Addr>,
) -> anyhow::Result<Security> {
    if let Some(addr) = options.unsettled(addresses.into_iter()) {
        misuse(format!(
            "{addr} is TCP: give --tls-cert, --tls-key and --tls-ca, or else --insecure"
        ));
    }
    options.load()
}

/// Ends the process as clap does for flags that do not go together.
fn misuse(message: impl std::fmt::Display) -> ! {
    Cli::command().error(clap::error::ErrorKind::ArgumentConflict, message).exit()
}

/// Runs the command line.
pub fn main() -> ExitCode {
    let cli = match config::expand(Cli::command(), std::env::args_os().collect()) {
        Ok(arguments) => Cli::parse_from(arguments),
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            return ExitCode::from(2);
        }
    };
    env_logger::Builder::from_env(
        env_logger::Env::default().default_filter_or("warn,concise=info"),
    )
    .format(|out, record| match record.level() {
        Level::Error => writeln!(out, "error: {}", record.args()),
        Level::Warn => writeln!(out, "warning: {}", record.args()),
        _ => writeln!(out, "{}", record.args()),
    })
    .init();
    let result = match cli.command {
        #[cfg(feature = "dpdk")]
        Command::Forward(args) => forward::run(&args),
        Command::Controller(args) => controller::run(&args),
        Command::Route(args) => route::run(&args),
        Command::Stats(args) => stats::run(&args),
        Command::Capture(args) => capture::run(&args),
        Command::Completions { shell } => manual::completions(Cli::command(), shell),
        Command::Manual { folder } => manual::pages(Cli::command(), &folder),
        #[cfg(feature = "dpdk")]
        Command::Doctor(args) => doctor::run(&args),
        Command::Build(args) => build::run(&args),
        Command::Import(args) => import::run(&args),
        Command::Lookup(args) => lookup::run(&args),
        #[cfg(feature = "dpdk")]
        Command::Traffic(args) => traffic::run(&args),
        #[cfg(feature = "dpdk")]
        Command::Bench(args) => bench::run(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads our output has had enough, as `head` does.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
                && error.chain().count() == 1 =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
