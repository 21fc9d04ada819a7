//! ARP and neighbour discovery for the far ends of a tunnel.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dataplane::port::Port;
use dpdk::Pool;
use frame::Frame;
use frame::discovery::Message;
use model::address::IpNet;
use pipeline::PortInfo;
use router::discovery;

use super::tunnel::{OWN_MAC, Tunnel};

/// A forwarder asks for a neighbour that has not answered every second.
const QUIET: Duration = Duration::from_millis(1200);
const PATIENCE: Duration = Duration::from_secs(10);
const ASKING_PERIOD: Duration = Duration::from_millis(100);

fn host(tunnel: &Tunnel) -> Result<PortInfo> {
    let mut host = PortInfo { mac: OWN_MAC, ..PortInfo::named("generator".parse()?) };
    host.settings.addressing.addresses.extend(tunnel.source.map(IpNet::from));
    Ok(host)
}

fn send(port: &mut Port, pool: &Pool, frame: &[u8]) -> Result<()> {
    let mut frames = Vec::from_iter(pool.take());
    for mbuf in &mut frames {
        mbuf.fill(frame);
    }
    port.tx[0].transmit(&mut frames)
}

/// Answers `message` on `port`, if it asks for a far end or for the source.
pub fn answer(tunnel: &Tunnel, message: Message, port: &mut Port, pool: &Pool) -> Result<()> {
    let is_own = |target: &_| tunnel.far_ends.contains(target) || tunnel.source == Some(*target);
    let Some((own, mac)) = message.target.filter(is_own).zip(message.mac) else { return Ok(()) };
    send(port, pool, &discovery::answer(&host(tunnel)?, own, message.sender, mac))
}

/// Finds the forwarder's MAC, and lets the forwarder find those of the far ends.
pub fn introduce(tunnel: &mut Tunnel, ports: &mut [Port], pool: &Pool) -> Result<()> {
    let address = tunnel.endpoint.address;
    let start = Instant::now();
    let mut needs_mac = tunnel.source.is_some();
    let mut next_request = start;
    let mut unasked: HashSet<_> = tunnel.far_ends.clone();
    let mut last_news = start;
    let mut frames = Vec::with_capacity(dpdk::BURST);
    while needs_mac || !unasked.is_empty() && last_news.elapsed() < QUIET {
        if needs_mac && Instant::now() >= next_request {
            ensure!(start.elapsed() < PATIENCE, "the forwarder does not answer for {address}");
            next_request += ASKING_PERIOD;
            send(&mut ports[0], pool, &discovery::request(&host(tunnel)?, address, None))?;
        }
        for port in &mut *ports {
            for queue in 0..port.rx.len() {
                port.rx[queue].receive(&mut frames)?;
                for message in frames.drain(..).filter_map(|frame| Message::of(frame.bytes())) {
                    if let Some(mac) = message.mac.filter(|_| message.sender == address) {
                        tunnel.mac = mac;
                        needs_mac = false;
                    }
                    if message.target.is_some_and(|target| unasked.remove(&target)) {
                        last_news = Instant::now();
                    }
                    answer(tunnel, message, port, pool)?;
                }
            }
        }
        std::thread::sleep(Duration::from_micros(100));
    }
    // The forwarder takes the last answers up on another thread.
    std::thread::sleep(ASKING_PERIOD);
    Ok(())
}
