//! Runs libFuzzer on the target that `CONCISE_FUZZ` names. `scripts/fuzz` builds and starts this
//! program.
#![cfg_attr(fuzz, no_main)]

#[cfg(fuzz)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static TARGET: std::sync::LazyLock<fn(&[u8])> = std::sync::LazyLock::new(|| {
        let wanted = std::env::var("CONCISE_FUZZ").unwrap_or_default();
        let target = concise_fuzz::TARGETS.into_iter().find(|(name, _)| *name == wanted);
        target.expect("CONCISE_FUZZ must name a target").1
    });
    TARGET(input);
});

#[cfg(not(fuzz))]
fn main() -> Result<(), &'static str> {
    Err("this program was built without libFuzzer; run scripts/fuzz instead")
}
