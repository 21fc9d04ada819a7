//! A running forwarder: its ports, a thread for each lcore, and the main thread that watches them.

mod meter;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use othello::swap::Reader;

pub use meter::Meter;

use crate::action::Action;
use crate::lcore::cpus::{self, Cpus};
use crate::lcore::{Idle, Lcore};
use crate::port::{self, Plan, Ports};
use crate::stats::Stats;
use crate::stop::Stop;
use crate::table::{PortFacts, PortSet, Switch, View};

/// How often links are looked at.
const LINK_POLL: Duration = Duration::from_millis(50);

pub struct Settings {
    pub unknown: Action,
    pub no_name: Action,
    pub hairpin: bool,
    pub busy_poll: bool,
}

pub struct Forwarder {
    meter: Arc<Meter>,
    open: Ports,
    cpus: Cpus,
    busy_poll: bool,
    ends_with_input: bool,
}

impl Forwarder {
    /// Opens the ports. From here on this thread and those it starts keep off the lcores' CPUs.
    pub fn open(
        options: &port::Options,
        plan: Plan,
        mut cpus: Cpus,
        settings: Settings,
    ) -> Result<Forwarder> {
        let open = plan.open(&mut cpus.lcores)?;
        cpus.keep_off()?;
        let facts = open.ports.iter().zip(options.names()).map(|(port, name)| PortFacts {
            name,
            mac: port.mac,
            mtu: port.mtu,
        });
        let switch =
            Switch::new(facts.collect(), settings.unknown, settings.no_name, settings.hairpin);
        let meter = Arc::new(Meter::new(switch, &open, &cpus.lcores));
        meter.watch_links(&mut PortSet::default());
        Ok(Forwarder {
            meter,
            open,
            cpus,
            busy_poll: settings.busy_poll,
            ends_with_input: options.ends_with_input(),
        })
    }

    pub fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    /// Forwards until `stop` is asked or `limit` has passed, then calls `stop_writer`, closes the ports
    /// and returns the last counters, whatever the outcome.
    pub fn run(
        self,
        view: Reader<View>,
        stop: &Stop,
        limit: Option<Duration>,
        stop_writer: impl FnOnce(),
    ) -> (Stats, Result<()>) {
        let Forwarder {
            meter,
            open: Ports { ports, pools, eal },
            cpus,
            busy_poll,
            ends_with_input,
        } = self;
        let mut lcores = Lcore::share(ports, &meter.counters, &meter.switch, &view, &meter.trays);
        lcores[0].send_from(meter.outbox.clone());
        // Or it would keep the first table alive.
        drop(view);
        let halt = AtomicBool::new(false);
        let outcome = thread::scope(|scope| {
            let mut threads = Vec::new();
            meter.start();
            for (index, (lcore, &cpu)) in lcores.iter_mut().zip(&cpus.lcores).enumerate() {
                let (halt, eal) = (&halt, &eal);
                let mut poll = move || {
                    cpus::pin(&[cpu])?;
                    let _registration = eal.register()?;
                    lcore.run(halt, ends_with_input, Idle::new(!busy_poll))
                };
                let thread = thread::Builder::new()
                    .name(format!("lcore{index}"))
                    .spawn_scoped(scope, move || stop.ask(poll()));
                threads.extend(thread.map_err(|error| stop.ask(Err(error.into()))));
            }
            let list = cpus.lcores.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
            log::info!("forwarding between {} ports on CPU {list}", meter.switch.ports.len());
            crate::stop::report_ready();
            let mut gone = PortSet::default();
            let outcome = stop.wait(limit, LINK_POLL, || meter.watch_links(&mut gone));
            halt.store(true, Relaxed);
            // A panic has been reported through `stop`.
            threads.into_iter().for_each(|thread| drop(thread.join()));
            outcome
        });
        let seconds = meter.seconds();
        stop_writer();
        // After a panic the table may be half written, and parked frames would wait for ever.
        let finished =
            if crate::stop::has_panicked() { Ok(()) } else { Lcore::finish(&mut lcores) };

        let mut stats = Stats { seconds, ..meter.read() };
        drop((lcores, meter));
        stats.mbufs_in_use = pools.iter().map(|pool| pool.in_use()).sum();
        (stats, outcome.and(finished).and(stop.late_failure()))
    }
}
