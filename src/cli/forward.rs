//! `concise forward`: runs a forwarder, with a controller in the same process if the flags need
//! one.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, OnceLock};

use agent::{Management, Replica};
use anyhow::{Result, bail};
use daemon::file;
use daemon::shutdown::{self, Shutdown};
use dataplane::forwarder::{Forwarder, Settings};
use dataplane::lcore::cpus::Cpus;
use model::table::Image;
use protocol::net::{self, Addr, Listener, Service};
use protocol::stats::Stats;

use super::flags::UsageError;
use super::forward_flags::{Args, port_list};
use super::forward_source::{BuiltIn, Source, Start};
use super::ports;
use super::reload::Reloader;
use crate::metrics;

pub fn run(shared: Arc<Args>) -> Result<()> {
    let args = &*shared;
    let options = args.options()?;
    if options.ports.is_empty() {
        bail!(UsageError("give the ports to forward between, each as --port NAME=SPEC or under [ports] in --config".into()));
    }
    let security = args.security()?;
    let plan = ports::plan(&options)?;
    let stored = args.stored_ports(&options)?;
    let ports = port_list(&options, &stored)?;
    let settings = Settings { stored, ..args.settings(&ports)? };
    args.check_files(&options)?;
    let mut cpus = Cpus::choose(args.lcores.as_ref())?;
    let Source { image, mut journal, resumes, controller, routes_file } =
        Source::open(args, &ports, &security)?;

    net::allow_many_clients();
    let (shutdown, hangups) = Shutdown::on_signals()?;
    let control = Listener::open(Service::Control, args.control.as_ref(), &security)?;
    let api = if controller.is_some() {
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
    let mut replica = Replica::new(switch, required, image.unwrap_or(empty));
    match (&controller, &mut journal) {
        (Some(_), Some(journal)) if resumes => journal.replay(&mut replica)?,
        (None, _) if !resumes => log::info!("table: {}", replica.describe()),
        _ => {}
    }
    let management = Management::new(replica, journal, data_plane, queues);
    if args.remote_ports || !matches!(args.control, Some(Addr::Tcp { .. })) {
        management.allow_port_changes();
    }

    let role = Arc::new(OnceLock::new());
    let mut serving = None;
    let mut serving_later = None;
    let thread = match controller {
        None if resumes => management.resume(control, &shutdown)?,
        None => management.start(control, Vec::new(), &shutdown)?,
        Some(controller) => {
            let [(session, far_session), (events, far_events)] =
                [UnixStream::pair()?, UnixStream::pair()?];
            let thread = management.start(control, vec![far_session, far_events], &shutdown)?;
            let start = Start {
                args: shared.clone(),
                ports,
                security: security.clone(),
                own: [session, events],
                api,
                role: role.clone(),
                shutdown: shutdown.clone(),
            };
            if let BuiltIn::Unread(_) = controller {
                serving_later = Some(start.run_beside(controller)?);
            } else {
                // Wait for the first table, so that no frame is looked up in the empty one.
                serving = start.run(controller, |own| shutdown.wait_until(|| own.is_ready()))?;
                if serving.is_none() {
                    return write_stats(args, &management.stats());
                }
            }
            thread
        }
    };

    let export = |at| {
        metrics::start(at, Some(management.clone()), role.clone(), security.clone(), &shutdown)
    };
    let metrics = metrics.map(export).transpose()?;
    Reloader { security, routes: routes_file.zip(Some(role)) }.start(hangups)?;
    let stop = || drop((metrics, serving, serving_later, thread));
    let (mut stats, outcome) = forwarder.run(&management, &shutdown, args.seconds, stop);
    let Stats { pools, services, balancer, neighbors, .. } = management.stats();
    stats = Stats { pools, services, balancer, neighbors, table: management.finish(), ..stats };
    log::info!("{}", stats.summary());
    outcome.and(write_stats(args, &stats))
}

fn write_stats(args: &Args, stats: &Stats) -> Result<()> {
    args.stats_json.iter().try_for_each(|path| file::replace(path, stats.to_json().as_bytes()))
}
