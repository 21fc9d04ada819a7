//! The start-up of a controller, which `concise controller` and `concise forward` share.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use controller::balancer::health;
use controller::balancer::keeper::Keeper;
use controller::fleet::{Switch, SwitchSettings};
use controller::rib::RibWriter;
use controller::store::{Embedded, Header, Store};
use controller::{ChangeError, CommitterThread, Controller, Edit};
use daemon::file::StateFolder;
use daemon::shutdown::Shutdown;
use futures_util::FutureExt;
use model::layout::Layout;
use model::name::Match;
use model::port::PortList;
use model::routes::ReadOptions;
use openflow::read_attributes;
use protocol::client::{Endpoint, EventChannel};
use protocol::net::{Addr, Security, Worker};

use super::progress;
use super::reload::RoutesFile;
use super::sources::{self, Sources};

pub struct Settings<'a> {
    /// The switches that the flags name.
    pub switches: Vec<SwitchSettings>,
    /// The ports of the forwarder that the controller is built into, if it is.
    pub own_ports: Option<PortList>,
    pub layout: Option<Layout>,
    /// Whether stations are learned on ports that have VLAN modes.
    pub learns_vlans: bool,
    pub state: Option<&'a Path>,
    pub routes: Option<&'a Path>,
    pub read_options: ReadOptions,
    pub sources: &'a sources::Args,
    pub security: &'a Security,
}

impl Settings<'_> {
    /// The routes file to reload. Standard input cannot be read again.
    pub fn routes_file(&self) -> Option<RoutesFile> {
        let path = self.routes.filter(|&path| path != Path::new("-"))?;
        Some(RoutesFile { path: path.into(), options: self.read_options.clone() })
    }

    /// Reads and checks the routes: those in `store`, whose header is `stored`, or else the file's.
    /// Returns the RIB, and the edit that loads the file.
    pub fn read(
        &self,
        stored: Option<&Header>,
        store: Option<Box<dyn Store>>,
    ) -> Result<(RibWriter, Option<Edit>)> {
        // Loading the file over stored routes would undo the edits that were acknowledged since the
        // file was written.
        let path = self.routes.filter(|_| stored.is_none());
        let file = path.map(|path| progress::read_routes(path, &self.read_options)).transpose()?;
        let of_file = file.as_ref().map(|file| &file.fields);
        let fields =
            self.read_options.fields.as_ref().or(of_file).or(stored.map(|header| &header.fields));
        let by_vlan: Match = "vlan,eth_dst".parse()?;
        let fields = fields.or(self.learns_vlans.then_some(&by_vlan)).cloned().unwrap_or_default();
        ensure!(
            !self.learns_vlans || fields == by_vlan,
            "--learn with VLANs needs the match {by_vlan}, not {fields}, to learn for each VLAN apart"
        );
        stored
            .iter()
            .try_for_each(|stored| RibWriter::check_match(stored, &fields))
            .context("--state")?;

        let open = || RibWriter::open(&fields, self.layout, &self.switches, store, read_attributes);
        let mut writer =
            progress::during("restoring the state", open).context("cannot restore the state")?;
        self.sources.set_limits(&mut writer);
        let fleet = writer.rib.read().fleet();
        for switch in &*fleet {
            switch.status.send_modify(|status| status.ports.clone_from(&self.own_ports));
            self.sources.check(&fields, switch.settings.width)?;
        }
        self.sources
            .check_names(fleet.iter().map(|switch| &switch.settings).chain(&self.switches))?;
        let first = file.map(|file| Edit::load(file, &fleet, false)).transpose()?;
        if let Some(Edit::Load { routes, columns, .. }) = &first {
            for &(switch, column) in columns {
                routes.check_capacity(
                    column,
                    writer.rib.read().of(switch)?.switch().settings.width.most(),
                )?;
            }
        }
        Ok((writer, first))
    }
}

/// A controller whose inputs are read and checked, and which has stored no route yet.
pub struct PreparedController {
    writer: RibWriter,
    first: Option<Edit>,
    sources: Sources,
    security: Security,
}

/// A running controller. Dropping it stops the sockets first, and then the committer.
pub struct RunningController {
    _keeper: Option<Worker>,
    _sockets: Worker,
    _committer: CommitterThread,
    pub controller: Controller,
    event_channels: Vec<EventChannel>,
}

impl RunningController {
    /// Whether every switch has applied its table, and every event channel is connected.
    pub fn is_ready(&self) -> bool {
        self.controller.fleet().iter().all(|switch| switch.status.borrow().applied.is_some())
            && self
                .event_channels
                .iter()
                .all(|event_channel| event_channel.port_states.borrow().is_some())
    }
}

impl PreparedController {
    pub fn new(settings: &Settings) -> Result<PreparedController> {
        let store =
            settings.state.map(|folder| Embedded::open(StateFolder::open(folder)?)).transpose()?;
        Self::on(settings, store.map(|store| Box::new(store) as _))
    }

    pub fn on(settings: &Settings, store: Option<Box<dyn Store>>) -> Result<PreparedController> {
        let stored = store.as_deref().map(Store::header).transpose()?.flatten();
        if let (Some(path), Some(_)) = (settings.routes, &stored) {
            log::warn!(
                "the state has routes already, so {} is not loaded; send SIGHUP to \
                 replace the stored routes with the file's",
                path.display()
            );
        }
        let (writer, first) = settings.read(stored.as_ref(), store)?;
        let sources =
            Sources::open(settings.sources, &writer.rib.read().fleet(), settings.security)?;
        Ok(PreparedController { writer, first, sources, security: settings.security.clone() })
    }

    pub fn fields(&self) -> Match {
        self.writer.rib.read().fields.clone()
    }

    /// Stores the first routes and starts the controller's threads. `own` holds the connections to
    /// this process's forwarder, for the session and for the event channel.
    pub fn start(
        self,
        own: Option<[Endpoint; 2]>,
        shutdown: &Shutdown,
    ) -> Result<RunningController> {
        self.lead(own, shutdown).map_err(ChangeError::into_error)
    }

    /// The same, for a caller that may try again.
    pub fn lead(
        self,
        mut own: Option<[Endpoint; 2]>,
        shutdown: &Shutdown,
    ) -> Result<RunningController, ChangeError> {
        let PreparedController { mut writer, first, mut sources, security } = self;
        daemon::failpoint::hold("load");
        progress::during("loading the routes", || writer.begin(first))?;
        let (controller, committer) = Controller::start(writer, shutdown)?;
        let may_pin = controller.fields().is_flow();
        let (keeper, inlet) =
            may_pin.then(|| Keeper::new(&controller, sources.pin_limit())).unzip();
        let keeper =
            keeper.map(|keeper| Worker::spawn("pins", shutdown, keeper.run())).transpose()?;
        let handle = controller.clone();
        let mut start = move |switch: &Arc<Switch>| {
            let dial =
                |addr: &Addr| [(); 2].map(|()| Endpoint::Dial(addr.clone(), security.clone()));
            let endpoints = switch.settings.addr.as_ref().map(dial).or_else(|| own.take());
            let [session, events] = endpoints.expect("a switch without an address is the only one");
            let (event_channel, mut tasks) = sources.start(&handle, switch, events, inlet.as_ref());
            tasks.push(handle.session(switch, session));
            (
                event_channel,
                futures_util::future::try_join_all(tasks).map(|ended| ended.map(drop)).boxed(),
            )
        };
        let mut event_channels = Vec::new();
        let mut first_tasks = HashMap::new();
        for switch in &*controller.fleet() {
            let (event_channel, task) = start(switch);
            event_channels.extend(event_channel);
            first_tasks.insert(switch.id, task);
        }
        let handle = controller.clone();
        let sockets = Worker::spawn("controller", shutdown, async move {
            let sessions = handle.supervise(|switch| {
                first_tasks.remove(&switch.id).unwrap_or_else(|| start(switch).1)
            });
            tokio::try_join!(sessions, health::run(handle.clone())).map(drop)
        })?;
        Ok(RunningController {
            _keeper: keeper,
            _sockets: sockets,
            _committer: committer,
            controller,
            event_channels,
        })
    }
}
