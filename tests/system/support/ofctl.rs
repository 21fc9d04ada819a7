//! A forwarder on memif ports that is driven by `ovs-ofctl`.

use super::{Daemon, Lab, memifs};

pub const OFCTL: &str = "ovs-ofctl -O OpenFlow13";

pub struct Switch {
    pub daemon: Daemon,
    pub lab: Lab,
}

impl Switch {
    pub fn new(flags: &str) -> Switch {
        let lab = Lab::new();
        let daemon = Switch::start(&lab, flags);
        Switch { daemon, lab }
    }

    pub fn start(lab: &Lab, flags: &str) -> Daemon {
        lab.serve(&format!("concise forward --openflow of.sock {} {flags}", memifs("")))
    }

    pub fn line(verb: &str, flow: &str) -> String {
        format!("{OFCTL} {verb} unix:$PWD/of.sock {flow}")
    }

    #[track_caller]
    pub fn ofctl(&self, verb: &str, flow: &str) -> String {
        self.lab.run(&Self::line(verb, flow))
    }

    #[track_caller]
    pub fn flows(&self, filter: &str) -> Vec<String> {
        let mut flows: Vec<_> = self
            .ofctl("--no-stats dump-flows", filter)
            .lines()
            .map(|line| line.trim().into())
            .collect();
        flows.sort();
        flows
    }

    #[track_caller]
    pub fn routes(&self) -> Vec<String> {
        self.lab.run("concise route list").lines().skip(1).map(String::from).collect()
    }

    /// Starts a client that logs every asynchronous message.
    pub fn monitor(&self) -> Daemon {
        let mut monitor = self.lab.start(&format!(
            "env OVS_RUNDIR=$PWD {} --unixctl none -vvconn:dbg",
            Self::line("monitor", "65535")
        ));
        monitor.await_log("OFPT_BARRIER_REPLY");
        monitor
    }
}
