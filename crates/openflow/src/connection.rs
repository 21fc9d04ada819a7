//! OpenFlow connections. Each one runs a session on a socket, and passes the session's work to the
//! controller.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use controller::SwitchHandle;
use controller::rib::SwitchView;
use futures_util::future::{join_all, try_join_all};
use model::policy::PortConfig;
use model::port::{PortId, PortList, PortName};
use parking_lot::Mutex;
use protocol::net::{self, Addr, HANDSHAKE_TIMEOUT, Listener, STALL_TIMEOUT, Security, Stream};
use protocol::wire::Features;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{broadcast, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::errors::ErrorCode;
use crate::flows::Flows;
use crate::layout::SwitchLayout;
use crate::packet_out::{Outputs, PacketOut};
use crate::ports::{self, Port};
use crate::reply::{self, Removal};
use crate::request::Query;
use crate::roles::Notice;
use crate::session::{Session, Shared, Work, xid};
use crate::timeouts::Timeouts;
use crate::wire::kind;

/// A client that has been silent for this long gets an echo request. If the client stays silent for
/// as long again, it is disconnected.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// The shortest and the longest pause before an SDN controller is dialled again.
const REDIAL: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(2)];

/// The most batches of removed flows, and the most returned frames, that wait for a slow client.
/// Beyond that, the oldest are lost.
const MAX_QUEUED: usize = 1024;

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
    handle: SwitchHandle,
    id: Option<u64>,
    lists_local: bool,
    shared: Arc<Mutex<Shared>>,
    removals: broadcast::Sender<Arc<[Removal]>>,
    /// The frames that packet-outs send back to the clients, each with its input port.
    returned: broadcast::Sender<(Option<PortId>, Arc<[u8]>)>,
    port_configs: watch::Receiver<BTreeMap<PortName, PortConfig>>,
}

impl Datapath {
    /// Serves a switch's OpenFlow clients, for as long as the future is polled.
    pub async fn run(handle: SwitchHandle, settings: Settings) -> Result<()> {
        let Settings { listeners, controllers, id, lists_local } = settings;
        let (configs, port_configs) = watch::channel(BTreeMap::new());
        let followed = handle.follow(move |view| {
            configs.send_replace(view.policy().ports.clone());
            Box::new(move |diff| {
                if let Some(policy) = diff.policy().filter(|new| new.ports != *configs.borrow()) {
                    configs.send_replace(policy.ports.clone());
                }
            })
        });
        // It is no failure if the switch has just been removed, or the controller is stopping.
        let Ok(()) = followed.await else { return Ok(()) };
        let removals = broadcast::Sender::new(MAX_QUEUED);
        let timeouts = Timeouts::new(handle.clone(), removals.clone()).run();
        let shared = Arc::default();
        let returned = broadcast::Sender::new(MAX_QUEUED);
        let datapath =
            Datapath { handle, id, lists_local, shared, removals, returned, port_configs };
        let this = datapath.clone();
        let serve_client = move |stream| {
            let this = this.clone();
            async move {
                if let Err(error) = this.run_session(stream).await {
                    log::warn!("switch {}: an OpenFlow client: {error:#}", this.handle.name());
                }
            }
        };
        let serve =
            |listener: Listener| listener.serve(serve_client.clone(), reply::refuse_extra_client);
        let listening = try_join_all(listeners.into_iter().map(serve));
        let dialling =
            join_all(controllers.iter().map(|(addr, security)| datapath.dial(addr, security)));
        tokio::try_join!(listening, async { Ok(tokio::join!(dialling, timeouts)) }).map(drop)
    }

    async fn dial(&self, addr: &Addr, security: &Security) {
        let mut pause = REDIAL[0];
        let mut logged = String::new();
        while self.handle.events.port_states.clone().wait_for(Option::is_some).await.is_ok() {
            let start = Instant::now();
            let session = async {
                let stream = net::connect(addr, security).await?;
                log::info!("switch {}: connected to OpenFlow at {addr}", self.handle.name());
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
                log::warn!(
                    "switch {}: OpenFlow at {addr}: {error}; trying again",
                    self.handle.name()
                );
                logged = error;
            }
            sleep(pause).await;
            pause = REDIAL[1].min(2 * pause);
        }
    }

    async fn run_session(&self, mut stream: Stream) -> Result<()> {
        let mut port_states = self.handle.events.port_states.clone();
        let connected = async { port_states.wait_for(Option::is_some).await.ok()?.clone() };
        let states =
            timeout(HANDSHAKE_TIMEOUT, connected).await.ok().flatten().context(DISCONNECTED)?;
        let layout =
            SwitchLayout { fields: self.handle.controller.fields().clone(), ports: states.ports };
        let identity =
            (self.handle.name().into(), self.id.unwrap_or_else(|| self.default_id(&layout)));
        let mut flows = Flows { handle: self.handle.clone(), layout: layout.clone(), version: 0 };
        let mut session = Session::new(layout, identity, self.shared.clone());
        let mut frames = self.handle.events.frames.subscribe();
        let mut removals = self.removals.subscribe();
        let mut returned = self.returned.subscribe();
        let mut configs = self.port_configs.clone();
        configs.mark_unchanged();
        let mut known = self.ports().await?.1;
        let mut deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        let mut is_probed = true;
        loop {
            let work = session.advance();
            if let Ok(Some(work)) = work {
                let _permit = match work {
                    Work::Query(_, Query::Flows(_) | Query::Aggregate(_)) => {
                        Some(self.handle.controller.listings().acquire_owned().await?)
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
                        deadline = Instant::now() + IDLE_TIMEOUT;
                        is_probed = false;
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
                frame = returned.recv(), if has_hello => {
                    if let Ok((from, frame)) = frame
                        && session.wants(Notice::PacketIn, reply::BY_ACTION)
                    {
                        reply::returned_frame(&mut session.output, from, &frame);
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
                Ok(()) = configs.changed(), if has_hello => {
                    self.report_ports(&mut session, &mut flows, &mut known).await?;
                }
                () = sleep_until(deadline) => {
                    ensure!(!is_probed, "the peer has fallen silent");
                    session.send_empty(kind::ECHO_REQUEST, 0);
                    deadline = Instant::now() + IDLE_TIMEOUT;
                    is_probed = true;
                }
            }
        }
    }

    async fn ports(&self) -> Result<(PortList, Vec<Port>)> {
        let states = self.handle.events.port_states.borrow().clone().context(DISCONNECTED)?;
        let stats = self.handle.events.stats().await?;
        let ports = ports::describe(&states, &stats, &self.port_configs.borrow());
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
        flows.layout = session.layout.clone();
        *known = now;
        Ok(())
    }

    /// The default datapath id, which stays the same across restarts and changes of ports, and
    /// differs between switches.
    fn default_id(&self, layout: &SwitchLayout) -> u64 {
        let ports: Vec<_> =
            layout.ports.names[..layout.ports.given].iter().map(|port| port.as_str()).collect();
        // The controllers of a cluster are on different hosts, and must agree on the id.
        let host = match self.handle.controller.epoch() {
            Some(_) => self.handle.controller.id().0,
            None => crc32c::crc32c(rustix::system::uname().nodename().to_bytes()).into(),
        };
        (host & 0xffff) << 32
            | u64::from(crc32c::crc32c(
                format!("{} {}", self.handle.name(), ports.join(" ")).as_bytes(),
            ))
    }

    /// Sends the frame of a packet-out. The table that it meets has at least `version`.
    async fn packet_out(
        &self,
        layout: &SwitchLayout,
        PacketOut { from, mut outputs, frame }: PacketOut,
        version: u64,
    ) -> Result<Result<(), ErrorCode>> {
        let SwitchHandle { switch, events, .. } = &self.handle;
        let mut is_sent = true;
        match from {
            _ if !outputs.to_table => {}
            Some(_) if switch.lacks(Features::ROUTER) => {
                let cause = "the forwarder is too old for TABLE; upgrade it";
                return Ok(Err(ErrorCode::ACTION_PORT.because(cause)));
            }
            Some(from) => {
                ensure!(switch.has_applied(version).await, DISCONNECTED);
                is_sent = events.forward(from, frame.clone()).await?;
            }
            None => {
                let layout = layout.clone();
                let copy = frame.clone();
                let look_up = move |routes: SwitchView| Outputs::of_table(&layout, routes, &copy);
                let found = match self.handle.read(look_up).await? {
                    Ok(found) => found,
                    Err(error) => return Ok(Err(error)),
                };
                outputs.ports = outputs.ports | found.ports;
                outputs.to_controller |= found.to_controller;
            }
        }
        if outputs.to_controller {
            // A client that has gone gets no frame.
            let _ = self.returned.send((from, frame.clone().into()));
        }
        if !outputs.ports.is_empty() {
            is_sent &= events.send(outputs.ports, frame).await?;
        }
        Ok(if is_sent { Ok(()) } else { Err(ErrorCode::BAD_PACKET) })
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
                for (at, error) in flows.commit(mods.into()).await? {
                    session.refuse(&messages[at], error);
                }
                return Ok(());
            }
        };
        let xid = xid(&message);
        let layout = session.layout.clone();
        let out = &mut session.output;
        match query {
            Query::Barrier if self.handle.switch.has_applied(flows.version).await => {
                session.send_empty(kind::BARRIER_REPLY, xid)
            }
            Query::Barrier => bail!(DISCONNECTED),
            Query::PacketOut(request) => {
                if let Err(error) = self.packet_out(&layout, request, flows.version).await? {
                    session.refuse(&message, error);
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
                ports.extend(
                    self.lists_local.then(|| ports::local(self.handle.switch.name(), &ports)),
                );
                reply::ports(out, xid, &ports);
            }
            Query::PortStats(ports) => {
                reply::port_stats(out, xid, &self.handle.events.stats().await?, ports)
            }
            Query::TableStats => {
                let count = self.handle.read(|routes| routes.stored_entries()).await?;
                reply::table_stats(out, xid, count);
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
