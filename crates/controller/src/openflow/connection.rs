//! OpenFlow connections. Each one runs a session on a socket, and passes the session's work to the
//! controller.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::{join_all, try_join_all};
use model::port::PortList;
use parking_lot::Mutex;
use protocol::client::EventChannel;
use protocol::net::{self, Addr, HANDSHAKE_TIMEOUT, Listener, STALL_TIMEOUT, Security, Stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::broadcast;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::errors::ErrorCode;
use super::flows::Flows;
use super::layout::SwitchLayout;
use super::ports::{self, Port};
use super::reply::{self, Removal};
use super::request::Query;
use super::roles::Notice;
use super::session::{Session, Shared, Work, xid};
use super::timeouts::Timeouts;
use super::wire::kind;
use crate::fleet::Switch;
use crate::handle::Controller;

/// A client that has been silent for this long gets an echo request. If the client stays silent for
/// as long again, it is disconnected.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// The shortest and the longest pause before an SDN controller is dialled again.
const REDIAL: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(2)];

/// The most batches of removed flows that wait for a slow client. Beyond that, the oldest are lost.
const MAX_QUEUED_REMOVALS: usize = 1024;

const IO_CHUNK: usize = 64 << 10;
const DISCONNECTED: &str = "the switch has disconnected";

/// The OpenFlow settings of one switch.
pub struct Settings {
    pub listeners: Vec<Listener>,
    pub controllers: Vec<(Addr, Security)>,
    pub id: Option<u64>,
    /// Whether the reserved port LOCAL is among the ports that the switch describes.
    pub lists_local: bool,
}

/// A switch as an OpenFlow datapath. Its clients are served only while the switch is connected.
#[derive(Clone)]
pub struct Datapath {
    controller: Controller,
    switch: Arc<Switch>,
    event_channel: EventChannel,
    id: Option<u64>,
    lists_local: bool,
    shared: Arc<Mutex<Shared>>,
    removals: broadcast::Sender<Arc<[Removal]>>,
}

impl Datapath {
    /// Serves a switch's OpenFlow clients, for as long as the future is polled.
    pub async fn run(
        controller: Controller,
        switch: Arc<Switch>,
        event_channel: EventChannel,
        Settings { listeners, controllers, id, lists_local }: Settings,
    ) -> Result<()> {
        let (shared, removals) = (Arc::default(), broadcast::Sender::new(MAX_QUEUED_REMOVALS));
        let datapath =
            Datapath { controller, switch, event_channel, id, lists_local, shared, removals };
        datapath.serve(listeners, controllers).await
    }

    async fn serve(
        self,
        listeners: Vec<Listener>,
        controllers: Vec<(Addr, Security)>,
    ) -> Result<()> {
        let this = self.clone();
        let serve_client = move |stream| {
            let this = this.clone();
            async move {
                if let Err(error) = this.run_session(stream).await {
                    log::warn!("switch {}: an OpenFlow client: {error:#}", this.name());
                }
            }
        };
        let serve =
            |listener: Listener| listener.serve(serve_client.clone(), reply::refuse_extra_client);
        let listening = try_join_all(listeners.into_iter().map(serve));
        let dialling =
            join_all(controllers.iter().map(|(addr, security)| self.dial(addr, security)));
        let timeouts = Timeouts::run(
            self.controller.clone(),
            self.switch.clone(),
            self.event_channel.clone(),
            self.removals.clone(),
        );
        tokio::try_join!(listening, async { Ok(dialling.await) }, timeouts).map(drop)
    }

    fn name(&self) -> &str {
        self.switch.name().as_str()
    }

    async fn dial(&self, addr: &Addr, security: &Security) {
        let (mut pause, mut logged) = (REDIAL[0], String::new());
        while self.event_channel.port_states.clone().wait_for(Option::is_some).await.is_ok() {
            let start = Instant::now();
            let session = async {
                let stream = net::connect(addr, security).await?;
                log::info!("switch {}: connected to OpenFlow at {addr}", self.name());
                self.run_session(stream).await
            };
            let error = session.await.map_or_else(
                |error| format!("{error:#}"),
                |()| "the peer closed the connection".into(),
            );
            if start.elapsed() > REDIAL[1] {
                pause = REDIAL[0];
            }
            if error != logged {
                log::warn!("switch {}: OpenFlow at {addr}: {error}; trying again", self.name());
                logged = error;
            }
            sleep(pause).await;
            pause = REDIAL[1].min(2 * pause);
        }
    }

    async fn run_session(&self, mut stream: Stream) -> Result<()> {
        let mut port_states = self.event_channel.port_states.clone();
        let connected = async { port_states.wait_for(Option::is_some).await.ok()?.clone() };
        let states =
            timeout(HANDSHAKE_TIMEOUT, connected).await.ok().flatten().context(DISCONNECTED)?;
        let layout = SwitchLayout { fields: self.controller.fields().clone(), ports: states.ports };
        let identity = (self.name().into(), self.id.unwrap_or_else(|| self.default_id(&layout)));
        let (mut session, mut frames) = (
            Session::new(layout, identity, self.shared.clone()),
            self.event_channel.frames.subscribe(),
        );
        let (controller, switch) = (self.controller.clone(), self.switch.clone());
        let mut flows = Flows { controller, switch, layout: session.layout.clone(), version: 0 };
        let (mut removals, mut configs) =
            (self.removals.subscribe(), self.switch.port_configs.subscribe());
        let mut known = self.ports().await?.1;
        let (mut deadline, mut is_probed) = (Instant::now() + HANDSHAKE_TIMEOUT, true);
        loop {
            let work = session.advance();
            if let Ok(Some(work)) = work {
                let _permit = match work {
                    Work::Query(_, Query::Flows(_) | Query::Aggregate(_)) => {
                        Some(self.controller.listings().acquire_owned().await?)
                    }
                    _ => None,
                };
                let is_port_mod = matches!(work, Work::Query(_, Query::PortMod { .. }));
                self.do_work(&mut session, work, &mut flows, &known).await?;
                if is_port_mod {
                    configs.mark_unchanged();
                    self.report_ports(&mut session, &mut flows, &mut known).await?;
                }
                send(&mut stream, &mut session.output).await?;
                continue;
            }
            send(&mut stream, &mut session.output).await?;
            work?;

            session.input.reserve(IO_CHUNK);
            let has_hello = session.has_hello();
            tokio::select! {
                read = stream.read_buf(&mut session.input) => {
                    // A read error counts as a normal close, because ovs-ofctl exits without notice
                    // and may leave frames unread.
                    let Ok(1..) = read else { return Ok(()) };
                    if has_hello || session.input.len() >= 8 {
                        (deadline, is_probed) = (Instant::now() + IDLE_TIMEOUT, false);
                    }
                }
                // A client that falls behind loses packet-ins.
                frame = frames.recv(), if has_hello => {
                    if let Ok(frame) = frame
                        && session.wants(Notice::PacketIn, reply::packet_in_reason(&frame))
                    {
                        reply::packet_in(&mut session.output, &frame);
                    }
                }
                removed = removals.recv(), if has_hello => {
                    for removal in removed.iter().flat_map(|removed| removed.iter()) {
                        if session.wants(Notice::FlowRemoved, removal.reason) {
                            reply::flow_removed(&mut session.output, &session.layout, removal);
                        }
                    }
                }
                _ = port_states.changed(), if has_hello => {
                    self.report_ports(&mut session, &mut flows, &mut known).await?;
                }
                _ = configs.changed(), if has_hello => {
                    self.report_ports(&mut session, &mut flows, &mut known).await?;
                }
                () = sleep_until(deadline) => {
                    ensure!(!is_probed, "the peer has fallen silent");
                    session.send_empty(kind::ECHO_REQUEST, 0);
                    (deadline, is_probed) = (Instant::now() + IDLE_TIMEOUT, true);
                }
            }
        }
    }

    async fn ports(&self) -> Result<(PortList, Vec<Port>)> {
        let states = self.event_channel.port_states.borrow().clone().context(DISCONNECTED)?;
        let stats = self.event_channel.stats().await?;
        let ports = ports::describe(&states, &stats, &self.switch.port_configs.borrow());
        Ok((states.ports, ports))
    }

    /// Tells the client how the ports differ from those that it has `known`.
    async fn report_ports(
        &self,
        session: &mut Session,
        flows: &mut Flows,
        known: &mut Vec<Port>,
    ) -> Result<()> {
        let (list, now) = self.ports().await?;
        for (reason, port) in ports::changes(known, &now) {
            if session.wants(Notice::PortStatus, reason) {
                reply::port_status(&mut session.output, reason, port);
            }
        }
        session.layout.ports = list;
        (flows.layout, *known) = (session.layout.clone(), now);
        Ok(())
    }

    /// The default datapath id, which stays the same across restarts and changes of ports, and
    /// differs between switches.
    fn default_id(&self, layout: &SwitchLayout) -> u64 {
        let ports: Vec<_> =
            layout.ports.names[..layout.ports.given].iter().map(|port| port.as_str()).collect();
        // The controllers of a cluster are on different hosts, and must agree on the id.
        let host = match self.controller.epoch() {
            Some(_) => self.controller.id().0,
            None => crc32c::crc32c(rustix::system::uname().nodename().to_bytes()).into(),
        };
        (host & 0xffff) << 32
            | u64::from(crc32c::crc32c(format!("{} {}", self.name(), ports.join(" ")).as_bytes()))
    }

    /// Does `work`, and appends any reply to the session's output.
    async fn do_work(
        &self,
        session: &mut Session,
        work: Work,
        flows: &mut Flows,
        ports: &[Port],
    ) -> Result<()> {
        let (message, query) = match work {
            Work::Query(message, query) => (message, query),
            Work::FlowMods(mods, messages) => {
                let errors = flows.commit(mods.into()).await?;
                errors.into_iter().for_each(|(at, error)| session.refuse(&messages[at], error));
                return Ok(());
            }
        };
        let xid = xid(&message);
        let (layout, out) = (session.layout.clone(), &mut session.output);
        match query {
            Query::Barrier if self.switch.has_applied(flows.version).await => {
                session.send_empty(kind::BARRIER_REPLY, xid)
            }
            Query::Barrier => bail!(DISCONNECTED),
            Query::PacketOut { to, frame } => {
                if !self.event_channel.send(to, frame).await? {
                    session.refuse(&message, ErrorCode::BAD_PACKET);
                }
            }
            Query::PortMod { port, mac, config, mask } => {
                let name = &layout.ports.names[port.index()];
                let outcome = match ports.iter().any(|port| port.name == *name && port.mac == mac) {
                    true => flows.configure_port(name.clone(), config, mask).await,
                    false => Err(ErrorCode::PORT_MOD_MAC),
                };
                outcome.unwrap_or_else(|error| session.refuse(&message, error));
            }
            Query::Ports => {
                let mut ports = self.ports().await?.1;
                ports.extend(self.lists_local.then(|| ports::local(self.switch.name(), &ports)));
                reply::ports(out, xid, &ports);
            }
            Query::PortStats(ports) => {
                reply::port_stats(out, xid, &self.event_channel.stats().await?, ports)
            }
            Query::TableStats => {
                let count =
                    self.controller.read_switch(self.switch.id, |routes| routes.flow_count());
                reply::table_stats(out, xid, count.await?);
            }
            Query::Aggregate(selector) => {
                reply::aggregate(out, xid, flows.select(selector, |flows| flows.count()).await?);
            }
            Query::Flows(selector) => {
                let mut bytes = std::mem::take(out);
                let dump = flows.select(selector, move |flows| {
                    reply::flows(&mut bytes, xid, &layout, flows);
                    bytes
                });
                *out = dump.await?;
            }
        }
        Ok(())
    }
}

async fn send(stream: &mut Stream, output: &mut Vec<u8>) -> Result<()> {
    for part in std::mem::take(output).chunks(IO_CHUNK) {
        let write = async { stream.write_all(part).await.and(stream.flush().await) };
        timeout(STALL_TIMEOUT, write).await.ok().context("the peer has stopped reading")??;
    }
    Ok(())
}
