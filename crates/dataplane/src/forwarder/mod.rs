//! A running forwarder: its ports, a thread for each lcore, and the main thread that watches both.

mod changes;
mod handle;
mod kernel;
mod ports;
mod ports_file;
mod router;
mod stored;

pub use stored::StoredPorts;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use agent::{DataPlane, Done, Management};
use anyhow::Result;
use crossbeam::channel::{self, Receiver};
use daemon::overlap::Files;
use daemon::shutdown::{self, Shutdown};
use model::text::count;
use pipeline::{Flags, OwnTable, PortInfo, Switch};
use protocol::stats::Stats;
use protocol::wire::PortChange;

use crate::lcore::cpus::{self, Cpus};
use crate::lcore::{Context, Lcore, Lcores, Mailbox};
use crate::port::{Options, Ports};
use changes::Changes;
use handle::{ForwarderHandle, WeakHandle};
use kernel::KernelWatch;
use ports::PortManager;
use router::RouterThread;

/// How often the main thread polls the state of the links.
const LINK_POLL: Duration = Duration::from_millis(50);

pub struct Settings {
    pub flags: Flags,
    /// Whether an idle lcore keeps polling instead of sleeping.
    pub busy_poll: bool,
    /// The folder that keeps the changes which are made to the ports, and those that it has.
    pub state: Option<PathBuf>,
    pub stored: StoredPorts,
    /// The command's own files, which no added port may overwrite.
    pub files: Files,
}

pub struct Forwarder {
    handle: Arc<ForwarderHandle>,
    ports: PortManager,
    mailboxes: Vec<Mailbox>,
    changes: Receiver<(PortChange, Done)>,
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
        let flags = Flags { lcores: cpus.lcores.len(), ..settings.flags };
        let switch = Switch::new(options.names().into_iter().map(PortInfo::named).collect(), flags);
        let context = Context::new(cpus.lcores.len(), Some(open.opener.pool.clone()))?;
        let (requests, changes) = channel::unbounded();
        let handle = Arc::new(ForwarderHandle::new(context, &cpus.lcores, requests));
        let (lcores, mailboxes) = Lcores::new(&handle.context);
        let mut ports = PortManager::new(
            (handle.clone(), lcores),
            (open.ports, open.opener),
            switch,
            options.clone(),
            settings.files,
            settings.state,
        );
        ports.restore(settings.stored);
        ports.poll();
        let (busy_poll, ends_with_input) = (settings.busy_poll, options.ends_with_input());
        Ok(Forwarder { handle, ports, mailboxes, changes, cpus, busy_poll, ends_with_input })
    }

    pub fn switch(&self) -> Arc<Switch> {
        self.ports.switch.clone()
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
        management: &Management,
        shutdown: &Shutdown,
        limit: Option<Duration>,
        stop_writer: impl FnOnce(),
    ) -> (Stats, Result<()>) {
        let Forwarder { handle, mut ports, mailboxes, changes, cpus, busy_poll, ends_with_input } =
            self;
        let lcore = |index| Lcore::new(index, &handle.context, management.reader(), OwnTable);
        let (mut lcores, eal) =
            (Vec::from_iter((0..cpus.lcores.len()).map(lcore)), ports.opener.eal.clone());
        ports.management = Some(management.clone());

        let router = RouterThread::new(&handle);
        let stops_router = AtomicBool::new(false);
        let outcome = thread::scope(|scope| {
            let router = thread::Builder::new()
                .name("router".into())
                .spawn_scoped(scope, || router.run(&stops_router))?;
            let mut threads = Vec::new();
            handle.start();
            for (index, (lcore, mailbox)) in lcores.iter_mut().zip(mailboxes).enumerate() {
                let (cpu, eal) = (cpus.lcores[index], &eal);
                let poll = move || {
                    cpus::pin(&[cpu])?;
                    let _registration = eal.register()?;
                    mailbox.run(lcore, ends_with_input, !busy_poll)
                };
                let thread = thread::Builder::new()
                    .name(format!("lcore{index}"))
                    .spawn_scoped(scope, move || shutdown.request(poll()));
                threads.extend(thread.map_err(|error| shutdown.request(Err(error.into()))));
            }
            let list = cpus.lcores.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
            log::info!(
                "forwarding between {} on CPU {list}",
                count(ports.switch.all().len(), "port")
            );
            shutdown::report_ready();
            let mut waiting = Changes::default();
            let mut kernel = KernelWatch::new();
            let outcome = shutdown.serve(limit, LINK_POLL, &changes, |job| {
                if let Some((change, done)) = job {
                    waiting.push(change, done);
                }
                ports.poll();
                waiting.make(&mut ports);
                kernel.poll(&handle, management);
            });
            drop((ports.lcores.take(), changes, waiting));
            // The result of `join` is not needed, because a panic is reported through `shutdown`.
            threads.into_iter().for_each(|thread| drop(thread.join()));
            stops_router.store(true, Relaxed);
            router.thread().unpark();
            drop(router.join());
            outcome
        });
        let seconds = handle.seconds();
        stop_writer();
        // After a panic the table may be half written. Parked frames, which wait for the writer to
        // finish an update, would then wait for ever.
        let finished = if shutdown::has_panicked() { Ok(()) } else { Lcore::finish(&mut lcores) };

        let mut stats = Stats { seconds, ..handle.read() };
        stats.keep_ports(ports.switch.all());
        let pools = ports.opener.pools();
        drop((lcores, handle, ports));
        stats.mbufs_in_use = pools.iter().map(|pool| pool.in_use()).sum();
        (stats, outcome.and(finished).and(shutdown.late_failure()))
    }
}
