//! A fuzz target for each parser. A target accepts any bytes, and panics if the parser's result
//! breaks an invariant.
//!
//! `scripts/fuzz` runs the targets under libFuzzer. The test in this file runs their seeds, which
//! include every input that has ever failed.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod files;
mod frames;
mod scratch;
mod settings;
mod tables;

/// A function that checks one input, and panics if it finds a bug.
pub type Target = fn(&[u8]);

/// Every target with its name, which is also the name of its folder of seeds.
pub const TARGETS: [(&str, Target); 13] = [
    ("cluster", |input| controller::cluster::fuzz::run(input, openflow::read_attributes)),
    ("frames", frames::run),
    ("router", router::fuzz::run),
    ("tunnel", router::fuzz::tunnel),
    ("routes", files::routes),
    ("import", files::import),
    ("image", tables::image),
    ("protocol", tables::protocol),
    ("openflow", openflow::fuzz::run),
    ("texts", settings::texts),
    ("config", settings::config),
    ("memif", dataplane::port::fuzz::memif),
    ("capture", |input| scratch::with_file(input, dataplane::port::fuzz::capture)),
];

#[test]
fn every_seed_passes_whole_cut_and_damaged() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (name, target) in TARGETS {
        let folder = format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
        let mut seeds: Vec<_> =
            std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
        seeds.sort();
        assert!(!seeds.is_empty());
        for path in seeds {
            println!("{}", path.display());
            let seed = std::fs::read(path).unwrap();
            target(&seed);
            for _ in 0..50 {
                let (mut damaged, at) = (seed.clone(), rng.usize(..seed.len()));
                damaged[at] = rng.u8(..);
                target(&damaged);
                target(&seed[..at]);
            }
        }
    }
}
