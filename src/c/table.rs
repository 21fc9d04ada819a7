//! A table inside another program: a forwarder's management thread and forwarding decision, without
//! its ports.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use othello::Answer;

use crate::action::{Action, PortName};
use crate::frame::Frame;
use crate::lcore::{Decider, Verdict};
use crate::management::{Management, Plane, Replica, Unsent};
use crate::name::Mac;
use crate::net::{Addr, Listener, Security, Service, Worker};
use crate::stats::{PortStats, Stats};
use crate::stop::Stop;
use crate::table::{Image, MAX_PORTS, PortFacts, PortId, PortSet, Switch, View, check_ports};

/// The names or frames worked on at once.
pub const CHUNK: usize = 256;

/// A table. Any thread may use it.
pub struct Table {
    switch: Arc<Switch>,
    management: Management,
    _thread: Option<Worker>,
}

/// One thread's way to read a table.
pub struct Reader {
    switch: Arc<Switch>,
    decider: Decider,
    answers: [Answer; CHUNK],
    verdicts: [Verdict; CHUNK],
}

pub fn switch(
    ports: Vec<PortName>,
    unknown: Action,
    no_name: Action,
    hairpin: bool,
) -> Result<Switch> {
    ensure!(ports.len() <= MAX_PORTS, "there can be at most {MAX_PORTS} ports");
    for (at, port) in ports.iter().enumerate() {
        ensure!(!ports[..at].contains(port), "two ports are named `{port}`");
    }
    check_ports(&unknown, &ports).context("unknown")?;
    check_ports(&no_name, &ports).context("no_name")?;
    let facts = |(index, name)| PortFacts { name, mac: Mac::made_up(index), mtu: u16::MAX.into() };
    Ok(Switch::new(ports.into_iter().enumerate().map(facts).collect(), unknown, no_name, hairpin))
}

impl Table {
    pub fn new(switch: Switch, image: Image) -> Result<Table> {
        // Whoever names no ports only looks names up.
        let ports: Vec<_> = switch.ports.iter().map(|port| port.name.clone()).collect();
        let mut actions = image.legend.actions.iter().flatten().filter(|_| !ports.is_empty());
        actions.try_for_each(|action| check_ports(action, &ports))?;
        let switch = Arc::new(switch);
        let replica = Replica::new(switch.clone(), None, image);
        let management = Management::new(replica, None, Box::new(switch.clone()), Arc::default());
        Ok(Table { switch, management, _thread: None })
    }

    pub fn listen(self, addr: &Addr, security: &Security) -> Result<Table> {
        let listener = Listener::bind(Service::Control, addr, security)
            .with_context(|| format!("cannot listen at {addr}"))?;
        let thread = self.management.start(Some(listener), Vec::new(), &Stop::unheard())?;
        Ok(Table { _thread: Some(thread), ..self })
    }

    pub fn reader(&self) -> Reader {
        Reader {
            switch: self.switch.clone(),
            decider: Decider::new(self.switch.clone(), self.management.reader()),
            answers: [Answer::UNKNOWN; CHUNK],
            verdicts: [Verdict::Park; CHUNK],
        }
    }

    pub fn stats(&self) -> Stats {
        self.management.stats()
    }
}

/// The frames are the host program's, so there is nothing to count and no way to send one.
impl Plane for Arc<Switch> {
    fn stats(&self) -> Stats {
        let port = |port: &PortFacts| {
            (
                port.name.to_string(),
                PortStats { link_up: true, mac: port.mac.to_string(), ..PortStats::default() },
            )
        };
        Stats { ports: self.ports.iter().map(port).collect(), ..Stats::default() }
    }

    fn send(&self, _to: PortSet, _frame: &[u8]) -> Result<(), Unsent> {
        Err(Unsent::Unfit)
    }
}

impl Reader {
    /// The view in which the last lookup's action ids hold.
    pub fn view(&mut self) -> &View {
        self.decider.reader().held()
    }

    pub fn latest(&mut self) -> &View {
        self.decider.refresh()
    }

    pub fn every_port(&self) -> PortSet {
        self.switch.all()
    }

    /// Looks up `names`, which are `len` bytes each, all in one view. `id` makes an answer's result.
    pub fn look_up(
        &mut self,
        names: &[u8],
        len: usize,
        ids: &mut [u32],
        id: impl Fn(Answer) -> u32,
    ) {
        self.decider.reader().read(|view| {
            for (names, ids) in names.chunks(CHUNK * len).zip(ids.chunks_mut(CHUNK)) {
                let answers = &mut self.answers[..ids.len()];
                if !view.look_up_common(names, len, answers) {
                    view.table.get_batch(
                        &names.chunks(len).collect::<arrayvec::ArrayVec<_, CHUNK>>(),
                        answers,
                    );
                }
                for ((name, &answer), out) in names.chunks(len).zip(&*answers).zip(ids) {
                    let is_known =
                        view.step(answer).is_some() && view.groups.admit_name(&view.fields, name);
                    *out = id(if is_known || answer == Answer::BUSY {
                        answer
                    } else {
                        Answer::UNKNOWN
                    });
                }
            }
        });
    }

    /// For at most [`CHUNK`] frames.
    pub fn decide(&mut self, from: usize, frames: &mut [impl Frame]) -> Result<&[Verdict]> {
        ensure!(
            from < self.switch.ports.len(),
            "there is no port {from} among the {} that the settings name",
            self.switch.ports.len()
        );
        let verdicts = &mut self.verdicts[..frames.len()];
        self.decider.decide(PortId::new(from), frames, verdicts);
        Ok(verdicts)
    }
}
