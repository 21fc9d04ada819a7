//! The command line.

#[cfg(feature = "dpdk")]
mod bench;
mod build;
mod capture;
mod config;
mod controller;
mod controller_setup;
#[cfg(feature = "dpdk")]
mod doctor;
mod flags;
#[cfg(feature = "dpdk")]
mod forward;
mod import;
mod lookup;
mod manual;
mod observer;
mod output;
#[cfg(feature = "dpdk")]
mod ports;
mod route;
mod sources;
mod stats;
#[cfg(feature = "dpdk")]
mod traffic;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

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

/// Runs the command line.
pub fn main() -> ExitCode {
    let cli = match config::expand(Cli::command(), std::env::args_os().collect()) {
        Ok(arguments) => Cli::parse_from(arguments),
        Err(error) => {
            output::report(&error);
            return ExitCode::from(2);
        }
    };
    output::start_log();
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
        Err(error) if output::is_unread(&error) => ExitCode::SUCCESS,
        Err(error) if error.is::<flags::Misuse>() => {
            Cli::command().error(clap::error::ErrorKind::ArgumentConflict, error).exit()
        }
        Err(error) => {
            output::report(&error);
            ExitCode::FAILURE
        }
    }
}
