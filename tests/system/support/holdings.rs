//! The rounds of a soak test, and the memory and descriptors that processes hold after each.

use std::path::{Path, PathBuf};
use std::time::Instant;

use super::Daemon;

pub struct Holdings {
    name: &'static str,
    process: PathBuf,
    /// After each round, the anonymous memory in kB and the number of descriptors.
    samples: Vec<[usize; 2]>,
    /// How far each of the two may grow.
    slack: [usize; 2],
}

pub fn soak_seconds() -> u64 {
    std::env::var("CONCISE_SOAK_SECONDS").map_or(20, |seconds| seconds.parse().unwrap())
}

/// Runs at least eight rounds, and goes on until the time is up. Returns the number of rounds.
pub fn soak(watched: &mut [Holdings], mut round: impl FnMut(u64)) -> usize {
    let (start, mut rounds) = (Instant::now(), 0);
    while rounds < 8 || start.elapsed().as_secs() < soak_seconds() {
        round(rounds as u64);
        watched.iter_mut().for_each(Holdings::sample);
        rounds += 1;
    }
    rounds
}

impl Holdings {
    pub fn of(name: &'static str, daemon: &Daemon) -> Holdings {
        Holdings {
            name,
            process: Path::new("/proc").join(daemon.id().to_string()),
            samples: Vec::new(),
            slack: [4096, 2],
        }
    }

    /// For a process with a table of a fixed size in kB, whose pages are mapped as they are written.
    pub fn with_table(self, size: usize) -> Holdings {
        Holdings { slack: [self.slack[0] + size, self.slack[1]], ..self }
    }

    /// For a controller of a cluster, which has more connections while it leads.
    pub fn in_cluster(self) -> Holdings {
        Holdings { slack: [self.slack[0], 20], ..self }
    }

    fn sample(&mut self) {
        let status = std::fs::read_to_string(self.process.join("status")).unwrap();
        let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        let memory = memory.trim_end_matches("kB").trim().parse().unwrap();
        self.samples.push([memory, self.process.join("fd").read_dir().unwrap().count()]);
    }

    /// The first quarter of the rounds is ignored, because caches are still filling. The minimum
    /// over several rounds shows what a process never gives back.
    pub fn assert_flat(&self) {
        let (rounds, quarter) = (self.samples.len(), self.samples.len() / 4);
        let least = |samples: &[[usize; 2]]| {
            [0, 1].map(|kind| samples.iter().map(|sample| sample[kind]).min().unwrap())
        };
        let [early, early_files] = least(&self.samples[quarter..2 * quarter]);
        let [late, late_files] = least(&self.samples[rounds - quarter..]);
        println!(
            "{}: {early} kB and {early_files} descriptors, then {late} kB and {late_files}",
            self.name
        );
        assert!(late <= early + self.slack[0] && late_files <= early_files + self.slack[1]);
    }
}
