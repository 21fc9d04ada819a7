//! Measures the real poll loop between ports in memory, with our tables and with `rte_hash`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use anyhow::{Result, ensure};
use dataplane::lcore::{Context, Lcore, TxShare};
use dataplane::port::{Discard, Receive};
use dpdk::peers::Cuckoo;
use dpdk::{BURST, Eal, Mbuf, Pool};
use model::action::Action;
use model::layout::{Table, Writer};
use model::port::PortId;
use model::table::TableSchema;
use othello::swap::Publisher;
use othello::{Answer, Builder};
use pipeline::{Fib, FibWriter, Flags, MacLookup, OwnTable, PortInfo, Sizes, Switch};

use super::compare::{Results, rounds};

const FRAMES_A_TURN: usize = 4 << 20;

/// The number of output ports that the names are spread over. They follow the input port, port 0.
const OUTPUTS: usize = 4;

/// A receive queue that makes a frame for each name in turn. Each frame is in the CPU's cache,
/// where a NIC would leave it.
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

/// A lookup that uses `rte_hash` instead of the Othello table.
#[derive(Clone)]
struct RteHash {
    cuckoo: Arc<Cuckoo>,
    values: [usize; BURST],
    /// The answer that stands for each value.
    answers: [Answer; 256],
}

impl MacLookup for RteHash {
    fn look_up(&mut self, _: &Fib, macs: &[[u8; 6]], answers: &mut [Answer]) {
        self.cuckoo.look_up(macs, &mut self.values);
        for (answer, value) in answers.iter_mut().zip(&self.values) {
            *answer = self.answers[value % 256];
        }
    }
}

/// Runs the only lcore until its source ends, and returns millions of frames a second.
fn run<L: MacLookup>(mut lcore: Lcore<L>, source: Source, context: &Context) -> f64 {
    lcore.attach_input(PortId::new(0), Box::new(source));
    for port in 0..=OUTPUTS {
        lcore.attach_output(
            PortId::new(port),
            TxShare::of(vec![Box::new(Discard)], Sizes::Ordinary, context).remove(0),
        );
    }
    let start = Instant::now();
    let outcome = lcore.run(&AtomicBool::new(false), true, false);
    outcome.expect("ports in memory do not fail");
    FRAMES_A_TURN as f64 / start.elapsed().as_secs_f64() / 1e6
}

pub fn compare(
    eal: &Arc<Eal>,
    tables: Vec<Table>,
    cuckoo: Arc<Cuckoo>,
    names: Vec<[u8; 6]>,
) -> Result<Results> {
    let port_info = |index| format!("p{index}").parse().map(PortInfo::named);
    let ports = (0..=OUTPUTS).map(port_info).collect::<Result<_>>()?;
    let switch = Arc::new(Switch::new(ports, Flags::default()));
    let actions = (0..256)
        .map(|value| Some(Action::port(switch.ports[1 + value % OUTPUTS].name.clone())))
        .collect();
    let schema = TableSchema { actions, ..TableSchema::default() };
    let candidates: Vec<_> =
        tables.iter().map(|table| table.layout().name()).chain(["rte_hash"]).collect();
    let writer = FibWriter::new(&schema, switch);
    let fib = |table| Publisher::new(writer.fib(&schema, Writer::new(table).share()));
    let fibs: Vec<_> = tables.into_iter().map(fib).collect();
    let (pool, names) = (Pool::new(eal, "frames", 4096, 2048, false)?, Arc::new(names));

    // Only an Othello table can make an `Answer`, so a small table makes one for each value that
    // `rte_hash` can return.
    let (values, mut answers): (Vec<_>, _) =
        ((0..=u8::MAX).map(|value| [value]).collect(), [Answer::UNKNOWN; 256]);
    Builder::new().build(values.iter().zip(0..))?.get_batch(&values, &mut answers);

    let rte_hash = RteHash { cuckoo, values: [0; BURST], answers };

    let mut sent = Vec::new();
    let mut turn = |candidate: usize, first: usize| {
        let source =
            Source { pool: pool.clone(), names: names.clone(), next: first, left: FRAMES_A_TURN };
        let context = Arc::new(Context::new(1, None).expect("an eventfd can be made"));
        let rate = match fibs.get(candidate) {
            None => {
                run(Lcore::new(0, &context, fibs[0].reader(), rte_hash.clone()), source, &context)
            }
            Some(fib) => run(Lcore::new(0, &context, fib.reader(), OwnTable), source, &context),
        };
        sent.push(Vec::from_iter(
            context.counters[0].ports.iter().map(|port| port.tx_packets.get()),
        ));
        rate
    };
    let mut turns = 0;
    let results = rounds(&candidates, |at| {
        turns += 1;
        turn(at, (turns - 1) / candidates.len() * FRAMES_A_TURN / BURST)
    });
    let agree = |round: &[Vec<u64>]| {
        round.iter().all(|sent| *sent == round[0])
            && round[0].iter().sum::<u64>() == FRAMES_A_TURN as u64
    };
    ensure!(
        sent.chunks(candidates.len()).all(agree),
        "the loops did not send the same frames to the same ports"
    );
    Ok(results)
}
