//! A real etcd on loopback, and the controllers of a cluster on it.

use super::relay::Link;
use super::{Daemon, Lab, eventually};

/// The `--api` flags for the controllers that [`Etcd::controller`] starts.
pub const APIS: &str = "--api c0.sock --api c1.sock --api c2.sock";

pub struct Etcd<'a> {
    lab: &'a Lab,
    /// A network in 127.0.0.0/8 that is this etcd's own, so that its members can have fixed ports.
    network: String,
    scheme: &'static str,
    flags: String,
    pub members: Vec<Daemon>,
    /// The URLs for each controller that does not reach the members directly.
    relayed: Vec<String>,
}

impl<'a> Etcd<'a> {
    /// Starts the members. Their clients use TLS if `flags` give a certificate.
    pub fn start(lab: &'a Lab, members: usize, flags: &str) -> Etcd<'a> {
        let network = format!("127.{}.{}", fastrand::u8(1..), fastrand::u8(..));
        let peers = Vec::from_iter(
            (0..members).map(|at| format!("m{at}=http://{network}.{}:12380", at + 1)),
        );
        let scheme = if flags.contains("--cert-file") { "https" } else { "http" };
        let flags = format!("--initial-cluster {} {flags}", peers.join(","));
        let mut etcd =
            Etcd { lab, network, scheme, flags, members: Vec::new(), relayed: Vec::new() };
        etcd.members = (0..members).map(|at| etcd.member(at)).collect();
        etcd.members
            .iter_mut()
            .for_each(|member| member.await_log("ready to serve client requests"));
        etcd
    }

    pub fn member(&self, at: usize) -> Daemon {
        let (client, peer) = (self.url(at), format!("http://{}:12380", self.host(at)));
        self.lab.start(&format!(
            "etcd --name m{at} --listen-client-urls {client} --advertise-client-urls {client} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} {}",
            self.flags
        ))
    }

    pub fn host(&self, at: usize) -> String {
        format!("{}.{}", self.network, at + 1)
    }

    fn url(&self, at: usize) -> String {
        format!("{}://{}:12379", self.scheme, self.host(at))
    }

    pub fn urls(&self) -> String {
        Vec::from_iter((0..self.members.len()).map(|at| self.url(at))).join(",")
    }

    #[track_caller]
    pub fn ctl(&self, arguments: &str) -> String {
        self.lab.run(&format!("etcdctl --endpoints {} {arguments}", self.urls()))
    }

    /// Puts a link between each controller that is started later and the members.
    pub fn links(&mut self) -> [Link; 3] {
        let links = [(); 3].map(|()| Link::default());
        let urls = |link: &Link| {
            Vec::from_iter(self.urls().split(',').map(|url| link.relay(url, f64::INFINITY)))
                .join(",")
        };
        self.relayed = links.iter().map(urls).collect();
        links
    }

    /// Starts a controller that writes a checkpoint after every few commits.
    pub fn controller(&self, at: usize, flags: &str) -> Daemon {
        let urls = self.relayed.get(at).cloned().unwrap_or_else(|| self.urls());
        let flags = flags.replace("{at}", &at.to_string());
        self.lab.start(&format!("env CONCISE_PANIC=checkpoints concise controller --etcd {urls} --api c{at}.sock {flags}"))
    }

    /// Starts three controllers, of which the first leads.
    pub fn controllers(&self, flags: &str) -> [Daemon; 3] {
        [0, 1, 2].map(|at| {
            let mut controller = self.controller(at, flags);
            controller.await_log(if at == 0 { "leading the cluster" } else { "the leader is" });
            controller
        })
    }
}

/// Waits until a controller leads and all its switches keep up, and returns its number.
pub fn leader(lab: &Lab) -> usize {
    lab.write("nothing.csv", "");
    eventually("a leader has all its switches", || {
        lab.start(&format!("concise route {APIS} load nothing.csv"))
            .output()
            .is_ok_and(|said| !said.contains("pending"))
    });
    let status = lab.run_json(&format!("concise status --json {APIS}"));
    let leader = status["cluster"]["leader"].as_str().unwrap();
    (0..3).find(|at| leader.contains(&format!("/c{at}.sock"))).unwrap()
}
