//! Batched lookups of MACs beside their limit, two random reads; and the time to build.
//!
//! `cargo bench -p othello --bench lookup [-- NAMES...]`

use std::hint::black_box;

use othello::{Answer, Builder};
use support::{mac, seconds, spread};

#[path = "../src/pages.rs"]
mod pages;
mod support;

const BURST: usize = 32;
const ROUNDS: usize = 15;
const LOOKUPS_A_ROUND: usize = 20_000_000;

fn main() {
    let sizes: Vec<usize> = std::env::args().filter_map(|arg| arg.parse().ok()).collect();
    println!("medians of {ROUNDS} rounds, with the least and the greatest");
    for &names in if sizes.is_empty() { &[1_000_000] } else { &sizes[..] } {
        measure(names);
    }
}

fn measure(len: usize) {
    let mut rng = fastrand::Rng::with_seed(1);
    let names: Vec<[u8; 6]> = (0..len as u64).map(mac).collect();
    let build = |seed| Builder::new().seed(seed).build(names.iter().zip((0..4).cycle())).unwrap();
    let builds = (0..ROUNDS as u64).map(|seed| seconds(|| drop(build(seed)))).collect();
    let table = (0..).map(build).find(|table| table.stashed() > 0).unwrap();

    let mut answers = vec![Answer::BUSY; len];
    table.get_batch(&names, &mut answers);
    assert!(answers.iter().zip((0..4).cycle()).all(|(got, value)| got.value() == Some(value)));

    // The limit gets an array of the same size in the same kind of pages.
    let half = table.size() as u32 / 4;
    let mut cells = pages::Pages::<u16>::zeroed(2 * half as usize);
    cells.fill_with(|| rng.u16(..));
    let cells = &*cells;
    let indexes: Vec<_> = (0..len).map(|_| [rng.u32(..half), rng.u32(half..2 * half)]).collect();

    let (mut limits, mut lookups, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let limit = rate(&indexes, 0, |indexes, out| {
            for (&[a, b], out) in indexes.iter().zip(out) {
                *out = cells[a as usize] ^ cells[b as usize];
            }
        });
        let lookup = rate(&names, Answer::BUSY, |names, out| table.get_batch(names, out));
        limits.push(limit);
        lookups.push(lookup);
        ratios.push(lookup / limit);
    }
    let size = table.size() as f64 / len as f64;
    println!("{len} names, {size:.2} bytes each, {} in the stash", table.stashed());
    println!("  build, s               {}", spread(builds));
    println!("  two reads, million/s   {}", spread(limits));
    println!("  lookups, million/s     {}", spread(lookups));
    println!("  lookups / two reads    {}", spread(ratios));
}

/// Millions of inputs a second through `work`, in bursts.
fn rate<I, O: Copy>(inputs: &[I], blank: O, work: impl Fn(&[I], &mut [O])) -> f64 {
    let passes = LOOKUPS_A_ROUND.div_ceil(inputs.len());
    let mut out = [blank; BURST];
    let time = seconds(|| {
        for _ in 0..passes {
            for burst in inputs.chunks(BURST) {
                work(burst, &mut out[..burst.len()]);
                black_box(&mut out);
            }
        }
    });
    (passes * inputs.len()) as f64 / time / 1e6
}
