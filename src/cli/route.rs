//! `concise route`: the client of a controller's HTTP API.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use axum::body::Body;
use controller::api::{Client, SwitchDefaults};
use controller::{ChangeError, RemovalLimit};
use encoding_rs::Encoding;
use http_body_util::BodyExt;
use hyper::Method;
use indexmap::IndexMap;
use protocol::net;
use serde_json::{Value, json};

use super::api::{self, ApiFlags, print_dry_run, print_outcome};
use super::flags::{UsageError, plain};
use super::history;
use super::output::Stdout;
use super::upload::Upload;

#[derive(clap::Args)]
pub struct Args {
    /// Change or read the routes of this switch alone [default: all switches]
    #[arg(long, value_name = "NAME", global = true)]
    switch: Option<String>,

    #[command(subcommand)]
    verb: Verb,

    #[command(flatten)]
    api: ApiFlags,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add a route, or change its action
    Set {
        /// The name to route, with its fields joined by commas
        name: String,

        /// The action: a port, PORT via ADDRESS or PORT via MAC (a next hop), PORT to ADDRESS (a
        /// tunnel's endpoint), @POOL, drop, flood, controller (send to OpenFlow clients), a+b (a copy
        /// to each port), or a|b*3 (one port of a weighted group)
        #[arg(required = true)]
        action: Vec<String>,
    },
    /// Remove a route
    Del {
        /// The route's name, with its fields joined by commas
        name: String,
    },
    /// Print a route's action, or fail if the name has no route
    Get {
        /// The route's name, with its fields joined by commas
        name: String,
    },
    /// Print every route, as a routes file. Learned routes come last, as comments
    List {
        /// Print only the learned routes
        #[arg(long)]
        learned: bool,

        /// Print only the static routes, which are those that were not learned
        #[arg(long = "static", conflicts_with = "learned")]
        fixed: bool,

        /// Print only the routes that have this action
        #[arg(long, value_name = "ACTION")]
        action: Option<String>,

        /// Print only the routes of the N lowest names
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Add the routes of a file. If any route is refused, nothing changes
    Load {
        /// The routes file to load, or - for stdin
        file: PathBuf,

        /// Also remove the routes that are not in the file
        #[arg(long)]
        replace: bool,
        /// Change nothing, and print what would be added, changed and removed
        #[arg(long)]
        dry_run: bool,

        /// Refuse the file if it would remove more routes than this [default: the controller's
        /// --max-remove]
        #[arg(long, value_name = "N|N%", value_parser = plain::<RemovalLimit>)]
        max_remove: Option<RemovalLimit>,

        /// The character encoding of a file that is not Unicode [default: windows-1252]
        #[arg(long, value_name = "NAME", value_parser = super::flags::encoding)]
        encoding: Option<&'static Encoding>,
    },
    /// List the latest changes, or print what one of them changed
    #[command(arg = api::hidden_key())]
    Log {
        /// The version that the change made
        version: Option<u64>,

        /// List only the last N changes
        #[arg(long, value_name = "N", conflicts_with = "version")]
        limit: Option<usize>,
    },
    /// Print each change as it is made
    #[command(arg = api::hidden_key())]
    Watch {
        /// Start with the changes after this version [default: the present one]
        #[arg(long, value_name = "VERSION")]
        since: Option<u64>,

        /// Print the lines of JSON that the API sends
        #[arg(long)]
        json: bool,
    },
    /// Make the routes, defaults, pools and services what they were at a version, as a new change
    Rollback {
        /// The version to go back to, which is that before the first change to undo
        version: u64,

        /// Change nothing, and print what would be added, changed and removed
        #[arg(long)]
        dry_run: bool,
    },
    /// Forget learned stations: all of them, or those on one port or in one VLAN
    Flush {
        /// Forget only the stations on this port
        #[arg(long, value_name = "NAME")]
        port: Option<String>,

        /// Forget only the stations in this VLAN
        #[arg(long, value_name = "ID")]
        vlan: Option<u16>,
    },
    /// Print or change the actions for frames that have no route. They override the forwarder's
    /// flags of the same names
    Defaults {
        /// The action for unicast frames whose name has no route
        #[arg(long, value_name = "ACTION")]
        unknown: Option<String>,
        /// The action for frames that have no name
        #[arg(long, value_name = "ACTION")]
        no_name: Option<String>,
        /// Go back to the forwarder's own flags, for each action that is not given
        #[arg(long)]
        reset: bool,
    },
}

pub fn run(args: &Args) -> Result<(), ChangeError> {
    let is_for_all = matches!(args.verb, Verb::Rollback { .. } | Verb::Log { version: None, .. });
    if is_for_all && args.switch.is_some() {
        let error = "all switches share their versions, so leave --switch out";
        return Err(anyhow::Error::from(UsageError(error.into())).into());
    }
    let mut client = args.api.client()?;
    client.query.extend(args.switch.iter().map(|switch| ("switch", switch.clone())));
    net::block_on(async { Ok(run_verb(client, &args.verb).await) })?
}

async fn run_verb(mut client: Client, verb: &Verb) -> Result<(), ChangeError> {
    let outcome = match verb {
        Verb::Get { name } => {
            return Ok(print_route(&api::get(&client, &["routes", name]).await?)?);
        }
        Verb::Log { version: None, limit } => return Ok(history::list(client, *limit).await?),
        Verb::Log { version: Some(version), .. } => return history::show(&client, *version).await,
        Verb::Watch { since, json } => return history::watch(client, *since, *json).await,
        Verb::Rollback { version, dry_run } => {
            client.query.extend(dry_run.then(|| ("dry_run", "true".into())));
            let path = ["history", &version.to_string(), "rollback"];
            let outcome = api::change(&client, Method::POST, &path, "").await?;
            let counts = outcome.counts;
            if counts.added + counts.changed + counts.removed == 0 {
                log::warn!(
                    "nothing differs from version {version}; to undo a change, give the version \
                     before it"
                );
            }
            outcome
        }
        Verb::List { learned, fixed, action, limit } => {
            client.query.extend(action.clone().map(|action| ("action", action)));
            client.query.extend(limit.map(|limit| ("limit", limit.to_string())));
            client.query.extend((learned != fixed).then(|| ("learned", learned.to_string())));
            return list(client).await;
        }
        Verb::Defaults { unknown: None, no_name: None, reset: false } => {
            return Ok(print_defaults(&client).await?);
        }
        Verb::Defaults { unknown, no_name, reset } => {
            let mut changes = IndexMap::from([("unknown", unknown), ("no_name", no_name)]);
            changes.retain(|_, action| *reset || action.is_some());
            let body = json!(changes).to_string();
            let outcome = api::change(&client, Method::PATCH, &["defaults"], &body).await?;
            return Ok(print_outcome(&outcome, "defaults set")?);
        }
        Verb::Set { name, action } => {
            let body = json!({ "action": action.join(" ") }).to_string();
            api::change(&client, Method::PUT, &["routes", name], &body).await?
        }
        Verb::Flush { port, vlan } => {
            client.query.extend(port.clone().map(|port| ("port", port)));
            client.query.extend(vlan.map(|vlan| ("vlan", vlan.to_string())));
            api::change(&client, Method::DELETE, &["learned"], "").await?
        }
        Verb::Del { name } => api::change(&client, Method::DELETE, &["routes", name], "").await?,
        Verb::Load { file, replace, dry_run, max_remove, encoding } => {
            client.query.extend(max_remove.map(|limit| ("max_remove", limit.to_string())));
            let mut upload = Upload::open(file, client.may_retry())?;
            client.query.push(("source", upload.source.clone()));
            client.query.extend(encoding.map(|encoding| ("encoding", encoding.name().into())));
            client.query.extend(dry_run.then(|| ("dry_run", "true".into())));
            let method = if *replace { Method::PUT } else { Method::POST };
            api::change_by(&client, method, &["routes"], || upload.body()).await?
        }
    };
    let what = if let Verb::Rollback { .. } = verb { "rollback" } else { "load" };
    match &outcome.examples {
        Some(examples) => Ok(print_dry_run(what, &outcome, examples)?),
        None => Ok(print_outcome(&outcome, outcome.counts)?),
    }
}

async fn print_defaults(client: &Client) -> Result<()> {
    let switches: IndexMap<String, SwitchDefaults> = api::get(client, &["defaults"]).await?;
    for (switch, SwitchDefaults { unknown, no_name }) in switches {
        for (flag, action) in [("unknown", unknown), ("no-name", no_name)] {
            let action = action.unwrap_or(format!("(the forwarder's --{flag})"));
            writeln!(Stdout, "{switch}: {flag}: {action}")?;
        }
    }
    Ok(())
}

/// Prints a route's action. If the switches have different actions, prints a line for each switch
/// that has one.
fn print_route(route: &Value) -> Result<()> {
    let mut out = Stdout;
    if let Some(action) = route["action"].as_str() {
        return Ok(writeln!(out, "{action}")?);
    }
    for (switch, action) in route["switches"].as_object().into_iter().flatten() {
        writeln!(out, "{switch}: {}", action.as_str().unwrap_or_default())?;
    }
    Ok(())
}

async fn list(mut client: Client) -> Result<(), ChangeError> {
    client.query.push(("format", "csv".into()));
    let mut body = client.request(Method::GET, &["routes"], || Ok(Body::empty())).await?;
    while let Some(frame) = body.frame().await {
        let frame = frame.context("the controller's list of routes is cut short")?;
        Stdout.write_all(&frame.into_data().unwrap_or_default())?;
    }
    Ok(Stdout.flush()?)
}
