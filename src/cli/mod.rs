//! The command line: the list of commands, and the exit status that each outcome gives.

mod api;
mod balancer;
#[cfg(feature = "dpdk")]
mod bench;
mod build;
mod capture;
mod capture_filter;
mod config;
mod controller;
mod controller_setup;
#[cfg(feature = "dpdk")]
mod doctor;
mod etcd;
mod explain;
mod flags;
#[cfg(feature = "dpdk")]
mod forward;
#[cfg(feature = "dpdk")]
mod forward_flags;
#[cfg(feature = "dpdk")]
mod forward_source;
mod history;
mod import;
mod lookup;
mod manual;
mod observer;
mod output;
#[cfg(feature = "dpdk")]
mod port;
#[cfg(feature = "dpdk")]
mod ports;
#[cfg(feature = "dpdk")]
mod preflight;
mod progress;
mod reload;
mod route;
mod router;
mod sources;
mod state;
mod stats;
mod status;
mod switch;
#[cfg(feature = "dpdk")]
mod traffic;
#[cfg(feature = "dpdk")]
mod tunnel;
mod upload;
#[cfg(feature = "dpdk")]
mod vlans;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use ::controller::ChangeError;
use clap::{CommandFactory, Parser, Subcommand};

/// A packet forwarder that looks frames up by flat names, such as MAC addresses, in a compact table
/// that does not store the names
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
    Forward(Box<forward_flags::Args>),
    /// Store routes, and keep forwarders up to date with them
    Controller(Box<controller::Args>),
    /// Change or read a controller's routes
    Route(route::Args),
    /// List or change a controller's pools of next hops or servers
    Pool(balancer::pool::Args),
    /// List or change the services that a controller's switches balance
    Service(balancer::service::Args),
    /// List, add, remove or adopt a controller's switches
    Switch(switch::Args),
    /// Print how each of a controller's switches is doing
    Status(status::Args),
    /// Copy a controller's state into etcd, or out of it
    State(state::Args),
    /// Have a forwarder or a controller read its routes file and its certificates again
    Reload(reload::Args),
    /// List, add or remove a running forwarder's ports, or set their VLANs and addresses
    #[cfg(feature = "dpdk")]
    Port(Box<port::Args>),
    /// List the neighbours of a running forwarder's routed ports
    Neighbor(router::neighbor::Args),
    /// Print a forwarder's counters
    Stats(stats::Args),
    /// Capture a running forwarder's frames as pcapng, with the forwarding decision for each frame
    Capture(capture::Args),
    /// Print the way that a frame takes through a running forwarder, and why
    Explain(explain::Args),
    /// Build an image, which is a ready-made table in a file, from a routes file
    Build(build::Args),
    /// Print the action that an image, or a forwarder's stored table, gives to each name
    Lookup(lookup::Args),
    /// Convert a switch's or a host's table into a routes file
    Import(import::Args),
    /// Send test frames to a forwarder, and check that they come back on the right ports
    #[cfg(feature = "dpdk")]
    Traffic(Box<traffic::Args>),
    /// Measure lookup and forwarding rates on this machine, and compare them with other tables
    #[cfg(feature = "dpdk")]
    Bench(bench::Args),
    /// Check whether this host is ready to run a forwarder, and print how to fix each problem
    #[cfg(feature = "dpdk")]
    Doctor(doctor::Args),
    /// Print the script that makes a shell complete concise's commands
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
    /// Write the man pages to a folder
    #[command(hide = true)]
    Manual {
        /// The folder to write the pages to
        folder: PathBuf,
    },
}

/// Parses a command line with its configuration file, and runs nothing. This is for fuzzing.
pub fn parse_only(arguments: Vec<OsString>) {
    let _ = config::expand(Cli::command(), arguments).map(Cli::try_parse_from);
}

/// Runs the command line.
pub fn main() -> ExitCode {
    let cli = match config::expand(Cli::command(), std::env::args_os().collect()) {
        Ok(arguments) => Cli::parse_from(arguments),
        Err(error) => return fail(&error, 2),
    };
    output::start_log();
    match run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(ChangeError::Refused(_, error)) if output::is_closed_stdout(&error) => {
            ExitCode::SUCCESS
        }
        Err(ChangeError::Refused(_, error)) if error.is::<flags::UsageError>() => {
            let mut cli = Cli::command();
            let name = std::env::args_os().nth(1).unwrap_or_default();
            cli.build();
            let mut command = cli.find_subcommand(name).unwrap_or(&cli).clone();
            command.error(clap::error::ErrorKind::ArgumentConflict, error).exit()
        }
        Err(ChangeError::Refused(_, error)) => fail(&error, 1),
        Err(ChangeError::InDoubt(error)) => fail(&error, 3),
    }
}

fn fail(error: &anyhow::Error, status: u8) -> ExitCode {
    output::report(error);
    ExitCode::from(status)
}

fn run(command: Command) -> Result<(), ChangeError> {
    match command {
        #[cfg(feature = "dpdk")]
        Command::Forward(args) => forward::run(args.into())?,
        Command::Controller(args) => controller::run(&args)?,
        Command::Route(args) => route::run(&args)?,
        Command::Pool(args) => balancer::pool::run(&args)?,
        Command::Service(args) => balancer::service::run(&args)?,
        Command::Switch(args) => switch::run(&args)?,
        Command::Status(args) => status::run(&args)?,
        Command::State(args) => state::run(&args)?,
        Command::Reload(args) => reload::run(&args)?,
        #[cfg(feature = "dpdk")]
        Command::Port(args) => port::run(&args)?,
        Command::Neighbor(args) => router::neighbor::run(&args)?,
        Command::Stats(args) => stats::run(&args)?,
        Command::Capture(args) => capture::run(&args)?,
        Command::Explain(args) => explain::run(&args)?,
        Command::Completions { shell } => manual::completions(Cli::command(), shell)?,
        Command::Manual { folder } => manual::pages(Cli::command(), &folder)?,
        #[cfg(feature = "dpdk")]
        Command::Doctor(args) => doctor::run(&args)?,
        Command::Build(args) => build::run(&args)?,
        Command::Import(args) => import::run(&args)?,
        Command::Lookup(args) => lookup::run(&args)?,
        #[cfg(feature = "dpdk")]
        Command::Traffic(args) => traffic::run(&args)?,
        #[cfg(feature = "dpdk")]
        Command::Bench(args) => bench::run(&args)?,
    }
    Ok(())
}
