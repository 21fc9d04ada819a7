//! Where a forwarder's table comes from, and the start of its built-in controller.

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use agent::Journal;
use anyhow::Result;
use controller::Role;
use controller::api::{router, serve_http};
use controller::store::Embedded;
use daemon::file::StateFolder;
use daemon::shutdown::Shutdown;
use model::port::PortList;
use model::table::Image;
use protocol::client::Endpoint;
use protocol::net::{Listener, Security, Worker};

use super::controller_setup::{PreparedController, RunningController};
use super::forward_flags::{Args, check_match};
use super::reload::RoutesFile;

/// The folder, within the state of a built-in controller, that keeps the forwarder's last table.
const TABLE: &str = "table";

/// A controller reads fewer names than this in a moment, so their table is not kept.
const LEAST_KEPT: usize = 50_000;

pub struct Source {
    /// The table to start with.
    pub image: Option<Image>,
    pub journal: Option<Journal>,
    /// Whether that table is the journal's, so that its log must be replayed.
    pub resumes: bool,
    pub controller: Option<BuiltIn>,
    pub routes_file: Option<RoutesFile>,
}

pub enum BuiltIn {
    Prepared(Box<PreparedController>),
    /// The routes in this folder are read while the forwarder runs on its last table.
    Unread(StateFolder),
}

impl Source {
    pub fn open(args: &Args, ports: &PortList, security: &Security) -> Result<Source> {
        let Some(settings) = args.controller(ports, security)? else {
            let state = args.state.as_deref().map(|path| Journal::open(StateFolder::open(path)?));
            let (journal, last) = state.transpose()?.unzip();
            let resumes = matches!(last, Some(Some(_)));
            let image = args.first_table(last.flatten(), ports)?;
            return Ok(Source { image, journal, resumes, controller: None, routes_file: None });
        };
        let routes_file = settings.routes_file();
        let path = args.state.as_deref();
        let image = path.and_then(|path| last_table(args, path));
        let controller = match path.filter(|_| image.is_some()) {
            Some(path) => BuiltIn::Unread(StateFolder::open(path)?),
            None => {
                let prepared = PreparedController::new(&settings)?;
                check_match(&prepared.fields())?;
                BuiltIn::Prepared(Box::new(prepared))
            }
        };
        let journal = path.and_then(journal);
        let resumes = image.is_some() && journal.is_some();
        Ok(Source { image, journal, resumes, controller: Some(controller), routes_file })
    }
}

/// The routes do not depend on the last table, so a fault in it only costs time.
fn last_table(args: &Args, state: &Path) -> Option<Image> {
    let image = Journal::image(&state.join(TABLE)).unwrap_or_else(|error| {
        log::warn!("the last table is not used: {}", error.root_cause());
        None
    })?;
    let suits = args.reading.fields.iter().all(|given| *given == image.schema.fields);
    (suits && Embedded::exists(state)).then_some(image)
}

fn journal(state: &Path) -> Option<Journal> {
    let opened = StateFolder::open(&state.join(TABLE)).and_then(Journal::unread);
    let mut journal = opened.inspect_err(|error| log::warn!("no table is kept: {error:#}")).ok()?;
    journal.least_names = LEAST_KEPT;
    Some(journal)
}

/// All that a built-in controller needs in order to start.
pub struct Start {
    pub args: Arc<Args>,
    pub ports: PortList,
    pub security: Security,
    /// The connections to the management thread, for the session and for the event channel.
    pub own: [UnixStream; 2],
    pub api: Option<Listener>,
    /// Is set once the forwarder has the controller's table.
    pub role: Arc<OnceLock<Role>>,
    pub shutdown: Shutdown,
}

/// A built-in controller that runs. Dropping it stops the API first.
pub struct Serving {
    _api: Option<Worker>,
    _controller: RunningController,
}

impl Start {
    /// Starts the controller, and serves its API once `wait` has seen it ready. Returns `None` if
    /// `wait` gives up.
    pub fn run(
        self,
        controller: BuiltIn,
        wait: impl FnOnce(&RunningController) -> Result<bool>,
    ) -> Result<Option<Serving>> {
        let Start { args, ports, security, own, api, role, shutdown } = self;
        let prepared = match controller {
            BuiltIn::Prepared(prepared) => *prepared,
            BuiltIn::Unread(folder) => {
                daemon::failpoint::hold("restore");
                let settings = args.controller(&ports, &security)?.expect("the state has routes");
                PreparedController::on(&settings, Some(Box::new(Embedded::open(folder)?)))?
            }
        };
        let running = prepared.start(Some(own.map(Endpoint::Own)), &shutdown)?;
        if !wait(&running)? {
            return Ok(None);
        }
        let role = role.get_or_init(|| Role::Alone(running.controller.clone()));
        let serve =
            |api| Worker::spawn("api", &shutdown, serve_http(api, router(role.clone(), None)));
        Ok(Some(Serving { _api: api.map(serve).transpose()?, _controller: running }))
    }

    /// Does the same on a thread of its own, which fills the result when the controller is ready.
    /// The process does not wait for that thread when it ends.
    pub fn run_beside(self, controller: BuiltIn) -> Result<mpsc::Receiver<Serving>> {
        let (sender, serving) = mpsc::channel();
        let shutdown = self.shutdown.clone();
        let wait = |running: &RunningController| {
            while !running.is_ready() && !daemon::shutdown::is_urgent() {
                thread::sleep(Duration::from_millis(5));
            }
            Ok(running.is_ready())
        };
        let start = move || match self.run(controller, wait) {
            Ok(Some(serving)) => {
                log::info!("the controller has read its routes, and takes changes");
                // The process may be ending.
                let _ = sender.send(serving);
            }
            Ok(None) => {}
            Err(error) => shutdown.request(Err(error)),
        };
        thread::Builder::new().name("restore".into()).spawn(start)?;
        Ok(serving)
    }
}
