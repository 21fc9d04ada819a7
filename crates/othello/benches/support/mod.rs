use std::time::Instant;

/// A different MAC for each number.
pub fn mac(number: u64) -> [u8; 6] {
    *number.wrapping_mul(0x9e37_79b9_7f4b).to_be_bytes().last_chunk().unwrap()
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The median, with the least and the greatest.
pub fn spread(mut samples: Vec<f64>) -> String {
    samples.sort_by(f64::total_cmp);
    let [least, median, greatest] = [0, samples.len() / 2, samples.len() - 1].map(|at| samples[at]);
    format!("{median:.3} ({least:.3} to {greatest:.3})")
}
