//! The metrics of pools and services.

use anyhow::Result;
use controller::Controller;
use controller::balancer::report::{MemberReport, ServiceReport, Survey};
use controller::fleet::Fleet;
use protocol::stats::{MemberStats, ServiceStats, Stats};

use super::page::Page;

pub fn of_forwarder(page: &Page, stats: &Stats) -> Result<()> {
    let by_member = |about, value: fn(&MemberStats) -> u64| {
        let samples = stats.pools.iter().flat_map(|(pool, members)| {
            members.iter().map(move |(name, member)| ([pool, name], value(member) as f64))
        });
        page.add(about, ["pool", "member"], samples)
    };
    by_member(("pool_member_up", "Whether a member can be reached"), |member| member.up.into())?;
    by_member(("pool_member_packets_total", "Frames sent to a member"), |member| member.packets)?;
    by_member(("pool_member_bytes_total", "Bytes sent to a member"), |member| member.bytes)?;

    let by_service = |about, value: fn(&ServiceStats) -> f64| {
        page.add(about, ["service"], stats.services.iter().map(|(name, own)| ([name], value(own))))
    };
    by_service(("service_packets_total", "Frames sent for a service"), |own| own.packets as f64)?;
    by_service(("service_bytes_total", "Bytes sent for a service"), |own| own.bytes as f64)?;
    by_service(("service_moving_ratio", "Part of a service's buckets that is moving"), |own| {
        own.moving
    })?;

    let about = ("balancer_unremembered_syns_total", "SYNs that an lcore had no room to remember");
    page.single(about, stats.balancer.unremembered_syns as f64)?;
    let about = ("balancer_lost_reports_total", "Reports of connections that found no room");
    page.single(about, stats.balancer.lost_reports as f64)
}

pub async fn of_controller(page: &Page, controller: &Controller) -> Result<()> {
    // Each forwarder serves its own counters, so none is asked for them.
    let survey = Survey::take(controller, &Fleet::default()).await;
    of_pools(page, &survey)?;
    of_services(page, &survey)?;
    let Some(progress) = controller.progress() else { return Ok(()) };
    page.single(("pins", "Connections that are pinned"), progress.pins as f64)?;
    page.single(("pin_limit", "Most connections that can be pinned"), progress.pin_limit as f64)?;
    page.single(
        ("pins_refused_total", "Reports of connections that got no pin"),
        progress.refused as f64,
    )
}

fn of_pools(page: &Page, survey: &Survey) -> Result<()> {
    let pools = survey.pools();
    let by_member = |about, value: fn(&MemberReport) -> Option<f64>| {
        let samples = pools.iter().flat_map(|(pool, report)| {
            report.members.iter().filter_map(move |(name, own)| Some(([pool, name], value(own)?)))
        });
        page.add(about, ["pool", "member"], samples)
    };
    by_member(("pool_member_weight", "Weight of a member"), |own| Some(own.weight.into()))?;
    by_member(("pool_member_share_ratio", "Part of the new flows that a member gets"), |own| {
        Some(own.share)
    })?;
    by_member(("pool_member_healthy", "Whether a member passes its check"), |own| {
        own.healthy.map(f64::from)
    })?;
    by_member(("pool_member_draining", "Whether a member is draining"), |own| {
        Some(own.draining.into())
    })?;
    by_member(("pool_member_pins", "Connections pinned to a member"), |own| {
        Some(own.pins? as f64)
    })?;
    let failing = pools.iter().map(|(name, pool)| ([name], pool.all_failing.into()));
    page.add(("pool_all_failing", "Whether all members fail their check"), ["pool"], failing)
}

fn of_services(page: &Page, survey: &Survey) -> Result<()> {
    let services = survey.services();
    let by_service = |about, value: fn(&ServiceReport) -> Option<f64>| {
        let samples =
            services.iter().filter_map(|(name, own)| Some(([name, &own.pool], value(own)?)));
        page.add(about, ["service", "pool"], samples)
    };
    by_service(("service_pins", "Connections of a service that are pinned"), |own| {
        Some(own.pins? as f64)
    })?;
    by_service(("service_idle_seconds", "How long a silent connection is kept"), |own| {
        Some(own.idle.into())
    })?;
    by_service(("service_change_seconds_left", "Least time until the last change settles"), |own| {
        Some(own.change_seconds_left as f64)
    })
}
