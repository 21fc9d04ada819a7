//! `concise forward`: runs a forwarder, with a controller in the same process if the flags need
//! one.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use controller::store::Embedded;
use daemon::file::{self, StateFolder};
use daemon::shutdown::{self, Shutdown};
use dataplane::forwarder::{Forwarder, Settings};
use dataplane::lcore::cpus::{CpuList, Cpus};
use model::action::{Action, check_ports};
use model::name::Field;
use model::port::PortName;
use model::table::Image;
use othello::CellBits;
use protocol::client::Endpoint;
use protocol::management::{Journal, Management, Replica};
use protocol::net::{self, Addr, Listener, Security, Service};
use protocol::stats::Stats;

use super::controller_setup::{self, PreparedController};
use super::flags::{Daemon, RoutesFileFlags, Tls, UsageError, plain, seconds};
use super::ports::{self, PortFlags};
use super::sources;
use crate::metrics;

#[derive(clap::Args)]
pub struct Args {
    /// The routes file to load, or - for stdin. It is ignored at the start if --state already holds
    /// routes. SIGHUP replaces all static routes with those in the file
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,

    /// An image from `concise build` to forward by, instead of a routes file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["routes", "api", "learn", "openflow", "openflow_connect"])]
    image: Option<PathBuf>,

    #[command(flatten)]
    reading: RoutesFileFlags,

    /// The bits in each cell of the table: 1, 2, 4, 8, 16 or 32. Wider cells detect more unknown
    /// names [default: 16]
    #[arg(long, value_name = "N")]
    cell_bits: Option<CellBits>,

    /// The action for unicast frames whose name has no route [default: drop, or flood with --learn]
    #[arg(long, value_name = "ACTION", value_parser = plain::<Action>)]
    unknown: Option<Action>,

    /// The action for frames that have no name, such as ARP frames when the match is ip_dst
    #[arg(long, value_name = "ACTION", default_value = "flood", value_parser = plain::<Action>)]
    no_name: Action,

    /// Let a route send a frame back out of the port that the frame came in on
    #[arg(long)]
    hairpin: bool,

    /// The CPUs to poll on, such as 2,4-7 [default: one that no other instance uses]
    #[arg(long, value_name = "LIST", value_parser = plain::<CpuList>)]
    lcores: Option<CpuList>,

    /// Never let an idle lcore sleep, so that the first frames after an idle period are not delayed
    #[arg(long)]
    busy_poll: bool,

    /// The address on which to listen for a controller, `concise stats` and `concise capture`
    /// [default: a local socket that `concise stats` finds]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    control: Option<Addr>,

    /// The address on which the built-in controller serves its HTTP API. This flag starts that
    /// controller even without --routes [default: a local socket that `concise route` finds]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    api: Option<Addr>,

    /// A folder in which to store the routes for the next start. With an external controller, the
    /// last table is stored instead
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,

    /// Stop after this many seconds
    #[arg(long, value_name = "S", value_parser = seconds)]
    seconds: Option<Duration>,

    /// Write the counters to this file as JSON at exit
    #[arg(long, value_name = "FILE")]
    stats_json: Option<PathBuf>,

    #[command(flatten)]
    sources: sources::Args,

    #[command(flatten)]
    daemon: Daemon,

    #[command(flatten)]
    ports: PortFlags,

    #[command(flatten)]
    tls: Tls,
}

/// Where the table comes from.
enum Source {
    /// A controller inside this process.
    Internal(Box<PreparedController>),
    /// A controller in another process. Until that controller sends a table, the forwarder uses an
    /// image or the table of its last run.
    External { image: Option<Box<Image>>, journal: Option<Journal>, resumes: bool },
}

pub fn run(args: &Args) -> Result<()> {
    let options = args.ports.options();
    let ports = options.names();
    if ports.is_empty() {
        bail!(UsageError(
            "give the ports to forward between, each as --port NAME=SPEC or under [ports] in \
             --config"
                .into()
        ));
    }
    let security =
        args.tls.security(args.control.iter().chain(&args.api).chain(args.sources.addresses()))?;
    let plan = ports::plan(&options)?;
    let unknown = args.unknown.clone().unwrap_or(if args.sources.learn {
        Action::Flood
    } else {
        Action::Drop
    });
    check_ports(&unknown, &ports).context("--unknown")?;
    check_ports(&args.no_name, &ports).context("--no-name")?;
    args.stats_json.as_deref().map_or(Ok(()), file::check_writable)?;
    let mut cpus = Cpus::choose(args.lcores.as_ref())?;
    let source = args.source(&ports, &security)?;

    net::allow_many_clients();
    let (shutdown, hangups) = Shutdown::on_signals()?;
    let control = Listener::open(Service::Control, args.control.as_ref(), &security)?;
    let api = if let Source::Internal(_) = source {
        Listener::open(Service::Api, args.api.as_ref(), &security)?
    } else {
        None
    };
    let metrics = args.daemon.listen_for_metrics()?;
    let settings = Settings {
        unknown,
        no_name: args.no_name.clone(),
        hairpin: args.hairpin,
        busy_poll: args.busy_poll,
    };
    let open = match ports::open(&plan, &mut cpus.lcores) {
        // A signal asked the process to end while it waited for a pipe to open.
        Err(_) if shutdown::is_urgent() => return args.write_stats(&Stats::default()),
        opened => opened?,
    };
    let forwarder = Forwarder::new(&options, open, cpus, settings)?;

    let context = forwarder.context();
    let (switch, queues, data_plane) =
        (context.switch.clone(), context.queues.clone(), forwarder.data_plane());
    let required = args.reading.fields.clone();
    let empty = Image::empty(required.clone().unwrap_or_default());
    let (management, thread, controller) = match source {
        Source::Internal(prepared) => {
            let replica = Replica::new(switch, required, empty);
            let management = Management::new(replica, None, data_plane, queues);
            let [(session, far_session), (event_channel, far_events)] =
                [UnixStream::pair()?, UnixStream::pair()?];
            let thread = management.start(control, vec![far_session, far_events], &shutdown)?;
            let serving = prepared.start(
                vec![[session, event_channel].map(Endpoint::Own)],
                api,
                hangups,
                &shutdown,
            )?;
            // Wait for the first table, so that no frame is looked up in the empty one.
            if !shutdown.wait_until(|| serving.is_ready())? {
                return args.write_stats(&management.stats());
            }
            (management, thread, Some(serving))
        }
        Source::External { image, mut journal, resumes } => {
            let mut replica = Replica::new(switch, required, image.map_or(empty, |image| *image));
            journal
                .iter_mut()
                .filter(|_| resumes)
                .try_for_each(|journal| journal.replay(&mut replica))?;
            log::info!("table: {}", replica.describe());
            let management = Management::new(replica, journal, data_plane, queues);
            let thread = management.start(control, Vec::new(), &shutdown)?;
            (management, thread, None)
        }
    };

    let inside = controller.as_ref().map(|serving| serving.controller.clone());
    let export = |at| metrics::start(at, Some(management.clone()), inside, &shutdown);
    let metrics = metrics.map(export).transpose()?;
    let (mut stats, outcome) = forwarder
        .run(management.reader(), &shutdown, args.seconds, || drop((metrics, controller, thread)));
    stats.table = management.finish();
    log::info!("{}", stats.summary());
    outcome.and(args.write_stats(&stats))
}

impl Args {
    fn write_stats(&self, stats: &Stats) -> Result<()> {
        self.stats_json.iter().try_for_each(|path| file::replace(path, stats.to_json().as_bytes()))
    }

    fn source(&self, ports: &[PortName], security: &Security) -> Result<Source> {
        let has_routes = self.state.as_deref().is_some_and(Embedded::exists);
        ensure!(
            !has_routes || self.image.is_none(),
            "the state holds a controller's routes; leave --image out, or use another --state"
        );
        if self.routes.is_some() || self.api.is_some() || self.sources.are_given() || has_routes {
            let name = self.reading.switch.clone().map_or_else(|| "local".parse(), Ok)?;
            let prepared = PreparedController::new(controller_setup::Settings {
                switches: vec![(name, self.cell_bits.unwrap_or_default())],
                ports: vec![Some(ports.into())],
                state: self.state.as_deref(),
                routes: self.routes.as_deref(),
                read_options: self.reading.read_options(),
                sources: &self.sources,
                security,
            })?;
            ensure!(
                prepared.fields().fields() != [Field::Text],
                "frames have no `text` to match; name another field in the routes file's header"
            );
            return Ok(Source::Internal(Box::new(prepared)));
        }

        let state = self
            .state
            .as_deref()
            .map(|folder| Journal::open(StateFolder::open(folder)?))
            .transpose()?;
        let (journal, last) = state.map_or((None, None), |(journal, last)| (Some(journal), last));
        let resumes = last.is_some();
        let image = match &self.image {
            Some(path) if resumes => {
                log::warn!("the state has a later table, so {} is not used", path.display());
                last
            }
            Some(path) => {
                let image = Image::read(path)?;
                let checked = image
                    .schema
                    .actions
                    .iter()
                    .flatten()
                    .try_for_each(|action| check_ports(action, ports));
                checked.with_context(|| path.display().to_string())?;
                Some(image)
            }
            None => last,
        };
        if let Some(fields) = image.as_ref().map(|image| &image.schema.fields) {
            ensure!(
                fields.fields() != [Field::Text],
                "the table matches `text`, which frames do not have"
            );
            ensure!(
                self.reading.fields.iter().all(|given| given == fields),
                "the table matches {fields}; leave --match out"
            );
        }
        if self.cell_bits.is_some() {
            log::warn!(
                "--cell-bits is ignored, because the image or the controller sets the width"
            );
        }
        Ok(Source::External { image: image.map(Box::new), journal, resumes })
    }
}
