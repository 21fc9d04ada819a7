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
use super::flags::{Daemon, Misuse, PerSwitch, Tls, per_switch, plain};
use super::sources;
use crate::metrics;

#[derive(clap::Args)]
pub struct Args {
    /// The folder in which routes are kept
    #[arg(long, value_name = "DIR")]
    state: PathBuf,

    /// Where to serve the HTTP API [default: a socket that `concise route` finds]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    api: Option<Addr>,

    /// A switch, and its forwarder's control socket
    #[arg(long = "switch", value_name = "NAME=ADDR", required = true, value_parser = |text: &str| switch(text).map_err(|error| format!("{error:#}")))]
    switches: Vec<(PortName, Addr)>,

    /// The fields that make a name, joined by commas [default: the state's, or eth_dst]
    #[arg(long = "match", value_name = "FIELDS", value_parser = plain::<Match>)]
    fields: Option<Match>,

    /// The width of a cell: 1, 2, 4, 8, 16 or 32; with NAME=, for that switch alone [default: 16]
    #[arg(long, value_name = "[NAME=]N", value_parser = |text: &str| per_switch(text, str::parse::<CellBits>))]
    cell_bits: Vec<PerSwitch<CellBits>>,

    /// A routes file to start an empty state with, and to reload at SIGHUP
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,

    /// The code page of a routes file that is not Unicode [default: windows-1252]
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
        bail!(Misuse(format!("a controller has at most {MAX_SWITCHES} switches")));
    }
    for (at, (name, addr)) in args.switches.iter().enumerate() {
        if args.switches[..at].iter().any(|earlier| earlier.0 == *name || earlier.1 == *addr) {
            bail!(Misuse(format!("--switch {name}={addr} repeats a name or an address")));
        }
        if name.as_str().parse().is_ok_and(|field: Field| field.is_spelled(name.as_str())) {
            bail!(Misuse(format!(
                "a switch cannot be named `{name}`, which heads another column of a routes file"
            )));
        }
    }
    if let Some(stranger) = args
        .cell_bits
        .iter()
        .filter_map(|(name, _)| name.as_ref())
        .find(|name| !names.contains(name))
    {
        bail!(Misuse(format!("--cell-bits names `{stranger}`, which is no --switch")));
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
        expect: ReadOptions {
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
