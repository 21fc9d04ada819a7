//! `concise controller`: runs a controller whose forwarders are other processes.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail};
use controller::api::{router, serve_http};
use controller::cluster::{Candidate, Member};
use controller::fleet::SwitchSettings;
use controller::rib::RibWriter;
use controller::store::{Embedded, Header, Memory, Store};
use controller::{Controller, Role, etcd};
use daemon::overlap::Files;
use daemon::shutdown::{self, Shutdown};
use encoding_rs::Encoding;
use model::layout::Layout;
use model::name::Match;
use model::port::PortName;
use model::routes::ReadOptions;
use model::table::Width;
use model::text::count;
use othello::CellBits;
use protocol::net::{self, Addr, Listener, Service, Worker};
use signal_hook::iterator::Signals;

use super::controller_setup::{PreparedController, Settings};
use super::etcd::EtcdFlags;
use super::flags::{Daemon, PerSwitch, Tls, UsageError, per_switch, plain, switch_at};
use super::reload::Reloader;
use super::sources;
use crate::metrics;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("store").args(["state", "etcd"]).required(true))]
pub struct Args {
    /// The folder in which the controller stores its routes
    #[arg(long, value_name = "DIR", conflicts_with = "etcd")]
    state: Option<PathBuf>,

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
    /// that switch alone [default: 16, or 32 from 66 different actions on]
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
    etcd: EtcdFlags,

    #[command(flatten)]
    tls: Tls,
}

pub fn run(args: &Args) -> Result<()> {
    let given = |name: Option<&PortName>| {
        args.cell_bits.iter().rfind(|given| given.0.as_ref() == name).map(|given| given.1)
    };
    let width = Width(given(None));
    let mut switches = Vec::new();
    for (name, addr) in &args.switches {
        let switch = SwitchSettings {
            name: name.clone(),
            addr: Some(addr.clone()),
            width: Width(given(Some(name)).or(width.0)),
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
        .files(args.etcd.files(args.daemon.files(Files::default())))
        .reads("--routes", &args.routes)
        .writes("--state", args.state.iter().flat_map(|folder| Embedded::files(folder)))
        .check()?;

    net::allow_many_clients();
    let (shutdown, hangups) = Shutdown::on_signals()?;
    let settings = Settings {
        switches,
        own_ports: None,
        layout: args.layout,
        learns_vlans: false,
        sources: &args.sources,
        security: &security,
        state: args.state.as_deref(),
        routes: args.routes.as_deref(),
        read_options: ReadOptions {
            fields: args.fields.clone(),
            exact: false,
            switches: names,
            encoding: args.encoding,
        },
    };
    match args.etcd.settings()? {
        Some(etcd) => run_in_cluster(args, &settings, &etcd, width, (&shutdown, hangups)),
        None => {
            let prepared = PreparedController::new(&settings)?;
            let sockets = Sockets::open(args, &settings)?;
            let running = prepared.start(None, &shutdown)?;
            let role = Role::Alone(running.controller.clone());
            let _threads = sockets.serve(role, &settings, width, (&shutdown, hangups))?;
            announce(&running.controller);
            shutdown.wait()
        }
    }
}

fn run_in_cluster(
    args: &Args,
    settings: &Settings,
    etcd: &Arc<etcd::Settings>,
    width: Width,
    signals: (&Shutdown, Signals),
) -> Result<()> {
    let sockets = Sockets::open(args, settings)?;
    let shutdown = signals.0;
    let name = sockets.api.as_ref().context("a controller on etcd needs --api")?.describe()?;
    let given = args.fields.clone();
    let switches = settings.switches.clone();
    let open_copy = move |copy: Memory| {
        let fields = copy.header.as_ref().map(|header| &header.fields).or(given.as_ref());
        let fields = fields.cloned().unwrap_or_default();
        RibWriter::open(&fields, None, &switches, Some(Box::new(copy)), openflow::read_attributes)
            .context("cannot restore the state")
    };
    let member = Arc::new(Member::new(name, Box::new(open_copy)));
    let _threads = sockets.serve(Role::Member(member.clone()), settings, width, signals)?;

    // A standby's flags are checked now, so that it does not fail when it is needed.
    let check = |header: &Header| {
        args.fields
            .iter()
            .try_for_each(|fields| RibWriter::check_match(header, fields))
            .context("--etcd")?;
        settings
            .switches
            .iter()
            .try_for_each(|switch| args.sources.check(&header.fields, switch.width))
    };
    Candidate::new(etcd, member)?.run(shutdown, check, |store: Box<dyn Store>, term| {
        let running = PreparedController::on(settings, Some(store))?.lead(None, term)?;
        announce(&running.controller);
        Ok((running.controller.clone(), running))
    })
}

/// The sockets that a controller serves whether or not it leads.
struct Sockets {
    api: Option<Listener>,
    metrics: Option<Listener>,
}

impl Sockets {
    fn open(args: &Args, settings: &Settings) -> Result<Sockets> {
        let api = Listener::open(Service::Api, args.api.as_ref(), settings.security)?;
        Ok(Sockets { api, metrics: args.daemon.listen_for_metrics()? })
    }

    /// Starts the threads that serve the sockets, and the one that reloads. `width` is the cell
    /// width of a switch that is added without one.
    fn serve(
        self,
        role: Role,
        settings: &Settings,
        width: Width,
        (shutdown, hangups): (&Shutdown, Signals),
    ) -> Result<[Option<Worker>; 2]> {
        let security = settings.security.clone();
        let router = router(role.clone(), Some(settings.sources.admission(&security, width)));
        let api = self.api.map(|api| Worker::spawn("api", shutdown, serve_http(api, router)));
        let role = Arc::new(OnceLock::from(role));
        let export = |at| metrics::start(at, None, role.clone(), security.clone(), shutdown);
        let threads = [api.transpose()?, self.metrics.map(export).transpose()?];
        Reloader { security, routes: settings.routes_file().zip(Some(role)) }.start(hangups)?;
        shutdown::report_ready();
        Ok(threads)
    }
}

fn announce(controller: &Controller) {
    let switches = controller.fleet().len();
    let fields = controller.fields();
    let id = controller.id();
    log::info!("controlling {} by {fields}, from state {id}", count(switches, "switch"));
    if switches == 0 {
        log::warn!("there is no switch yet; give --switch, or run `concise switch add NAME=ADDR`");
    }
}
