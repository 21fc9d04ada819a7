//! Setting a controller up, for `controller` and for `forward`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use othello::CellBits;
use signal_hook::iterator::Signals;
use tokio::runtime::Handle;

use super::sources::{self, Sources};
use crate::action::PortName;
use crate::controller::store::{Embedded, Store};
use crate::controller::{Controller, Edit, Endpoint, Ledger, Line, Running};
use crate::file::StateFolder;
use crate::net::{Listener, Security, Worker};
use crate::routes::{Expect, Routes};
use crate::stop::Stop;

pub struct Settings<'a> {
    pub switches: Vec<(PortName, CellBits)>,
    /// The ports of each switch, where they are known already.
    pub ports: Vec<Option<Vec<PortName>>>,
    pub state: Option<&'a Path>,
    pub routes: Option<&'a Path>,
    pub expect: Expect,
    pub sources: &'a sources::Args,
    pub security: &'a Security,
}

/// A controller whose inputs are read and checked, and which has stored nothing yet.
pub struct Prepared {
    ledger: Ledger,
    first: Option<Edit>,
    sources: Sources,
    reload: Option<(PathBuf, Expect)>,
}

/// It stops when this is dropped: first its sockets, then its ledger.
pub struct Serving {
    _sockets: Worker,
    _ledger: Running,
    pub controller: Controller,
    lines: Vec<Line>,
}

impl Serving {
    /// Whether every switch has its table, and is listened to where that is wanted.
    pub fn is_in_touch(&self) -> bool {
        self.controller
            .selected(None)
            .all(|switch| self.controller.status(switch).applied.is_some())
            && self.lines.iter().all(|line| line.links.borrow().is_some())
    }
}

impl Prepared {
    pub fn new(
        Settings { switches, ports, state, routes, expect, sources, security }: Settings,
    ) -> Result<Prepared> {
        let store = state.map(|folder| Embedded::open(StateFolder::open(folder)?)).transpose()?;
        let stored = store.as_ref().map(Store::header).transpose()?.flatten();
        // Loading the file over a state would undo whatever was acknowledged since it was written.
        if let (Some(path), Some(_)) = (routes, &stored) {
            log::warn!(
                "the state has routes already, so {} is not loaded; SIGHUP loads it in their place",
                path.display()
            );
        }
        let file = routes
            .filter(|_| stored.is_none())
            .map(|path| Routes::open(path, &expect))
            .transpose()?;
        let of_file = file.as_ref().map(|file| file.fields.clone());
        let fields = expect
            .fields
            .clone()
            .or(of_file)
            .or(stored.map(|header| header.fields))
            .unwrap_or_default();

        let (names, widths): (Vec<_>, Vec<_>) = switches.iter().cloned().unzip();
        let first = file.map(|file| Edit::load(file, &names, &ports, None, false)).transpose()?;
        if let Some(Edit::Load { routes, columns, .. }) = &first {
            columns.iter().zip(widths).try_for_each(|(column, bits)| {
                column.map_or(Ok(()), |column| routes.check_room(column, bits))
            })?;
        }
        let expect =
            Expect { exact: expect.fields.is_none(), fields: Some(fields.clone()), ..expect };
        let reload =
            routes.filter(|&path| path != Path::new("-")).map(|path| (path.into(), expect));
        let ledger = Ledger::open(fields, switches, store.map(|store| Box::new(store) as _))?;
        Ok(Prepared { sources: sources.open(&ledger, security)?, ledger, first, reload })
    }

    pub fn fields(&self) -> &crate::name::Match {
        &self.ledger.fields
    }

    /// Each switch has two `endpoints`: for its link, and for its line.
    pub fn start(
        self,
        endpoints: Vec<[Endpoint; 2]>,
        api: Option<Listener>,
        hangups: Signals,
        stop: &Stop,
    ) -> Result<Serving> {
        let Prepared { mut ledger, first, sources, reload } = self;
        if let Some(first) = first {
            ledger.commit(&[&first])?;
        }
        let (controller, running) = Controller::start(ledger, stop)?;
        let (endpoints, for_lines) = endpoints.into_iter().map(|[link, line]| (link, line)).unzip();
        let (lines, tasks) = sources.start(&controller, for_lines);
        let handle = controller.clone();
        let sockets = Worker::spawn("controller", stop, async move {
            let (reloader, runtime) = (handle.clone(), Handle::current());
            std::thread::Builder::new()
                .name("reload".into())
                .spawn(move || reload_on(hangups, reload.as_ref(), &reloader, &runtime))?;
            let serve = async {
                let Some(api) = api else { return Ok(()) };
                crate::net::serve_http(api, crate::api::router(handle.clone())).await
            };
            tokio::try_join!(
                handle.drive(endpoints),
                serve,
                futures_util::future::try_join_all(tasks)
            )
            .map(drop)
        })?;
        Ok(Serving { _sockets: sockets, _ledger: running, controller, lines })
    }
}

fn reload_on(
    mut hangups: Signals,
    file: Option<&(PathBuf, Expect)>,
    controller: &Controller,
    runtime: &Handle,
) {
    for _ in hangups.forever() {
        let Some((path, expect)) = file else {
            log::warn!("SIGHUP: there is no --routes file to reload");
            continue;
        };
        let reload = || {
            anyhow::Ok(runtime.block_on(controller.edit(controller.load(
                Routes::open(path, expect)?,
                None,
                true,
            )?))?)
        };
        match reload() {
            Ok(outcome) => log::info!("reloaded {}: {}", path.display(), outcome.tally),
            Err(error) => {
                log::error!("{error:#}\nthe reload failed, and the routes stay as they were")
            }
        }
    }
}
