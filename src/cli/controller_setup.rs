//! The start-up of a controller, which `concise controller` and `concise forward` share.

use std::path::{Path, PathBuf};

use anyhow::Result;
use controller::api::{router, serve_http};
use controller::rib::Rib;
use controller::store::{Embedded, Store};
use controller::{CommitterThread, Controller, Edit};
use daemon::file::StateFolder;
use daemon::shutdown::Shutdown;
use model::name::Match;
use model::port::PortName;
use model::routes::{ReadOptions, Routes};
use othello::CellBits;
use protocol::client::{Endpoint, EventChannel};
use protocol::net::{Listener, Security, Worker};
use signal_hook::iterator::Signals;
use tokio::runtime::Handle;

use super::sources::{self, Sources};

pub struct Settings<'a> {
    pub switches: Vec<(PortName, CellBits)>,
    /// The ports of each switch, for the switches whose ports are already known.
    pub ports: Vec<Option<Vec<PortName>>>,
    pub state: Option<&'a Path>,
    pub routes: Option<&'a Path>,
    pub read_options: ReadOptions,
    pub sources: &'a sources::Args,
    pub security: &'a Security,
}

/// A controller whose inputs are read and checked, and which has stored nothing yet.
pub struct PreparedController {
    rib: Rib,
    first: Option<Edit>,
    sources: Sources,
    reload: Option<(PathBuf, ReadOptions)>,
}

/// A running controller. Dropping it stops the sockets first, and then the committer.
pub struct RunningController {
    _sockets: Worker,
    _committer: CommitterThread,
    pub controller: Controller,
    event_channels: Vec<EventChannel>,
}

impl RunningController {
    /// Whether every switch has applied its table, and every event channel is connected.
    pub fn is_ready(&self) -> bool {
        self.controller
            .selected(None)
            .all(|switch| self.controller.status(switch).applied.is_some())
            && self
                .event_channels
                .iter()
                .all(|event_channel| event_channel.port_states.borrow().is_some())
    }
}

impl PreparedController {
    pub fn new(
        Settings { switches, ports, state, routes, read_options, sources, security }: Settings,
    ) -> Result<PreparedController> {
        let store = state.map(|folder| Embedded::open(StateFolder::open(folder)?)).transpose()?;
        let stored = store.as_ref().map(Store::header).transpose()?.flatten();
        // Loading the file over stored routes would undo the edits that were acknowledged since the
        // file was written.
        if let (Some(path), Some(_)) = (routes, &stored) {
            log::warn!(
                "the state has routes already, so {} is not loaded; send SIGHUP to \
                 replace the stored routes with the file's",
                path.display()
            );
        }
        let file = routes
            .filter(|_| stored.is_none())
            .map(|path| Routes::open(path, &read_options))
            .transpose()?;
        let of_file = file.as_ref().map(|file| file.fields.clone());
        let fields = read_options
            .fields
            .clone()
            .or(of_file)
            .or(stored.map(|header| header.fields))
            .unwrap_or_default();

        let (names, widths): (Vec<_>, Vec<_>) = switches.iter().cloned().unzip();
        let first = file.map(|file| Edit::load(file, &names, &ports, None, false)).transpose()?;
        if let Some(Edit::Load { routes, columns, .. }) = &first {
            columns.iter().zip(widths).try_for_each(|(column, bits)| {
                column.map_or(Ok(()), |column| routes.check_capacity(column, bits))
            })?;
        }
        let read_options = ReadOptions {
            exact: read_options.fields.is_none(),
            fields: Some(fields.clone()),
            ..read_options
        };
        let reload =
            routes.filter(|&path| path != Path::new("-")).map(|path| (path.into(), read_options));
        let rib = Rib::open(fields, switches, store.map(|store| Box::new(store) as _))?;
        Ok(PreparedController { sources: sources.open(&rib, security)?, rib, first, reload })
    }

    pub fn fields(&self) -> &Match {
        &self.rib.fields
    }

    /// Stores the first routes and starts the controller's threads. Each switch has two
    /// `endpoints`: the first for its session, and the second for its event channel.
    pub fn start(
        self,
        endpoints: Vec<[Endpoint; 2]>,
        api: Option<Listener>,
        hangups: Signals,
        shutdown: &Shutdown,
    ) -> Result<RunningController> {
        let PreparedController { mut rib, first, sources, reload } = self;
        if let Some(first) = first {
            rib.commit(&[&first])?;
        }
        let (controller, running) = Controller::start(rib, shutdown)?;
        let (endpoints, for_events) =
            endpoints.into_iter().map(|[session, event_channel]| (session, event_channel)).unzip();
        let (event_channels, tasks) = sources.start(&controller, for_events);
        let handle = controller.clone();
        let sockets = Worker::spawn("controller", shutdown, async move {
            let (reloader, runtime) = (handle.clone(), Handle::current());
            std::thread::Builder::new()
                .name("reload".into())
                .spawn(move || reload_on(hangups, reload.as_ref(), &reloader, &runtime))?;
            let serve = async {
                let Some(api) = api else { return Ok(()) };
                serve_http(api, router(handle.clone())).await
            };
            tokio::try_join!(
                handle.run_sessions(endpoints),
                serve,
                futures_util::future::try_join_all(tasks)
            )
            .map(drop)
        })?;
        Ok(RunningController { _sockets: sockets, _committer: running, controller, event_channels })
    }
}

/// Replaces the routes with those of `file` at each SIGHUP.
fn reload_on(
    mut hangups: Signals,
    file: Option<&(PathBuf, ReadOptions)>,
    controller: &Controller,
    runtime: &Handle,
) {
    for _ in hangups.forever() {
        let Some((path, read_options)) = file else {
            log::warn!("SIGHUP: there is no --routes file to reload");
            continue;
        };
        let reload = || {
            anyhow::Ok(runtime.block_on(controller.edit(controller.load(
                Routes::open(path, read_options)?,
                None,
                true,
            )?))?)
        };
        match reload() {
            Ok(outcome) => log::info!("reloaded {}: {}", path.display(), outcome.counts),
            Err(error) => {
                log::error!("{error:#}\nthe reload failed, and the routes stay as they were")
            }
        }
    }
}
