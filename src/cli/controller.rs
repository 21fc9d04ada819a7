//! `concise controller`: runs a controller whose forwarders are other processes.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use controller::MAX_SWITCHES;
use daemon::shutdown::{self, Shutdown};
use encoding_rs::Encoding;
use model::name::{Field, Match};
use model::port::PortName;
use model::routes::ReadOptions;
use model::text::count;
use othello::CellBits;
use protocol::client::Endpoint;
use protocol::net::{self, Addr, Listener, Service};

use super::controller_setup::{PreparedController, Settings};
use super::flags::{Daemon, PerSwitch, Tls, UsageError, per_switch, plain};
use super::sources;
use crate::metrics;

#[derive(clap::Args)]
pub struct Args {
    /// The folder in which the controller stores its routes
    #[arg(long, value_name = "DIR")]
    state: PathBuf,

    /// The address on which to serve the HTTP API [default: a local socket that `concise route`
    /// finds]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    api: Option<Addr>,

    /// A switch to control: its name, and the address of its forwarder's control socket. May be
    /// repeated
    #[arg(long = "switch", value_name = "NAME=ADDR", required = true, value_parser = |text: &str| switch(text).map_err(|error| format!("{error:#}")))]
    switches: Vec<(PortName, Addr)>,

    /// The header fields that make up a name, joined by commas [default: the fields stored in
    /// --state, or eth_dst]
    #[arg(long = "match", value_name = "FIELDS", value_parser = plain::<Match>)]
    fields: Option<Match>,

    /// The bits in each cell of the table: 1, 2, 4, 8, 16 or 32. With NAME=, the width applies to
    /// that switch alone [default: 16]
    #[arg(long, value_name = "[NAME=]N", value_parser = |text: &str| per_switch(text, str::parse::<CellBits>))]
    cell_bits: Vec<PerSwitch<CellBits>>,

    /// A routes file to load if the state is empty. SIGHUP reloads the file
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,

    /// The character encoding of a routes file that is not Unicode [default: windows-1252]
    #[arg(long, value_name = "NAME", value_parser = super::flags::encoding)]
    encoding: Option<&'static Encoding>,

    #[command(flatten)]
    sources: sources::Args,

    #[command(flatten)]
    daemon: Daemon,

    #[command(flatten)]
    tls: Tls,
}

fn switch(text: &str) -> Result<(PortName, Addr)> {
    let (name, addr) =
        text.split_once('=').context("write NAME=ADDR, such as edge1=/run/concise/control.sock")?;
    Ok((name.parse()?, addr.parse()?))
}

pub fn run(args: &Args) -> Result<()> {
    let names: Vec<_> = args.switches.iter().map(|(name, _)| name.clone()).collect();
    if names.len() > MAX_SWITCHES {
        bail!(UsageError(format!("a controller has at most {MAX_SWITCHES} switches")));
    }
    for (at, (name, addr)) in args.switches.iter().enumerate() {
        if args.switches[..at].iter().any(|earlier| earlier.0 == *name || earlier.1 == *addr) {
            bail!(UsageError(format!(
                "--switch {name}={addr} repeats the name or the address of another switch"
            )));
        }
        if name.as_str().parse().is_ok_and(|field: Field| field.is_canonical(name.as_str())) {
            bail!(UsageError(format!(
                "a switch cannot be named `{name}`, which heads another column of a routes file"
            )));
        }
    }
    if let Some(unknown) = args
        .cell_bits
        .iter()
        .filter_map(|(name, _)| name.as_ref())
        .find(|name| !names.contains(name))
    {
        bail!(UsageError(format!("--cell-bits names `{unknown}`, but no --switch has that name")));
    }
    let security = args.tls.security(
        args.switches.iter().map(|(_, addr)| addr).chain(&args.api).chain(args.sources.addresses()),
    )?;
    net::allow_many_clients();
    let (shutdown, hangups) = Shutdown::on_signals()?;

    let given = |name: Option<&PortName>| {
        args.cell_bits.iter().rfind(|given| given.0.as_ref() == name).map(|given| given.1)
    };
    let prepared = PreparedController::new(Settings {
        switches: names
            .iter()
            .map(|name| (name.clone(), given(Some(name)).or(given(None)).unwrap_or_default()))
            .collect(),
        ports: Vec::new(),
        sources: &args.sources,
        security: &security,
        state: Some(&args.state),
        routes: args.routes.as_deref(),
        read_options: ReadOptions {
            fields: args.fields.clone(),
            exact: false,
            switches: names,
            encoding: args.encoding,
        },
    })?;
    let api = Listener::open(Service::Api, args.api.as_ref(), &security)?;
    let metrics = args.daemon.listen_for_metrics()?;
    let endpoints = args
        .switches
        .iter()
        .map(|(_, addr)| [(); 2].map(|()| Endpoint::Dial(addr.clone(), security.clone())))
        .collect();
    let serving = prepared.start(endpoints, api, hangups, &shutdown)?;
    let export = |at| metrics::start(at, None, Some(serving.controller.clone()), &shutdown);
    let _metrics = metrics.map(export).transpose()?;
    shutdown::report_ready();
    log::info!(
        "controlling {} by {}",
        count(args.switches.len(), "switch"),
        serving.controller.fields()
    );
    shutdown.wait(None, Duration::MAX, || ())
}
