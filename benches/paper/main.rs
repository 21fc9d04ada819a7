//! Prints as JSON the paper's measurements that `concise bench` does not make. `scripts/bench
//! paper` runs this program, with huge pages for every table. The part `layouts` runs only if it is
//! named.

mod baselines;
#[path = "../../src/bench/compare.rs"]
mod compare;
mod control;
mod layouts;
mod lookups;

use serde_json::{Map, Value};

fn main() {
    let parts: [(_, fn() -> Value); 9] = [
        ("baselines", baselines::measure),
        ("name lengths", lookups::by_length),
        ("cell bits", lookups::by_width),
        ("threads", lookups::by_threads),
        ("under updates", lookups::under_updates),
        ("memory", control::memory),
        ("construction", control::construction),
        ("updates", control::updates),
        ("layouts", layouts::measure),
    ];
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let chosen = parts.into_iter().filter(|(name, _)| {
        wanted.is_empty() && *name != "layouts" || wanted.iter().any(|wanted| wanted == name)
    });
    let measure = |(name, measure): (&str, fn() -> Value)| {
        eprintln!("measuring {name}");
        (name.into(), measure())
    };
    println!("{:#}", Value::from(chosen.map(measure).collect::<Map<_, _>>()));
}
