//! A target for each parser. It takes any bytes, and panics if what is made of them breaks a rule.
//!
//! `scripts/fuzz` runs them under libFuzzer. The test here runs their seeds, among which is every input
//! that ever failed.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod files;
mod frames;
mod tables;

/// What a target does with an input.
pub type Target = fn(&[u8]);

/// Each with its name, which is that of its folder of seeds.
pub const TARGETS: [(&str, Target); 6] = [
    ("frames", frames::run),
    ("routes", files::routes),
    ("import", files::import),
    ("image", tables::image),
    ("protocol", tables::protocol),
    ("openflow", controller::openflow::fuzz::run),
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
