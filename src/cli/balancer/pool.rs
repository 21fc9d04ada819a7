//! `concise pool`: lists and changes a controller's pools.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, ensure};
use controller::ChangeError;
use controller::api::Client;
use controller::balancer::report::{MemberReport, PoolReport};
use hyper::Method;
use indexmap::IndexMap;
use model::pool::{MemberName, PoolName, member_name, pool_name};
use model::text::count;
use protocol::net;
use serde_json::{Value, json};

use crate::cli::api::{self, ApiFlags, print_outcome};
use crate::cli::flags::seconds;
use crate::cli::output::{Stdout, or_dash, print_table};

/// How often `drain --wait` asks whether the member has connections left.
const POLL_PERIOD: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,

    #[command(flatten)]
    api: ApiFlags,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add a member to a pool, or change it. The first member makes the pool
    Add {
        /// The pool's name. The action @POOL uses the pool
        #[arg(value_parser = pool_name)]
        pool: PoolName,
        /// The member's name, which decides which flows it gets
        #[arg(value_parser = member_name)]
        member: MemberName,
        /// Where the member's frames go, such as "b via 10.2.0.2" or "b ipip 10.9.0.11"
        #[arg(required = true)]
        hop: Vec<String>,
        /// The member's share of the flows, beside the weights of the others
        #[arg(long, value_name = "N", default_value = "1", value_parser = weight)]
        weight: u16,
    },
    /// Give a member no new connections, and let its open ones finish
    Drain {
        /// The pool's name
        #[arg(value_parser = pool_name)]
        pool: PoolName,
        /// The member's name
        #[arg(value_parser = member_name)]
        member: MemberName,
        /// Wait until the member has no connection left. That takes at least the idle time of the
        /// pool's services, which is 15 minutes for TCP unless they have another --idle
        #[arg(long)]
        wait: bool,
    },
    /// Give a draining member new connections again
    Undrain {
        /// The pool's name
        #[arg(value_parser = pool_name)]
        pool: PoolName,
        /// The member's name
        #[arg(value_parser = member_name)]
        member: MemberName,
    },
    /// Have the controller probe each member, and take out those that fail
    Check {
        /// The pool's name
        #[arg(value_parser = pool_name)]
        pool: PoolName,
        /// tcp:PORT, http:PORT/PATH, or none to remove the check
        probe: String,
        /// The seconds between two probes, which is also their timeout [default: 2]
        #[arg(long, value_name = "S", value_parser = seconds)]
        interval: Option<Duration>,
        /// How many probes in a row must pass to bring a member back [default: 2]
        #[arg(long, value_name = "N")]
        rise: Option<u32>,
        /// How many probes in a row must fail to take a member out [default: 3]
        #[arg(long, value_name = "N")]
        fall: Option<u32>,
    },
    /// Remove a member, which ends its connections, or a whole pool that nothing uses
    Del {
        /// The pool's name
        #[arg(value_parser = pool_name)]
        pool: PoolName,
        /// The member's name
        #[arg(value_parser = member_name)]
        member: Option<MemberName>,
    },
    /// Print each member's hop, weight, share, state, health, pins and counters
    #[command(arg = api::hidden_key())]
    List {
        /// Print the pools as JSON
        #[arg(long)]
        json: bool,
    },
}

fn weight(text: &str) -> Result<u16, &'static str> {
    match text.parse() {
        Ok(0) => Err("to give a member no new connections, use `concise pool drain`"),
        weight => weight.or(Err("a weight is from 1 to 65535")),
    }
}

pub fn run(args: &Args) -> Result<(), ChangeError> {
    let client = args.api.client()?;
    net::block_on(async { Ok(run_verb(client, &args.verb).await) })?
}

async fn run_verb(client: Client, verb: &Verb) -> Result<(), ChangeError> {
    match verb {
        Verb::Add { pool, member, hop, weight } => {
            let body = json!({ "hop": hop.join(" "), "weight": weight }).to_string();
            let path = ["pools", pool.as_str(), "members", member.as_str()];
            change(&client, Method::PUT, &path, &body).await?;
        }
        Verb::Drain { pool, member, wait } => {
            let path = ["pools", pool.as_str(), "members", member.as_str(), "drain"];
            change(&client, Method::PUT, &path, "").await?;
            if *wait {
                wait_until_drained(&client, pool, member).await?;
            }
        }
        Verb::Undrain { pool, member } => {
            let path = ["pools", pool.as_str(), "members", member.as_str(), "drain"];
            change(&client, Method::DELETE, &path, "").await?;
        }
        Verb::Check { pool, probe, .. } if probe.eq_ignore_ascii_case("none") => {
            change(&client, Method::DELETE, &["pools", pool.as_str(), "check"], "").await?;
        }
        Verb::Check { pool, probe, interval, rise, fall } => {
            let interval = interval.map(|interval| interval.as_secs_f64());
            let body = json!({ "probe": probe, "interval": interval, "rise": rise, "fall": fall });
            change(&client, Method::PUT, &["pools", pool.as_str(), "check"], &body.to_string())
                .await?;
        }
        Verb::Del { pool, member } => {
            let mut path = vec!["pools", pool.as_str()];
            path.extend(member.iter().flat_map(|member| ["members", member.as_str()]));
            change(&client, Method::DELETE, &path, "").await?;
        }
        Verb::List { json: true } => {
            writeln!(Stdout, "{:#}", api::get::<Value>(&client, &["pools"]).await?)?;
        }
        Verb::List { json: false } => {
            let pools: IndexMap<String, PoolReport> = api::get(&client, &["pools"]).await?;
            let rows = pools.iter().flat_map(|(pool, report)| {
                report.members.iter().map(move |(name, member)| row(pool, name, member))
            });
            let headings = [
                "pool", "member", "hop", "weight", "state", "packets", "bytes", "share", "health",
                "pins", "change",
            ];
            print_table(headings, rows)?;
            for (pool, report) in &pools {
                if let Some(check) = report.check.as_ref().filter(|_| report.all_failing) {
                    log::warn!(
                        "all members of pool {pool} fail the check {}, so all get traffic; the \
                         controller's log says why",
                        check.probe
                    );
                }
            }
        }
    }
    Ok(())
}

/// Asks for a change of the pool that `path` names after `pools`, and prints what it did.
async fn change(
    client: &Client,
    method: Method,
    path: &[&str],
    body: &str,
) -> Result<(), ChangeError> {
    let outcome = api::change(client, method, path, body).await?;
    Ok(print_outcome(&outcome, format_args!("pool {}: {}", path[1], outcome.counts))?)
}

/// Outlasts a restart or a failover of the controller, and logs what it is waiting for.
async fn wait_until_drained(
    client: &Client,
    pool: &PoolName,
    name: &MemberName,
) -> anyhow::Result<()> {
    let mut last_logged = String::new();
    loop {
        let state = match api::get::<IndexMap<String, PoolReport>>(client, &["pools"]).await {
            Ok(pools) => {
                let member =
                    pools.get(pool.as_str()).and_then(|pool| pool.members.get(name.as_str()));
                let member = member.with_context(|| format!("member {name} has been removed"))?;
                // Only the leader counts pins, and a standby may not have heard of the drain.
                ensure!(
                    member.draining || member.pins.is_none(),
                    "member {name} is no longer draining"
                );
                if member.drained {
                    return Ok(writeln!(
                        Stdout,
                        "pool {pool}: member {name} has no connection left"
                    )?);
                }
                match (member.change_seconds_left, member.pins) {
                    (0, Some(pins)) => count(pins, "pinned connection"),
                    (0, None) => "the controller to count its pins".into(),
                    (left, _) => {
                        format!(
                            "the change to settle, in about {}",
                            count(((left + 30) / 60).max(1), "minute")
                        )
                    }
                }
            }
            Err(error) => format!("the controller: {error:#}"),
        };
        if state != last_logged {
            log::info!("waiting for {state}");
            last_logged = state;
        }
        tokio::time::sleep(POLL_PERIOD).await;
    }
}

fn row(pool: &str, name: &str, member: &MemberReport) -> [String; 11] {
    let MemberReport { hop, weight, up_on, down_on, packets, bytes, .. } = member;
    let state = match (up_on.is_empty(), down_on.is_empty()) {
        _ if member.drained => "drained".into(),
        _ if member.draining => "draining".into(),
        (true, true) => "-".into(),
        (false, true) => "up".into(),
        (true, false) => "down".into(),
        (false, false) => format!("down on {}", down_on.join(",")),
    };
    let left = Some(member.change_seconds_left).filter(|&left| left > 0);
    [
        pool.into(),
        name.into(),
        hop.clone(),
        weight.to_string(),
        state,
        packets.to_string(),
        bytes.to_string(),
        format!("{:.1}%", 100.0 * member.share),
        or_dash(member.healthy.map(|is_healthy| if is_healthy { "healthy" } else { "dead" })),
        or_dash(member.pins),
        or_dash(left.map(|left| format!("{left} s left"))),
    ]
}
