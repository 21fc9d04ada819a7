//! The flags and the start-up of OpenFlow and learning, which are a controller's sources of routes
//! besides its API.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use controller::Controller;
use controller::learning::{self, Learner};
use controller::openflow::{self, Datapath};
use controller::rib::Rib;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use model::port::PortName;
use protocol::client::{Endpoint, EventChannel};
use protocol::net::{Addr, Listener, Security, Service};
use protocol::wire::LearnMode;

use super::flags::{PerSwitch, UsageError, per_switch, seconds};

#[derive(clap::Args)]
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

/// Sources whose flags are checked, and whose sockets are bound.
pub struct Sources {
    learning: Option<learning::Settings>,
    /// The OpenFlow settings of each switch, in the order of the switches.
    openflow: Vec<openflow::Settings>,
}

impl Args {
    pub fn are_given(&self) -> bool {
        self.learn || self.addresses().next().is_some()
    }

    pub fn addresses(&self) -> impl Iterator<Item = &Addr> {
        self.openflow.iter().chain(&self.openflow_connect).map(|(_, addr)| addr)
    }

    pub fn open(&self, rib: &Rib, security: &Security) -> Result<Sources> {
        if self.learn {
            learning::check(&rib.fields, &rib.widths)?;
        }
        if self.addresses().next().is_some() {
            openflow::check(&rib.fields)?;
        }
        let named = self.openflow.iter().chain(&self.openflow_connect).map(|(name, _)| name);
        let mut named = named.chain(self.datapath_id.iter().map(|(name, _)| name)).flatten();
        if let Some(unknown) = named.find(|name| !rib.switches.contains(name)) {
            bail!(UsageError(format!(
                "an OpenFlow flag names `{unknown}`, but no switch has that name"
            )));
        }

        // A listening address or an id without NAME= is for all switches. Each switch then offsets
        // it by its own index, so that no two switches share one.
        let settings = |(at, switch): (usize, &PortName)| {
            let offset = |name: &Option<PortName>| {
                name.as_ref().map_or(Some(at), |name| (name == switch).then_some(0))
            };
            let listen = |(name, addr): &PerSwitch<Addr>| Some((offset(name)?, addr.clone()));
            let listeners = self.openflow.iter().filter_map(listen).map(|(offset, addr)| {
                Listener::at(Service::OpenFlow, &addr.next(offset)?, security)
            });
            let dialled = self.openflow_connect.iter().filter(|(name, _)| offset(name).is_some());
            Ok(openflow::Settings {
                listeners: listeners.collect::<Result<_>>()?,
                controllers: dialled.map(|(_, addr)| (addr.clone(), security.clone())).collect(),
                id: self
                    .datapath_id
                    .iter()
                    .rev()
                    .find_map(|(name, id)| Some(id.wrapping_add(offset(name)? as u64))),
            })
        };
        let learning = learning::Settings { age: self.learn_age, limit: self.learn_limit as usize };
        Ok(Sources {
            learning: self.learn.then_some(learning),
            openflow: rib.switches.iter().enumerate().map(settings).collect::<Result<_>>()?,
        })
    }
}

impl Sources {
    /// Returns an event channel for each switch that learns or speaks OpenFlow, and the tasks that
    /// the caller must poll. `endpoints` has one endpoint for each switch.
    pub fn start(
        self,
        controller: &Controller,
        endpoints: Vec<Endpoint>,
    ) -> (Vec<EventChannel>, Vec<BoxFuture<'static, Result<()>>>) {
        let (mut event_channels, mut tasks) = (Vec::new(), Vec::new());
        for (switch, (openflow, endpoint)) in self.openflow.into_iter().zip(endpoints).enumerate() {
            let speaks_openflow =
                !openflow.listeners.is_empty() || !openflow.controllers.is_empty();
            if !speaks_openflow && self.learning.is_none() {
                continue;
            }
            let (event_channel, event_session, learn_events) =
                EventChannel::new(self.learning.map_or(LearnMode::Off, |_| LearnMode::All));
            tasks.push(event_session.run(endpoint, controller.watch(switch)).boxed());
            if let Some(settings) = self.learning {
                tasks.push(
                    Learner::run(
                        controller.clone(),
                        switch,
                        event_channel.clone(),
                        learn_events,
                        settings,
                    )
                    .boxed(),
                );
            }
            if speaks_openflow {
                let datapath = Datapath {
                    controller: controller.clone(),
                    switch,
                    event_channel: event_channel.clone(),
                    id: openflow.id,
                };
                tasks.push(datapath.serve(openflow.listeners, openflow.controllers).boxed());
            }
            event_channels.push(event_channel);
        }
        (event_channels, tasks)
    }
}
