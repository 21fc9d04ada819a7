//! `concise forward`: runs a forwarder, with a controller in the same process if the flags need
//! one.

use std::os::unix::net::UnixStream;

use agent::{Journal, Management, Replica};
use anyhow::{Result, bail};
use controller::Role;
use controller::api::{router, serve_http};
use daemon::file::{self, StateFolder};
use daemon::shutdown::{self, Shutdown};
use dataplane::forwarder::{Forwarder, Settings};
use dataplane::lcore::cpus::Cpus;
use model::port::PortList;
use model::table::Image;
use protocol::client::Endpoint;
use protocol::net::{self, Addr, Listener, Security, Service, Worker};
use protocol::stats::Stats;

use super::controller_setup::PreparedController;
use super::flags::UsageError;
use super::forward_flags::{Args, check_match, port_list};
use super::ports;
use super::reload::{Reloader, RoutesFile};
use crate::metrics;

/// Where the table comes from.
enum Source {
    /// A controller inside this process.
    Internal(Box<PreparedController>, Option<RoutesFile>),
    /// A controller in another process. Until that controller sends a table, the forwarder uses an
    /// image or the table of its last run.
    External { image: Option<Box<Image>>, journal: Option<Journal>, resumes: bool },
}

fn source(args: &Args, ports: &PortList, security: &Security) -> Result<Source> {
    if let Some(settings) = args.controller(ports, security)? {
        let prepared = PreparedController::new(&settings)?;
        check_match(&prepared.fields())?;
        return Ok(Source::Internal(Box::new(prepared), settings.routes_file()));
    }
    let state = args.state.as_deref().map(|folder| Journal::open(StateFolder::open(folder)?));
    let (journal, last) = state.transpose()?.unzip();
    let resumes = matches!(last, Some(Some(_)));
    Ok(Source::External {
        image: args.first_table(last.flatten(), ports)?.map(Box::new),
        journal,
        resumes,
    })
}

pub fn run(args: &Args) -> Result<()> {
    let options = args.options()?;
    if options.ports.is_empty() {
        bail!(UsageError("give the ports to forward between, each as --port NAME=SPEC or under [ports] in --config".into()));
    }
    let security = args.security()?;
    let plan = ports::plan(&options)?;
    let stored = args.stored_ports()?;
    let ports = port_list(&options, &stored)?;
    let settings = Settings { stored, ..args.settings(&ports)? };
    args.check_files(&options)?;
    let mut cpus = Cpus::choose(args.lcores.as_ref())?;
    let source = source(args, &ports, &security)?;

    net::allow_many_clients();
    let (shutdown, hangups) = Shutdown::on_signals()?;
    let control = Listener::open(Service::Control, args.control.as_ref(), &security)?;
    let api = if let Source::Internal(..) = source {
        Listener::open(Service::Api, args.api.as_ref(), &security)?
    } else {
        None
    };
    let metrics = args.daemon.listen_for_metrics()?;
    let open = match ports::open(&plan, &mut cpus.lcores) {
        // A signal asked the process to end while it waited for a pipe to open.
        Err(_) if shutdown::is_urgent() => return write_stats(args, &Stats::default()),
        opened => opened?,
    };
    let forwarder = Forwarder::new(&options, open, cpus, settings)?;

    let (switch, queues, data_plane) =
        (forwarder.switch(), forwarder.context().queues.clone(), forwarder.data_plane());
    let required = args.reading.fields.clone();
    let empty = Image::empty(required.clone().unwrap_or_default());
    let (management, thread, controller, file) = match source {
        Source::Internal(prepared, file) => {
            let replica = Replica::new(switch, required, empty);
            let management = Management::new(replica, None, data_plane, queues);
            let [(session, far_session), (event_channel, far_events)] =
                [UnixStream::pair()?, UnixStream::pair()?];
            let thread = management.start(control, vec![far_session, far_events], &shutdown)?;
            let own = Some([session, event_channel].map(Endpoint::Own));
            let serving = prepared.start(own, &shutdown)?;
            // Wait for the first table, so that no frame is looked up in the empty one.
            if !shutdown.wait_until(|| serving.is_ready())? {
                return write_stats(args, &management.stats());
            }
            (management, thread, Some(serving), file)
        }
        Source::External { image, journal, resumes } => {
            let replica = Replica::new(switch, required, image.map_or(empty, |image| *image));
            if !resumes {
                log::info!("table: {}", replica.describe());
            }
            let management = Management::new(replica, journal, data_plane, queues);
            let thread = if resumes {
                management.resume(control, &shutdown)?
            } else {
                management.start(control, Vec::new(), &shutdown)?
            };
            (management, thread, None, None)
        }
    };

    if args.remote_ports || !matches!(args.control, Some(Addr::Tcp { .. })) {
        management.allow_port_changes();
    }
    let role = controller.as_ref().map(|serving| Role::Alone(serving.controller.clone()));
    let serve = |(api, role)| Worker::spawn("api", &shutdown, serve_http(api, router(role, None)));
    let api = api.zip(role.clone()).map(serve).transpose()?;
    let export = |at| {
        metrics::start(at, Some(management.clone()), role.clone(), security.clone(), &shutdown)
    };
    let metrics = metrics.map(export).transpose()?;
    Reloader { security, routes: file.zip(role) }.start(hangups)?;
    let (mut stats, outcome) = forwarder
        .run(&management, &shutdown, args.seconds, || drop((metrics, api, controller, thread)));
    let Stats { pools, services, balancer, neighbors, .. } = management.stats();
    stats = Stats { pools, services, balancer, neighbors, table: management.finish(), ..stats };
    log::info!("{}", stats.summary());
    outcome.and(write_stats(args, &stats))
}

fn write_stats(args: &Args, stats: &Stats) -> Result<()> {
    args.stats_json.iter().try_for_each(|path| file::replace(path, stats.to_json().as_bytes()))
}
