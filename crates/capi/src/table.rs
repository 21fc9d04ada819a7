//! The table and the reader behind the C handles. They are a forwarder's management thread and
//! classifier, without its ports.

use std::sync::Arc;

use agent::{DataPlane, Management, Replica, SendError};
use anyhow::{Context, Result, ensure};
use daemon::shutdown::Shutdown;
use model::action::check_ports;
use model::port::{PortId, PortSet};
use model::table::Image;
use model::text::count;
use othello::Answer;
use pipeline::{Classifier, Fib, OwnTable, PortInfo, Switch};
use protocol::net::{Addr, Listener, Security, Service, Worker};
use protocol::stats::{PortStats, Stats};

use crate::borrowed::BorrowedFrame;
use crate::types::{CONCISE_BUSY, CONCISE_UNKNOWN, concise_verdict};

/// The most names or frames that are processed in one batch.
pub const CHUNK: usize = 256;

/// A table of routes, from `concise_open` or `concise_listen`. Any number of threads may use it.
pub struct Table {
    switch: Arc<Switch>,
    management: Management,
    _thread: Option<Worker>,
}

/// A handle for looking names up in a table, from `concise_reader_open`. Only one thread at a time
/// may use it.
pub struct Reader {
    switch: Arc<Switch>,
    classifier: Classifier,
    answers: [Answer; CHUNK],
}

impl Table {
    pub fn new(switch: Switch, image: Image) -> Result<Table> {
        // A program that names no ports only looks names up, so the actions' ports are not checked.
        let mut actions =
            image.schema.actions.iter().flatten().filter(|_| !switch.ports.is_empty());
        actions.try_for_each(|action| check_ports(action, switch.list()))?;
        let switch = Arc::new(switch);
        let replica = Replica::new(switch.clone(), None, image);
        let management =
            Management::new(replica, None, Box::new(HostPorts(switch.clone())), Arc::default());
        Ok(Table { switch, management, _thread: None })
    }

    pub fn listen(self, addr: &Addr, security: &Security) -> Result<Table> {
        let listener = Listener::bind(Service::Control, addr, security)
            .with_context(|| format!("cannot listen at {addr}"))?;
        let thread =
            self.management.start(Some(listener), Vec::new(), &Shutdown::without_signals())?;
        Ok(Table { _thread: Some(thread), ..self })
    }

    pub fn reader(&self) -> Reader {
        Reader {
            switch: self.switch.clone(),
            classifier: Classifier::new(
                self.management.reader(),
                self.management.queues(),
                OwnTable,
            ),
            answers: [Answer::UNKNOWN; CHUNK],
        }
    }

    pub fn stats(&self) -> Stats {
        self.management.stats()
    }
}

/// The ports of the host program. The program moves its own frames, so the library has nothing to
/// count and cannot send a frame.
struct HostPorts(Arc<Switch>);

impl DataPlane for HostPorts {
    fn stats(&self) -> Stats {
        let port = |(port, number): (&PortInfo, usize)| {
            (
                port.name.to_string(),
                PortStats {
                    link_up: true,
                    number,
                    mac: port.mac.to_string(),
                    ..PortStats::default()
                },
            )
        };
        Stats { ports: self.0.ports.iter().zip(1..).map(port).collect(), ..Stats::default() }
    }

    fn send(&self, _injection: agent::Injection, _frame: &[u8]) -> Result<(), SendError> {
        Err(SendError::Unsuitable)
    }
}

impl Reader {
    /// Returns the FIB that the last lookup used, in which that lookup's action ids are valid.
    pub fn fib(&mut self) -> &Fib {
        self.classifier.reader().held()
    }

    /// Moves on to the latest FIB, and returns it.
    pub fn latest(&mut self) -> &Fib {
        self.classifier.refresh()
    }

    pub fn every_port(&self) -> PortSet {
        self.switch.all()
    }

    /// Looks up one name, and returns the id of its action, or why there is none.
    #[inline(always)]
    pub fn look_up(&mut self, name: &[u8]) -> u32 {
        self.classifier.reader().read(
            #[inline(always)]
            |fib| id(fib, name, fib.table.answer(name)),
        )
    }

    /// Looks up `names`, which are `len` bytes each, all in the same FIB.
    pub fn look_up_burst(&mut self, names: &[u8], len: usize, ids: &mut [u32]) {
        self.classifier.reader().read(|fib| {
            for (names, ids) in names.chunks(CHUNK * len).zip(ids.chunks_mut(CHUNK)) {
                let answers = &mut self.answers[..ids.len()];
                fib.look_up_packed(names, len, answers);
                for ((name, &answer), out) in names.chunks(len).zip(&*answers).zip(ids) {
                    *out = id(fib, name, answer);
                }
            }
        });
    }

    /// Classifies at most [`CHUNK`] frames that came in on the port with the index `from`.
    pub fn classify(
        &mut self,
        from: usize,
        frames: &mut [BorrowedFrame],
        verdicts: &mut [concise_verdict],
    ) -> Result<()> {
        ensure!(
            from < self.switch.ports.len(),
            "there is no port {from}, because the settings name {}",
            count(self.switch.ports.len(), "port")
        );
        self.classifier.classify(PortId::new(from), frames);
        for (at, (frame, verdict)) in frames.iter().zip(verdicts).enumerate() {
            *verdict = frame.report(self.classifier.verdict(at));
        }
        Ok(())
    }
}

/// The id that a C caller gets for a name with this answer.
#[inline(always)]
fn id(fib: &Fib, name: &[u8], answer: Answer) -> u32 {
    match answer.value() {
        Some(id)
            if fib.action(answer).is_some()
                && fib.multicast_routes.admit_name(&fib.fields, name) =>
        {
            id
        }
        _ if answer == Answer::BUSY => CONCISE_BUSY,
        _ => CONCISE_UNKNOWN,
    }
}
