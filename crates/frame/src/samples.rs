//! Frames for the tests of the quick paths.

/// Usual frames, and frames that differ from them in a few bytes or are cut short.
pub fn frames() -> impl Iterator<Item = Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..200_000).map(move |_| {
        let mut frame = vec![2; 12];
        frame.extend([0x81, 0, 0, 10].repeat(rng.usize(..3)));
        if rng.bool() {
            frame.extend([8, 0, 0x45, 0, 0, 46, 0, 0, 0x40, 0, 64, 17]);
        } else {
            frame.extend([0x86, 0xdd, 0x60, 0, 0, 0, 0, 20, 6, 64]);
        }
        frame.resize_with(90, || rng.u8(..));
        for _ in 0..rng.u8(..3) {
            let values =
                [0, 1, 3, 4, 6, 19, 20, 23, 24, 0x20, 44, 0x46, 58, 135, 169, 224, 0xfe, 0xff];
            frame[rng.usize(12..34)] = values[rng.usize(..values.len())];
        }
        frame.truncate(rng.usize(..300));
        frame
    })
}
