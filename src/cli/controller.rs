//! `concise controller`: runs a controller whose forwarders are other processes.

use std::path::PathBuf;

use anyhow::{Result, bail};
use controller::fleet::SwitchSettings;
use controller::store::Embedded;
use daemon::overlap::Files;
use daemon::shutdown::{self, Shutdown};
use encoding_rs::Encoding;
use model::layout::Layout;
use model::name::Match;
use model::port::PortName;
use model::routes::ReadOptions;
use model::text::count;
use othello::CellBits;
use protocol::net::{self, Addr, Listener, Service};

use super::controller_setup::{PreparedController, Settings, Switches};
use super::flags::{Daemon, PerSwitch, Tls, UsageError, per_switch, plain, switch_at};
use super::reload::Reloader;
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
    #[arg(long = "switch", value_name = "NAME=ADDR", value_parser = switch_at)]
    switches: Vec<(PortName, Addr)>,

    /// The header fields that make up a name, joined by commas [default: the fields stored in
    /// --state, or eth_dst]
    #[arg(long = "match", value_name = "FIELDS", value_parser = plain::<Match>)]
    fields: Option<Match>,

    /// The bits in each cell of the table: 1, 2, 4, 8, 16 or 32. With NAME=, the width applies to
    /// that switch alone [default: 16]
    #[arg(long, value_name = "[NAME=]N", value_parser = |text: &str| per_switch(text, str::parse::<CellBits>))]
    cell_bits: Vec<PerSwitch<CellBits>>,

    /// The layout of the table: othello, or compact, which takes little more than half the memory
    /// and is slower to change [default: the layout stored in --state, or othello]
    #[arg(long, value_name = "NAME", value_parser = plain::<Layout>)]
    layout: Option<Layout>,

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

pub fn run(args: &Args) -> Result<()> {
    let width = |name: Option<&PortName>| {
        args.cell_bits.iter().rfind(|given| given.0.as_ref() == name).map(|given| given.1)
    };
    let (bits, mut switches) = (width(None).unwrap_or_default(), Vec::new());
    for (name, addr) in &args.switches {
        let switch = SwitchSettings {
            name: name.clone(),
            addr: Some(addr.clone()),
            bits: width(Some(name)).unwrap_or(bits),
        };
        switch.check(switches.iter()).map_err(|error| UsageError(format!("--switch: {error}")))?;
        switches.push(switch);
    }
    let names: Vec<_> = args.switches.iter().map(|(name, _)| name.clone()).collect();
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
    args.tls
        .files(args.daemon.files(Files::default()))
        .reads("--routes", &args.routes)
        .writes("--state", Embedded::files(&args.state))
        .check()?;

    net::allow_many_clients();
    let (shutdown, hangups) = Shutdown::on_signals()?;
    let prepared = PreparedController::new(&Settings {
        switches,
        own_ports: None,
        layout: args.layout,
        learns_vlans: false,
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
    let serving = prepared.start(Switches::Remote(bits), api, &shutdown)?;
    let export = |at| {
        metrics::start(at, None, Some(serving.controller.clone()), security.clone(), &shutdown)
    };
    let _metrics = metrics.map(export).transpose()?;
    Reloader { security, routes: serving.reloads() }.start(hangups)?;
    shutdown::report_ready();
    let (controller, switches) = (&serving.controller, serving.controller.fleet().len());
    log::info!(
        "controlling {} by {}, from state {}",
        count(switches, "switch"),
        controller.fields(),
        controller.id()
    );
    if switches == 0 {
        log::warn!("there is no switch yet; give --switch, or run `concise switch add NAME=ADDR`");
    }
    shutdown.wait()
}
