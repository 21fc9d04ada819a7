//! `concise status`: prints how each of a controller's switches is doing.

use std::io::Write;

use anyhow::Result;
use controller::status::{ClusterStatus, Status, SwitchReport};
use protocol::net;
use serde_json::Value;

use super::api::{self, ApiFlags};
use super::output::{Stdout, print_table};

#[derive(clap::Args)]
pub struct Args {
    /// Print the status as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    api: ApiFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let client = args.api.client()?;
    if args.json {
        // The controller's own JSON is printed, because a newer one may have more keys.
        return Ok(writeln!(
            Stdout,
            "{:#}",
            net::block_on(api::get::<Value>(&client, &["status"]))?
        )?);
    }
    let Status { fields, version, state_id, cluster, switches, .. } =
        net::block_on(api::get(&client, &["status"]))?;
    // A controller of release 0.1.0 has no id.
    let of_state = if state_id.is_empty() { state_id } else { format!(" of state {state_id}") };
    writeln!(Stdout, "version {version}{of_state}, matching {fields}")?;
    if let Some(ClusterStatus { name, leader, epoch, .. }) = cluster {
        let leader = leader.unwrap_or("none".into());
        match epoch {
            Some(epoch) => writeln!(Stdout, "leader: {leader}, with epoch {epoch}")?,
            None => writeln!(Stdout, "leader: {leader}; this is the status of the standby {name}")?,
        }
    }
    // A controller of release 0.2.0 reports no chance.
    let chances =
        switches.iter().map(|(name, switch)| (name.clone(), switch.table.false_match_chance));
    let worst =
        chances.filter(|&(_, chance)| chance > 0.0).max_by(|one, other| one.1.total_cmp(&other.1));
    print_table(
        ["switch", "state", "version", "lag", "routes", "last error"],
        switches.into_iter().map(row),
    )?;
    // This goes to the log, so that the rows stay the last lines of the output.
    if let Some((name, chance)) = worst {
        log::info!(
            "at worst, on switch {name}, 1 unknown name in {:.0} passes for a known one",
            1.0 / chance
        );
    }
    Ok(())
}

fn row((name, switch): (String, SwitchReport)) -> [String; 6] {
    let state = match switch {
        SwitchReport { held_back: true, .. } => "held back",
        SwitchReport { connected: false, .. } => "away",
        SwitchReport { error: Some(_), .. } => "slow",
        _ => "connected",
    };
    let [version, lag] = [switch.applied_version, switch.lag]
        .map(|number| number.map_or("-".into(), |number| number.to_string()));
    let error = switch.error.or(switch.last_error).unwrap_or("-".into());
    [name, state.into(), version, lag, switch.table.names.to_string(), error]
}
