//! The flags and the start-up of OpenFlow, learning and pinning, which are a controller's sources of
//! routes besides its API.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use controller::api::Admission;
use controller::balancer::keeper::Inlet;
use controller::fleet::{Switch, SwitchId, SwitchSettings};
use controller::rib::RibWriter;
use controller::{Controller, RemovalLimit, SwitchHandle, history, learning};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use model::name::Match;
use model::port::PortName;
use model::station::LearnMode;
use model::table::Width;
use openflow::Datapath;
use protocol::client::{Endpoint, EventChannel};
use protocol::net::{Addr, Listener, Security, Service};

use super::flags::{PerSwitch, UsageError, per_switch, plain, seconds};

#[derive(Clone, clap::Args)]
#[group(skip)]
pub struct Args {
    /// Learn routes from the source MAC addresses of frames
    #[arg(long)]
    pub learn: bool,

    /// Forget a learned address that has sent no frame for this many seconds
    #[arg(long, value_name = "S", default_value = "300", requires = "learn", value_parser = age)]
    learn_age: Duration,

    /// The most addresses to learn on each switch
    #[arg(long, value_name = "N", default_value = "1048576", requires = "learn", value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    learn_limit: u32,

    /// The most connections of services to pin. With 0, no connection is kept when its balancer
    /// changes
    #[arg(long, value_name = "N", default_value = "4000000", value_parser = clap::value_parser!(u32).range(..=100_000_000))]
    pin_limit: u32,

    /// How many changed routes the history keeps, beside those of its largest change. With 0 there
    /// is no history
    #[arg(long, value_name = "N", default_value_t = history::DEFAULT_LIMIT)]
    history: u64,

    /// Refuse a load or a reload that would remove more routes than this, unless it gives a limit of
    /// its own
    #[arg(long, value_name = "N|N%", value_parser = plain::<RemovalLimit>)]
    max_remove: Option<RemovalLimit>,

    /// The address on which to listen for OpenFlow 1.3 clients. With NAME=, the address applies
    /// only to the switch called NAME
    #[arg(long, value_name = "[NAME=]ADDR", value_parser = address)]
    openflow: Vec<PerSwitch<Addr>>,

    /// The address of an OpenFlow 1.3 controller to connect to, and to reconnect to if the
    /// connection is lost. With NAME=, the address applies only to the switch called NAME
    #[arg(long, value_name = "[NAME=]ADDR", value_parser = address)]
    openflow_connect: Vec<PerSwitch<Addr>>,

    /// The OpenFlow datapath id. With NAME=, the id applies to that switch alone [default: derived
    /// from the names of the host, the switch and its ports]
    #[arg(long, value_name = "[NAME=]N", value_parser = datapath_id)]
    datapath_id: Vec<PerSwitch<u64>>,

    /// Describe OpenFlow's reserved port LOCAL too, from which some applications take the switch's
    /// MAC. Its link is always down
    #[arg(long)]
    openflow_local: bool,
}

fn address(text: &str) -> Result<PerSwitch<Addr>, String> {
    per_switch(text, str::parse)
}

fn datapath_id(text: &str) -> Result<PerSwitch<u64>, String> {
    per_switch(text, |id| {
        let id =
            id.strip_prefix("0x").map_or_else(|| id.parse(), |hex| u64::from_str_radix(hex, 16));
        id.context("write a number, such as 7 or 0x1a")
    })
}

fn age(text: &str) -> Result<Duration, &'static str> {
    seconds(text)
        .ok()
        .filter(|age| age.as_secs() >= 1)
        .ok_or("write a number of seconds, 1 or more")
}

impl Args {
    pub fn are_given(&self) -> bool {
        self.learn || self.addresses().next().is_some()
    }

    pub fn set_limits(&self, writer: &mut RibWriter) {
        writer.limit_history(self.history);
        writer.max_remove = self.max_remove;
    }

    pub fn addresses(&self) -> impl Iterator<Item = &Addr> {
        self.openflow.iter().chain(&self.openflow_connect).map(|(_, addr)| addr)
    }

    /// Refuses a match or a cell width with which these sources cannot work.
    pub fn check(&self, fields: &Match, width: Width) -> Result<()> {
        if self.learn {
            learning::check(fields, width.most())?;
        }
        self.addresses().next().map_or(Ok(()), |_| openflow::check(fields))
    }

    /// The terms on which a switch may be added, with `width` as its default cell width.
    pub fn admission(&self, security: &Security, width: Width) -> Admission {
        let args = self.clone();
        let security = security.clone();
        let check = move |fields: &Match, switch: &SwitchSettings| {
            ensure!(
                switch.addr.iter().all(|addr| security.allows(addr)),
                "the address uses TCP, and the controller has neither certificates nor --insecure"
            );
            args.check(fields, switch.width)
        };
        Admission { width, check: Arc::new(check) }
    }

    /// Refuses a flag that names a switch which is not among `switches`.
    pub fn check_names<'a>(
        &self,
        switches: impl Iterator<Item = &'a SwitchSettings> + Clone,
    ) -> Result<()> {
        let named = self.openflow.iter().chain(&self.openflow_connect).map(|(name, _)| name);
        let mut named = named.chain(self.datapath_id.iter().map(|(name, _)| name)).flatten();
        if let Some(unknown) =
            named.find(|&name| switches.clone().all(|switch| switch.name != *name))
        {
            bail!(UsageError(format!(
                "an OpenFlow flag names `{unknown}`, but no switch has that name"
            )));
        }
        Ok(())
    }

    /// The addresses on which `switch` listens for OpenFlow clients.
    pub fn listening(&self, switch: &Switch) -> Result<Vec<Addr>> {
        let own = self
            .openflow
            .iter()
            .filter_map(|(name, addr)| Some(addr.clone().next(offset(name, switch)?)));
        own.collect()
    }

    fn openflow(&self, switch: &Switch, security: &Security) -> Result<openflow::Settings> {
        let listen = |addr| Listener::at(Service::OpenFlow, addr, security);
        let dialled =
            self.openflow_connect.iter().filter(|(name, _)| offset(name, switch).is_some());
        let id = |(name, id): &PerSwitch<u64>| Some(id.wrapping_add(offset(name, switch)? as u64));
        Ok(openflow::Settings {
            listeners: self.listening(switch)?.iter().map(listen).collect::<Result<_>>()?,
            controllers: dialled.map(|(_, addr)| (addr.clone(), security.clone())).collect(),
            id: self.datapath_id.iter().rev().find_map(id),
            lists_local: self.openflow_local,
        })
    }
}

/// What `switch` adds to an address or an id that a flag gives for `name`, or `None` if the flag is
/// for another switch. A flag without NAME= is for all switches, and no two may share its value.
fn offset(name: &Option<PortName>, switch: &Switch) -> Option<usize> {
    name.as_ref().map_or(Some(switch.number), |name| (name == switch.name()).then_some(0))
}

/// Sources whose flags are checked.
pub struct Sources {
    args: Args,
    security: Security,
    /// The OpenFlow settings of the first switches, whose sockets are bound before the start.
    bound: HashMap<SwitchId, openflow::Settings>,
}

impl Sources {
    pub fn open(args: &Args, fleet: &[Arc<Switch>], security: &Security) -> Result<Sources> {
        let bound = fleet.iter().map(|switch| Ok((switch.id, args.openflow(switch, security)?)));
        Ok(Sources {
            args: args.clone(),
            security: security.clone(),
            bound: bound.collect::<Result<_>>()?,
        })
    }

    pub fn pin_limit(&self) -> usize {
        self.args.pin_limit as usize
    }

    /// Returns the event channel of a switch that learns or speaks OpenFlow, and the tasks that the
    /// caller must poll. Any other switch gets its channel once there is a service for `keeper`.
    pub fn start(
        &mut self,
        controller: &Controller,
        switch: &Arc<Switch>,
        endpoint: Endpoint,
        keeper: Option<&Inlet>,
    ) -> (Option<EventChannel>, Vec<BoxFuture<'static, Result<()>>>) {
        let openflow = self
            .bound
            .remove(&switch.id)
            .map_or_else(|| self.args.openflow(switch, &self.security), Ok);
        let openflow = openflow
            .inspect_err(|error| log::error!("switch {} has no OpenFlow: {error:#}", switch.name()))
            .ok()
            .filter(|openflow| !openflow.listeners.is_empty() || !openflow.controllers.is_empty());
        let learn_mode = if self.args.learn { LearnMode::All } else { LearnMode::Off };
        let (events, event_session) = EventChannel::new(learn_mode);
        let handle =
            SwitchHandle { controller: controller.clone(), switch: switch.clone(), events };
        let session = event_session.run(endpoint, switch.status.subscribe());
        let mut tasks =
            Vec::from_iter(keeper.map(|keeper| keeper.pass_on(switch, &handle.events).boxed()));
        if openflow.is_none() && !self.args.learn {
            let mut setups = controller.watch_setup();
            let later = async move {
                let has_services =
                    setups.wait_for(|setup| !setup.services.is_empty()).await.is_ok();
                if has_services { session.await } else { Ok(()) }
            };
            tasks.extend(keeper.map(|_| later.boxed()));
            return (None, tasks);
        }
        tasks.push(session.boxed());
        if self.args.learn {
            let limit = self.args.learn_limit as usize;
            let settings = learning::Settings { age: self.args.learn_age, limit };
            tasks.push(learning::run(handle.clone(), settings).boxed());
        }
        if let Some(settings) = openflow {
            let controller = controller.clone().on_behalf_of("OpenFlow");
            tasks.push(
                Datapath::run(SwitchHandle { controller, ..handle.clone() }, settings).boxed(),
            );
        }
        (Some(handle.events), tasks)
    }
}
