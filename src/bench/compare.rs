//! The comparison of lookup rates. The candidates take turns in every round, so that each ratio
//! compares two rates measured at nearly the same moment on a noisy machine.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use model::layout::{Layout, TableRef};
use othello::parts::Pages;
use othello::{Answer, Builder, Prefetch, Table};
use serde::Serialize;

pub const ROUNDS: usize = 11;

/// Each turn starts with this long a warm-up, because the other candidates have used the caches.
const WARM_UP: Duration = Duration::from_millis(30);
const TURN: Duration = Duration::from_millis(60);

/// The number of queries between two readings of the clock.
const BLOCK: usize = 4096;

/// The most queries by which the limit prefetches ahead.
const MOST_AHEAD: usize = 128;

/// The sequence of queries has at least this length, and at least one query for each name.
const LEAST_QUERIES: usize = 1 << 20;

#[derive(Clone, Copy, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub greatest: f64,
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Spread {
        let mut samples = Vec::from_iter(samples);
        samples.sort_by(f64::total_cmp);
        let at = |index: usize| (samples[index] * 1000.0).round() / 1000.0;
        Spread { median: at(samples.len() / 2), least: at(0), greatest: at(samples.len() - 1) }
    }
}

/// Maps `number` to a value whose bits look random. Different numbers give different values, even
/// in the low 32 or 48 bits alone.
pub fn scatter(number: usize) -> u64 {
    (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Returns a different unicast MAC for each number.
pub fn mac(number: usize) -> [u8; 6] {
    let [a, b, c, d, e, ..] = scatter(number).to_le_bytes();
    [2, e, d, c, b, a]
}

/// Names that map to 256 different values, as in the paper, and an order in which to look them up.
pub struct Workload<N> {
    pub names: Vec<N>,
    order: Vec<u32>,
    pub queries: Vec<N>,
}

impl<N: Clone + AsRef<[u8]>> Workload<N> {
    /// Makes `len` names. The queries cover every name in a random order, which gains the least
    /// from a cache. With `skewed`, the n-th name is queried about 1/n times as often as the first.
    pub fn new(len: usize, name: impl Fn(usize) -> N, skewed: bool) -> Self {
        let (names, mut rng): (Vec<_>, _) =
            ((0..len).map(name).collect(), fastrand::Rng::with_seed(1));
        let pick =
            |at| if skewed { (len as f64).powf(rng.f64()) as usize - 1 } else { at % len } as u32;
        let mut order: Vec<_> = (0..len.max(LEAST_QUERIES)).map(pick).collect();
        rng.shuffle(&mut order);
        Workload {
            queries: order.iter().map(|&at| names[at as usize].clone()).collect(),
            names,
            order,
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (&N, u8)> + Clone {
        self.names.iter().zip((0..=u8::MAX).cycle())
    }

    /// Builds a table whose stash is not empty. `mask` cuts the values to the width of its cells.
    pub fn table(&self, builder: Builder, mask: u32) -> Table {
        let entries = self.entries().map(|(name, value)| (name, u32::from(value) & mask));
        let mut tables =
            (0..).map(|seed| builder.seed(seed).build(entries.clone()).expect("the names differ"));
        tables.find(|table| table.stashed() > 0).expect("half of all seeds leave a cycle")
    }

    pub fn compact(&self) -> model::layout::Table {
        let entries = self.entries().map(|(name, value)| (name, value.into()));
        model::layout::Table::build(Layout::Compact, Builder::new(), entries)
            .expect("the names differ")
    }

    /// Makes a candidate that looks up bursts of `B` names, and checks its answers to the first
    /// `checked` queries. `bytes` is the size of the candidate's table.
    pub fn candidate<'a, const B: usize, A: Copy + Send + 'a>(
        &'a self,
        (bytes, checked): (usize, usize),
        blank: A,
        mut look_up: impl FnMut(&[N], &mut [A]) + Send + 'a,
        is_right: impl Fn(A, u8) -> bool,
    ) -> Candidate<'a>
    where
        N: Sync,
    {
        let (checked, mut answers, mut wrong) = (checked.min(self.queries.len()), [blank; B], 0);
        for (queries, order) in self.queries[..checked].chunks(B).zip(self.order.chunks(B)) {
            look_up(queries, &mut answers[..queries.len()]);
            wrong += order
                .iter()
                .zip(&answers[..queries.len()])
                .filter(|&(&at, &answer)| !is_right(answer, at as u8))
                .count();
        }
        Candidate {
            bytes,
            wrong: wrong as f64 / checked as f64,
            variants: vec![blocks(&self.queries[..], answers, look_up)],
        }
    }

    pub fn othello<'a>(&'a self, table: &'a Table, mask: u32) -> Candidate<'a>
    where
        N: Sync,
    {
        self.ours(TableRef::Othello(table), mask)
    }

    pub fn ours<'a>(&'a self, table: TableRef<'a>, mask: u32) -> Candidate<'a>
    where
        N: Sync,
    {
        let is_right = |answer: Answer, value| answer.value() == Some(u32::from(value) & mask);
        self.candidate::<256, _>(
            (table.size(), usize::MAX),
            Answer::BUSY,
            move |names, answers| table.get_batch(names, answers),
            is_right,
        )
    }

    /// Makes the candidate that marks the upper limit of the rate. It only does two random reads,
    /// at precomputed indexes, in an array like that of `table`. Its rate in each turn is the best
    /// of several ways to prefetch.
    pub fn limit(&self, table: &Table) -> Candidate<'static> {
        let half = table.size() as u64 / 4;
        let mut cells = Pages::zeroed(2 * half as usize);
        for (at, cell) in cells.iter_mut().enumerate() {
            *cell = scatter(at) as u16;
        }
        let indexes = |&at: &u32| {
            let mut rng = fastrand::Rng::with_seed(scatter(at as usize));
            [rng.u64(..half) as u32, rng.u64(half..2 * half) as u32]
        };
        let cells = Arc::new(cells);
        let indexes: Arc<[_]> = self.order.iter().map(indexes).collect();
        let variant = |reads: fn(&[u16], &[[u32; 2]])| {
            let cells = cells.clone();
            let indexes = indexes.clone();
            let mut next = 0;
            Box::new(move || {
                next = (next + BLOCK) % ((indexes.len() - MOST_AHEAD) / BLOCK * BLOCK);
                reads(&cells, &indexes[next..]);
            }) as Block
        };
        let variants = vec![
            variant(|cells, indexes| two_reads::<1, 0>(Prefetch::None, cells, indexes)),
            variant(|cells, indexes| two_reads::<1, 32>(Prefetch::L1, cells, indexes)),
            variant(|cells, indexes| two_reads::<1, MOST_AHEAD>(Prefetch::L2, cells, indexes)),
            variant(|cells, indexes| two_reads::<32, 64>(Prefetch::L2, cells, indexes)),
        ];
        Candidate { bytes: table.size(), wrong: 0.0, variants }
    }
}

/// Reads two cells for each of the first [`BLOCK`] of `indexes`. It does `RUN` queries at a time,
/// after it has prefetched the cells of as many that are `AHEAD` queries later.
#[inline(always)]
fn two_reads<const RUN: usize, const AHEAD: usize>(
    prefetch: Prefetch,
    cells: &[u16],
    indexes: &[[u32; 2]],
) {
    let mut answers = [0; 256];
    let bursts = |start: usize| indexes[start..][..BLOCK].as_chunks::<256>().0;
    for (burst, ahead) in bursts(0).iter().zip(bursts(AHEAD)) {
        let runs = burst.as_chunks::<RUN>().0.iter().zip(ahead.as_chunks::<RUN>().0);
        for ((run, ahead), answers) in runs.zip(answers.as_chunks_mut::<RUN>().0) {
            for &cell in ahead.as_flattened() {
                prefetch.fetch(cells.as_ptr().wrapping_add(cell as usize));
            }
            for (&[a, b], answer) in run.iter().zip(answers) {
                *answer = cells[a as usize] ^ cells[b as usize];
            }
        }
        black_box(&mut answers);
    }
}

/// A function that answers the next [`BLOCK`] queries.
type Block<'a> = Box<dyn FnMut() + Send + 'a>;

fn blocks<'a, const B: usize, Q, A: Send + 'a>(
    queries: impl AsRef<[Q]> + Send + 'a,
    mut answers: [A; B],
    mut look_up: impl FnMut(&[Q], &mut [A]) + Send + 'a,
) -> Block<'a> {
    let mut next = 0;
    Box::new(move || {
        let (blocks, _) = queries.as_ref().as_chunks::<BLOCK>();
        next = (next + 1) % blocks.len();
        for burst in blocks[next].as_chunks::<B>().0 {
            look_up(burst, &mut answers);
            black_box(&mut answers);
        }
    })
}

pub struct Candidate<'a> {
    bytes: usize,
    wrong: f64,
    /// The ways in which the candidate can be called. The fastest in a turn counts.
    variants: Vec<Block<'a>>,
}

impl Candidate<'_> {
    /// Runs one turn, and returns the rate in millions of lookups a second.
    pub fn turn(&mut self) -> f64 {
        let run = |block: &mut Block, time| {
            let (start, mut blocks) = (Instant::now(), 0);
            while start.elapsed() < time {
                block();
                blocks += 1;
            }
            (blocks * BLOCK) as f64 / start.elapsed().as_secs_f64() / 1e6
        };
        let rate = |block| {
            let block: &mut Block = block;
            run(block, WARM_UP);
            run(block, TURN)
        };
        self.variants.iter_mut().map(rate).fold(0.0, f64::max)
    }

    /// Adds another way to call the same table.
    pub fn or(mut self, other: Self) -> Self {
        self.variants.extend(other.variants);
        Candidate { wrong: self.wrong.max(other.wrong), ..self }
    }
}

#[derive(Serialize)]
pub struct Measurement {
    /// The rate in millions of lookups, or of frames, a second.
    pub rate: Spread,
    /// The first candidate's rate divided by this candidate's rate.
    pub ratio: Spread,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes: Option<usize>,
    /// The share of this candidate's answers that were wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wrong: Option<f64>,
}

pub type Results = IndexMap<String, Measurement>;

/// Measures the candidates called `names`. Every round calls `turn` with the index of each
/// candidate, and `turn` returns that candidate's rate.
pub fn rounds(names: &[&str], mut turn: impl FnMut(usize) -> f64) -> Results {
    let rounds: Vec<Vec<_>> =
        (0..ROUNDS).map(|_| (0..names.len()).map(&mut turn).collect()).collect();
    let measurement = |at: usize| Measurement {
        rate: rounds.iter().map(|round| round[at]).collect(),
        ratio: rounds.iter().map(|round| round[0] / round[at]).collect(),
        bytes: None,
        wrong: None,
    };
    names.iter().enumerate().map(|(at, &name)| (name.into(), measurement(at))).collect()
}

pub fn compare(candidates: Vec<(&str, Candidate)>) -> Results {
    let (names, mut candidates): (Vec<_>, Vec<_>) = candidates.into_iter().unzip();
    let mut results = rounds(&names, |at| candidates[at].turn());
    for (measurement, candidate) in results.values_mut().zip(candidates) {
        (measurement.bytes, measurement.wrong) = (Some(candidate.bytes), Some(candidate.wrong));
    }
    results
}
