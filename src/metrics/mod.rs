//! `--metrics`: serves a forwarder's and a controller's counters to Prometheus. Each scrape reads
//! the current values.

mod balancer;
mod page;

use std::sync::{Arc, OnceLock};

use agent::Management;
use anyhow::Result;
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use controller::api::serve_http;
use controller::status::{Status, SwitchReport};
use controller::{Controller, Role};
use daemon::shutdown::Shutdown;
use prometheus::TEXT_FORMAT;
use protocol::net::{Listener, Security, Worker};
use protocol::stats::{PortStats, Stats, TableStats};

use page::Page;

const FALSE_MATCH_HELP: &str = "Chance that an unknown name passes for a known one";

/// `role` is set once this process has a controller, if it ever has one.
pub fn start(
    listener: Listener,
    forwarder: Option<Management>,
    role: Arc<OnceLock<Role>>,
    security: Security,
    shutdown: &Shutdown,
) -> Result<Worker> {
    let scrape = async move || {
        let page = Page::default();
        let filled = async {
            forwarder.iter().try_for_each(|forwarder| page.forwarder(&forwarder.stats()))?;
            if let Some(cluster) = role.get().and_then(Role::cluster) {
                page.single(
                    ("cluster_compaction_failed", "Whether etcd refused the last compaction"),
                    role.get().is_some_and(Role::fails_to_compact).into(),
                )?;
                page.single(
                    ("cluster_leads", "Whether this controller leads"),
                    cluster.leads.into(),
                )?;
                page.single(
                    ("cluster_etcd_usable", "Whether this controller can use etcd"),
                    cluster.error.is_none().into(),
                )?;
            }
            if let Some(controller) = role.get().and_then(Role::leading) {
                page.controller(&controller, &controller.status().await?)?;
                balancer::of_controller(&page, &controller).await?;
            }
            let expiries =
                security.expiries().into_iter().map(|(file, time)| ([file], time as f64));
            page.add(
                ("certificate_expiry_timestamp_seconds", "When a certificate expires"),
                ["file"],
                expiries,
            )?;
            page.to_text()
        };
        match filled.await {
            Ok(text) => Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text)),
            Err(error) => Err((StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}\n"))),
        }
    };
    let not_found = async || (StatusCode::NOT_FOUND, "there is no such path; try /metrics\n");
    let router = Router::new().route("/metrics", axum::routing::get(scrape)).fallback(not_found);
    Worker::spawn("metrics", shutdown, serve_http(listener, router))
}

impl Page {
    fn forwarder(&self, stats: &Stats) -> Result<()> {
        let by_port = |about, value: fn(&PortStats) -> u64| {
            let samples = stats.ports.iter().map(|(name, port)| ([name], value(port) as f64));
            self.add(about, ["port"], samples)
        };
        by_port(("port_rx_packets_total", "Frames received"), |port| port.rx_packets)?;
        by_port(("port_rx_bytes_total", "Bytes received"), |port| port.rx_bytes)?;
        by_port(("port_tx_packets_total", "Frames sent"), |port| port.tx_packets)?;
        by_port(("port_tx_bytes_total", "Bytes sent"), |port| port.tx_bytes)?;
        by_port(("port_rx_missed_total", "Frames that the device lost"), |port| port.rx_missed)?;
        by_port(
            ("port_tx_dropped_total", "Frames and copies that a port had no room for"),
            |port| port.tx_dropped,
        )?;
        by_port(("port_link_up", "Whether the link is up"), |port| port.link_up.into())?;

        let drops = stats.drops.iter().map(|(reason, &count)| ([reason], count as f64));
        self.add(("drops_total", "Frames that left by no port"), ["reason"], drops)?;
        let busy = (stats.lcores.iter().enumerate())
            .map(|(at, lcore)| ([at, lcore.cpu].map(|n| n.to_string()), lcore.busy_seconds));
        self.add(("lcore_busy_seconds_total", "Time spent on frames"), ["lcore", "cpu"], busy)?;

        balancer::of_forwarder(self, stats)?;
        let neighbors = stats.neighbors.iter().map(|(state, &count)| ([state], count as f64));
        self.add(("neighbors", "Neighbours of routed ports"), ["state"], neighbors)?;

        let TableStats { names, bytes, version, false_match_chance, .. } = stats.table;
        self.single(("table_false_match_chance", FALSE_MATCH_HELP), false_match_chance)?;
        self.single(("table_names", "Names in the forwarder's table"), names as f64)?;
        self.single(("table_bytes", "Size of the forwarder's table"), bytes as f64)?;
        self.single(("table_version", "Version of the forwarder's table"), version as f64)?;
        self.single(
            ("mbufs_in_use", "Frame buffers out of their pool"),
            stats.mbufs_in_use as f64,
        )?;
        self.single(("forwarding_seconds_total", "Time spent forwarding"), stats.seconds)
    }

    fn controller(&self, controller: &Controller, status: &Status) -> Result<()> {
        let by_switch = |about, value: fn(&SwitchReport) -> Option<u64>| {
            let samples = status
                .switches
                .iter()
                .filter_map(|(name, switch)| Some(([name], value(switch)? as f64)));
            self.add(about, ["switch"], samples)
        };
        by_switch(("switch_names", "Names in a switch's table"), |switch| {
            Some(switch.table.names as u64)
        })?;
        by_switch(
            ("switch_static_routes", "Routes that are neither learned nor pins"),
            |switch| Some(switch.table.static_routes as u64),
        )?;
        by_switch(("switch_actions", "Different actions in a switch's table"), |switch| {
            Some(switch.table.actions as u64)
        })?;
        by_switch(("switch_max_actions", "Most actions that a switch's cells hold"), |switch| {
            Some(switch.table.max_actions as u64)
        })?;
        by_switch(("switch_learn_limit_reached", "Whether a switch learns no more"), |switch| {
            Some(switch.table.learn_limit_reached.into())
        })?;
        by_switch(
            ("switch_station_flaps_total", "Moves of stations that had just moved"),
            |switch| Some(switch.station_flaps),
        )?;
        by_switch(("switch_connected", "Whether a switch is connected"), |switch| {
            Some(switch.connected.into())
        })?;
        by_switch(
            ("switch_held_back", "Whether a switch keeps another owner's table"),
            |switch| Some(switch.held_back.into()),
        )?;
        by_switch(("switch_applied_version", "Version that a switch has in effect"), |switch| {
            switch.applied_version
        })?;
        by_switch(("switch_lag_versions", "Versions that a switch is behind"), |switch| {
            switch.lag
        })?;

        let chances =
            status.switches.iter().map(|(name, switch)| ([name], switch.table.false_match_chance));
        self.add(("switch_false_match_chance", FALSE_MATCH_HELP), ["switch"], chances)?;

        let edits = controller.edits();
        let counts = [(["made"], edits.made as f64), (["refused"], edits.refused as f64)];
        self.add(("controller_edits_total", "Requests to change routes"), ["result"], counts)?;
        let about =
            ("controller_edit_seconds_total", "Time that the edits made took to take effect");
        self.single(about, edits.time.as_secs_f64())?;
        self.single(("controller_version", "Version of the routes"), status.version as f64)
    }
}
