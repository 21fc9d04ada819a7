//! The EAL options that we pick. Where the user gave one of a kind, ours of that kind are left out.

/// What a run asks of the EAL.
pub struct EalOptions<'a> {
    pub megabytes: usize,
    pub pci: Vec<&'a str>,
    /// A CPU for the EAL's main lcore, which does not poll.
    pub cpu: usize,
    /// The options after `--`.
    pub given: &'a [String],
}

pub(super) const LCORES: &[&str] = &["-l", "-c", "--lcores"];
pub(super) const LOG: &[&str] = &["--log-level"];
const HUGE: &[&str] = &["--in-memory", "--huge-dir", "--huge-unlink", "--socket-mem", "--numa-mem"];
const SHARED: &[&str] = &["--file-prefix", "--proc-type", "--telemetry"];

impl EalOptions<'_> {
    pub(super) fn gave(&self, options: &[&str]) -> bool {
        self.given.iter().any(|given| {
            options.iter().any(|option| match given.strip_prefix(option) {
                Some(value) => option.len() == 2 || value.is_empty() || value.starts_with('='),
                None => false,
            })
        })
    }

    /// Whether the run cannot do without them: a NIC needs memory that stays where it is.
    pub fn insists_on_hugepages(&self) -> bool {
        !self.gave(&["--no-huge"]) && (self.gave(HUGE) || !self.pci.is_empty())
    }

    /// The EAL's arguments, and a line about the memory they use.
    pub(super) fn arguments(&self, free_huge_megabytes: usize) -> (Vec<String>, String) {
        let mut ours = vec!["concise".to_owned()];
        let mut add = |unless: &[&str], options: &str| {
            if !self.gave(unless) {
                ours.extend(options.split(' ').map(String::from));
            }
        };
        add(LCORES, &format!("--lcores 0@{}", self.cpu));
        add(&["--telemetry"], "--no-telemetry");
        if self.pci.is_empty() {
            add(&["-a", "--allow", "-b", "--block"], "--no-pci");
            add(&["-a", "--allow", "-b", "--block", "--iova-mode"], "--iova-mode va");
        }
        for address in &self.pci {
            add(&["-a", "--allow", "-b", "--block", "--no-pci"], &format!("-a {address}"));
        }

        let needed = self.megabytes;
        let huge = self.insists_on_hugepages()
            || !self.gave(&["--no-huge"]) && free_huge_megabytes >= needed;
        // Neither way leaves files behind, so instances do not meet and a crash leaves nothing.
        // `--in-memory` needs no mount of hugetlbfs, but does not go with `--no-huge`.
        let memory = if huge {
            add(
                &[&["--huge-dir", "--huge-unlink", "--legacy-mem"], SHARED].concat(),
                "--in-memory",
            );
            // A vhost peer takes at most eight files of memory.
            add(&["--huge-unlink", "--legacy-mem"], "--single-file-segments");
            "using hugepages".to_owned()
        } else {
            add(&["--no-huge"], "--no-huge");
            add(SHARED, "--no-shconf");
            add(&["-m"], &format!("-m {needed}"));
            match self.gave(&["--no-huge"]) {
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
