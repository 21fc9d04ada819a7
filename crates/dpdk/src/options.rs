//! Choosing the EAL's options. If the user gives an option, our own options for the same setting
//! are left out.

/// What a run needs from the EAL.
pub struct EalOptions<'a> {
    pub megabytes: usize,
    pub pci: Vec<&'a str>,
    /// A CPU for the EAL's main lcore, which does not poll.
    pub cpu: usize,
    /// The user's own options, which follow `--` on the command line.
    pub given: &'a [String],
}

pub(super) const LCORES: &[&str] = &["-l", "-c", "--lcores"];
pub(super) const LOG: &[&str] = &["--log-level"];
const HUGE: &[&str] = &["--in-memory", "--huge-dir", "--huge-unlink", "--socket-mem", "--numa-mem"];
const SHARED: &[&str] = &["--file-prefix", "--proc-type", "--telemetry"];

impl EalOptions<'_> {
    /// Whether the user gave any of `options`, with or without a value.
    pub(super) fn user_gave(&self, options: &[&str]) -> bool {
        self.given.iter().any(|given| {
            options.iter().any(|option| match given.strip_prefix(option) {
                Some(value) => option.len() == 2 || value.is_empty() || value.starts_with('='),
                None => false,
            })
        })
    }

    /// Whether the run needs hugepages, because the user's options ask for them or because a NIC
    /// needs memory that never moves. `--no-huge` overrides both reasons.
    pub fn needs_hugepages(&self) -> bool {
        !self.user_gave(&["--no-huge"]) && (self.user_gave(HUGE) || !self.pci.is_empty())
    }

    /// Returns the EAL's arguments, and a log message that says which kind of memory they use.
    pub(super) fn arguments(&self, free_huge_megabytes: usize) -> (Vec<String>, String) {
        let mut ours = vec!["concise".to_owned()];
        let mut add = |unless: &[&str], options: &str| {
            if !self.user_gave(unless) {
                ours.extend(options.split(' ').map(String::from));
            }
        };
        add(LCORES, &format!("--lcores 0@{}", self.cpu));
        add(&["--telemetry"], "--no-telemetry");
        let needed = self.megabytes;
        let huge = self.needs_hugepages()
            || !self.user_gave(&["--no-huge"]) && free_huge_megabytes >= needed;
        if self.pci.is_empty() {
            // With hugepages a NIC may be added later, which --no-pci would prevent. Allowing one
            // address that no device has keeps every other from being probed.
            add(
                &["-a", "--allow", "-b", "--block", "--no-pci"],
                if huge { "-a ffff:ff:1f.7" } else { "--no-pci" },
            );
            add(&["-a", "--allow", "-b", "--block", "--iova-mode"], "--iova-mode va");
        }
        for address in &self.pci {
            add(&["-a", "--allow", "-b", "--block", "--no-pci"], &format!("-a {address}"));
        }

        // Neither branch leaves files behind, so instances do not conflict and a crash needs no
        // cleanup. `--in-memory` needs no hugetlbfs mount, but cannot be combined with `--no-huge`.
        let memory = if huge {
            add(
                &[&["--huge-dir", "--huge-unlink", "--legacy-mem"], SHARED].concat(),
                "--in-memory",
            );
            // A vhost peer accepts at most eight memory files.
            add(&["--huge-unlink", "--legacy-mem"], "--single-file-segments");
            "using hugepages".to_owned()
        } else {
            add(&["--no-huge"], "--no-huge");
            add(SHARED, "--no-shconf");
            add(&["-m"], &format!("-m {needed}"));
            match self.user_gave(&["--no-huge"]) {
                true => "using no hugepages, as asked".to_owned(),
                false => {
                    format!("using no hugepages: {needed} MB needed, {free_huge_megabytes} MB free")
                }
            }
        };
        ours.extend_from_slice(self.given);
        (ours, memory)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arguments(given: &str, pci: &[&str], free: usize) -> String {
        let given: Vec<_> = given.split_whitespace().map(String::from).collect();
        EalOptions { megabytes: 64, pci: pci.into(), cpu: 3, given: &given }
            .arguments(free)
            .0
            .join(" ")
    }

    #[test]
    fn hugepages_are_used_when_there_are_enough() {
        assert!(arguments("", &[], 64).contains("--in-memory"));
        assert!(arguments("", &[], 62).ends_with("--no-huge --no-shconf -m 64"));
    }

    #[test]
    fn only_the_devices_named_are_probed() {
        assert!(arguments("", &[], 0).contains("--no-pci"));
        let arguments = arguments("", &["0000:03:00.0"], 0);
        assert!(arguments.contains("-a 0000:03:00.0") && !arguments.contains("--no-pci"));
    }

    #[test]
    fn the_users_options_win() {
        assert!(!arguments("--no-huge", &[], 1024).contains("--in-memory"));
        assert!(!arguments("--in-memory", &[], 0).contains("--no-huge"));
        assert!(!arguments("-m512", &[], 0).contains("-m 64"));
        assert!(!arguments("-l 0-1", &[], 0).contains("--lcores"));
        assert!(!arguments("--file-prefix=x", &[], 0).contains("--no-shconf"));
    }
}
