//! One job's three controllers on an etcd of their own, and the faults that befall their leader.

use std::thread;
use std::time::Duration;

use super::etcd::{APIS, Etcd, leader};
use super::relay::Link;
use super::{Daemon, Lab};

pub struct Cluster<'a> {
    pub lab: &'a Lab,
    etcd: Etcd<'a>,
    links: [Link; 3],
    flags: String,
    /// The last is never killed, so that its memory can be watched over many terms.
    pub controllers: [Daemon; 3],
}

impl<'a> Cluster<'a> {
    pub fn start(lab: &'a Lab, flags: &str) -> Self {
        let mut etcd = Etcd::start(lab, 1, "");
        let links = etcd.links();
        let flags = format!("{flags} --etcd-lease 2 --history 1000");
        let controllers = etcd.controllers(&flags);
        leader(lab);
        Cluster { lab, etcd, links, flags, controllers }
    }

    /// Runs `concise COMMAND …` against the leader.
    #[track_caller]
    pub fn run(&self, command: &str, arguments: &str) -> String {
        self.lab.run(&format!("concise {command} {APIS} {arguments}"))
    }

    /// Kills the leader or cuts it off from etcd while `work` runs, and then brings it back.
    pub fn with_a_fault(&mut self, work: impl FnOnce(&Cluster) + Send) {
        let victim = leader(self.lab);
        let is_killed = victim != 2 && fastrand::bool();
        thread::scope(|scope| {
            scope.spawn(|| work(self));
            thread::sleep(Duration::from_millis(fastrand::u64(..200)));
            if is_killed {
                self.controllers[victim].signal(rustix::process::Signal::KILL);
            } else {
                self.links[victim].cut([true; 2]);
                thread::sleep(Duration::from_secs(3));
                self.links[victim].cut([false; 2]);
            }
        });
        if is_killed {
            self.controllers[victim].wait();
            self.controllers[victim] = self.etcd.controller(victim, &self.flags);
        }
        leader(self.lab);
    }
}
