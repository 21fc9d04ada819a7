//! The real poll loop between ports in memory: with the table, and with `rte_hash` in its place.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use anyhow::{Result, ensure};
use othello::swap::Publisher;
use othello::{Answer, Builder, Table};

use super::race::{self, Results};
use crate::action::Action;
use crate::dpdk::peers::Cuckoo;
use crate::dpdk::{BURST, Eal, Mbuf, Pool};
use crate::lcore::{Counters, Idle, Lcore};
use crate::name::Mac;
use crate::port::{AlwaysUp, Discard, Port, Receive};
use crate::table::{Legend, PortFacts, Switch, View};

const FRAMES_A_TURN: usize = 4 << 20;

/// The values of the names are spread over this many ports, after the one that frames come in on.
const OUTPUTS: usize = 4;

/// Makes a frame for each name in turn, as a NIC would leave it: in the cache.
struct Source {
    pool: Arc<Pool>,
    names: Arc<Vec<[u8; 6]>>,
    next: usize,
    left: usize,
}

impl Receive for Source {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let ((bursts, _), before) = (self.names.as_chunks::<BURST>(), frames.len());
        if self.left > 0 && self.pool.allocate(frames, BURST) {
            (self.next, self.left) = ((self.next + 1) % bursts.len(), self.left - BURST);
            for (frame, name) in frames[before..].iter_mut().zip(&bursts[self.next]) {
                frame.resize(60)[..6].copy_from_slice(name);
            }
        }
        Ok(())
    }

    fn has_ended(&self) -> bool {
        self.left == 0
    }
}

pub fn race(
    eal: &Arc<Eal>,
    table: Table,
    cuckoo: Arc<Cuckoo>,
    names: Vec<[u8; 6]>,
) -> Result<Results> {
    let facts = |index| {
        Ok(PortFacts { name: format!("p{index}").parse()?, mac: Mac::default(), mtu: 1500 })
    };
    let switch = Arc::new(Switch::new(
        (0..=OUTPUTS).map(facts).collect::<Result<_>>()?,
        Action::Drop,
        Action::Drop,
        false,
    ));
    let actions = (0..256)
        .map(|value| Some(Action::port(switch.ports[1 + value % OUTPUTS].name.clone())))
        .collect();
    let view = Publisher::new(View::new(
        &Legend { actions, ..Legend::default() },
        Arc::new(table),
        &switch,
    ));
    let (pool, names) = (Pool::new(eal, "frames", 4096, 2048, false)?, Arc::new(names));

    // Only a table can make answers, so one makes them for `rte_hash` to choose from.
    let (values, mut answers): (Vec<_>, _) =
        ((0..=u8::MAX).map(|value| [value]).collect(), [Answer::UNKNOWN; 256]);
    Builder::new().build(values.iter().zip(0..))?.get_batch(&values, &mut answers);

    let mut sent = Vec::new();
    let mut turn = |with_cuckoo: bool, first: usize| {
        let port = |_| Port {
            mac: Mac::default(),
            mtu: 1500,
            rx: Vec::new(),
            tx: vec![Box::new(Discard)],
            link: Arc::new(AlwaysUp),
        };
        let mut ports: Vec<_> = (0..=OUTPUTS).map(port).collect();
        ports[0].rx.push(Box::new(Source {
            pool: pool.clone(),
            names: names.clone(),
            next: first,
            left: FRAMES_A_TURN,
        }));
        let counters = [Arc::<Counters>::default()];
        let mut lcore =
            Lcore::share(ports, &counters, &switch, &view.reader(), &Arc::default()).remove(0);
        if with_cuckoo {
            let (cuckoo, mut values) = (cuckoo.clone(), [0; BURST]);
            lcore.look_macs_up_with(Box::new(move |names, out| {
                let bursts = names.chunks(64).zip(values.chunks_mut(64));
                bursts.for_each(|(names, values)| cuckoo.look_up(names, values));
                out.iter_mut().zip(&values).for_each(|(out, &value)| *out = answers[value % 256]);
            }));
        }
        let start = Instant::now();
        lcore
            .run(&AtomicBool::new(false), true, Idle::new(false))
            .expect("ports in memory do not fail");
        let rate = FRAMES_A_TURN as f64 / start.elapsed().as_secs_f64() / 1e6;
        sent.push(Vec::from_iter(counters[0].ports.iter().map(|port| port.tx_packets.get())));
        rate
    };
    let mut turns = 0;
    let results = race::rounds(&["othello", "rte_hash"], |at| {
        turns += 1;
        turn(at == 1, (turns - 1) / 2 * FRAMES_A_TURN / BURST)
    });
    let agree = |pair: &[Vec<u64>]| {
        pair[0] == pair[1] && pair[0].iter().sum::<u64>() == FRAMES_A_TURN as u64
    };
    ensure!(
        sent.chunks(2).all(agree),
        "the two loops did not send the same frames to the same ports"
    );
    Ok(results)
}
