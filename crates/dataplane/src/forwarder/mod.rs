//! A running forwarder: its ports, a thread for each lcore, and the main thread that watches both.

mod handle;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use daemon::shutdown::{self, Shutdown};
use model::action::Action;
use model::classify::Othello;
use model::port::PortSet;
use model::table::{Fib, PortInfo, Switch};
use model::text::count;
use othello::swap::Reader;
use protocol::management::DataPlane;
use protocol::stats::Stats;

use crate::lcore::cpus::{self, Cpus};
use crate::lcore::{Context, Lcore};
use crate::port::{Options, Ports};
use handle::{ForwarderHandle, WeakHandle};

/// How often the main thread polls the state of the links.
const LINK_POLL: Duration = Duration::from_millis(50);

pub struct Settings {
    /// The action for a frame whose name is not in the table.
    pub unknown: Action,
    /// The action for a frame that lacks the fields of the match.
    pub no_name: Action,
    /// Whether a frame may leave by the port that it came in on.
    pub hairpin: bool,
    /// Whether an idle lcore keeps polling instead of sleeping.
    pub busy_poll: bool,
}

pub struct Forwarder {
    handle: Arc<ForwarderHandle>,
    open: Ports,
    cpus: Cpus,
    busy_poll: bool,
    ends_with_input: bool,
}

impl Forwarder {
    /// Takes over the open ports. The calling thread, and every thread that it starts later, moves
    /// off the lcores' CPUs if the process has another CPU.
    pub fn new(
        options: &Options,
        open: Ports,
        cpus: Cpus,
        settings: Settings,
    ) -> Result<Forwarder> {
        cpus.leave_lcore_cpus()?;
        let infos = open.ports.iter().zip(options.names()).map(|(port, name)| PortInfo {
            name,
            mac: port.mac,
            mtu: port.mtu,
        });
        let switch =
            Switch::new(infos.collect(), settings.unknown, settings.no_name, settings.hairpin);
        let segment_pool = options.keeps_large_frames().then(|| open.pools[0].clone());
        let context = Context::new(Arc::new(switch), cpus.lcores.len(), segment_pool)?;
        let handle = Arc::new(ForwarderHandle::new(context, &open, &cpus.lcores));
        handle.watch_links(&mut PortSet::default());
        Ok(Forwarder {
            handle,
            open,
            cpus,
            busy_poll: settings.busy_poll,
            ends_with_input: options.ends_with_input(),
        })
    }

    pub fn context(&self) -> &Context {
        &self.handle.context
    }

    /// Returns the interface through which the management thread reaches this forwarder.
    pub fn data_plane(&self) -> Box<dyn DataPlane> {
        Box::new(WeakHandle(Arc::downgrade(&self.handle)))
    }

    /// Forwards until `shutdown` is requested or `limit` has passed. Then calls `stop_writer`,
    /// closes the ports and returns the final counters, even if the run failed.
    pub fn run(
        self,
        fib: Reader<Fib>,
        shutdown: &Shutdown,
        limit: Option<Duration>,
        stop_writer: impl FnOnce(),
    ) -> (Stats, Result<()>) {
        let Forwarder {
            handle,
            open: Ports { ports, pools, eal },
            cpus,
            busy_poll,
            ends_with_input,
        } = self;
        let mut lcores = Lcore::distribute(ports, &handle.context, &fib, &Othello);
        // This reader never reads again, so holding it would keep the first table alive.
        drop(fib);
        let halt = AtomicBool::new(false);
        let outcome = thread::scope(|scope| {
            let mut threads = Vec::new();
            handle.start();
            for (index, (lcore, &cpu)) in lcores.iter_mut().zip(&cpus.lcores).enumerate() {
                let (halt, eal) = (&halt, &eal);
                let mut poll = move || {
                    cpus::pin(&[cpu])?;
                    let _registration = eal.register()?;
                    lcore.run(halt, ends_with_input, !busy_poll)
                };
                let thread = thread::Builder::new()
                    .name(format!("lcore{index}"))
                    .spawn_scoped(scope, move || shutdown.request(poll()));
                threads.extend(thread.map_err(|error| shutdown.request(Err(error.into()))));
            }
            let list = cpus.lcores.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
            log::info!(
                "forwarding between {} on CPU {list}",
                count(handle.context.switch.ports.len(), "port")
            );
            shutdown::report_ready();
            let mut gone = PortSet::default();
            let outcome = shutdown.wait(limit, LINK_POLL, || handle.watch_links(&mut gone));
            // Relaxed is enough: the flag carries no data, and `join` orders what follows.
            halt.store(true, Relaxed);
            handle.context.wakers.iter().for_each(|waker| waker.wake());
            // The result of `join` is not needed, because a panic is reported through `shutdown`.
            threads.into_iter().for_each(|thread| drop(thread.join()));
            outcome
        });
        let seconds = handle.seconds();
        stop_writer();
        // After a panic the table may be half written. Parked frames, which wait for the writer to
        // finish an update, would then wait for ever.
        let finished = if shutdown::has_panicked() { Ok(()) } else { Lcore::finish(&mut lcores) };

        let mut stats = Stats { seconds, ..handle.read() };
        drop((lcores, handle));
        stats.mbufs_in_use = pools.iter().map(|pool| pool.in_use()).sum();
        (stats, outcome.and(finished).and(shutdown.late_failure()))
    }
}
