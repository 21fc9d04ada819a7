//! `concise pool`: lists and changes a controller's pools.

use std::io::Write;

use controller::ChangeError;
use controller::api::{Client, MemberReport, PoolReport};
use hyper::Method;
use indexmap::IndexMap;
use model::pool::{MemberName, PoolName, member_name, pool_name};
use protocol::net;
use serde_json::{Value, json};

use super::api::{self, ApiFlags, print_outcome};
use super::output::{Stdout, print_table};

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
        /// Where the member's frames go, such as "b via 10.2.0.2"
        #[arg(required = true)]
        hop: Vec<String>,
        /// The member's share of the flows, beside the weights of the others
        #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..))]
        weight: u16,
    },
    /// Remove a member, or a whole pool that no route or default uses
    Del {
        /// The pool's name
        #[arg(value_parser = pool_name)]
        pool: PoolName,
        /// The member's name
        #[arg(value_parser = member_name)]
        member: Option<MemberName>,
    },
    /// Print each member's hop, weight, state and counters
    List {
        /// Print the pools as JSON
        #[arg(long)]
        json: bool,
    },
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
            let outcome = api::change(&client, Method::PUT, &path, &body).await?;
            print_outcome(&outcome, format_args!("pool {pool}: {}", outcome.counts))?;
        }
        Verb::Del { pool, member } => {
            let mut path = vec!["pools", pool.as_str()];
            path.extend(member.iter().flat_map(|member| ["members", member.as_str()]));
            let outcome = api::change(&client, Method::DELETE, &path, "").await?;
            print_outcome(&outcome, format_args!("pool {pool}: {}", outcome.counts))?;
        }
        Verb::List { json: true } => {
            writeln!(Stdout, "{:#}", api::get::<Value>(&client, &["pools"]).await?)?;
        }
        Verb::List { json: false } => {
            let pools: IndexMap<String, PoolReport> = api::get(&client, &["pools"]).await?;
            let rows = pools.iter().flat_map(|(pool, report)| {
                report.members.iter().map(move |(name, member)| row(pool, name, member))
            });
            print_table(["pool", "member", "hop", "weight", "state", "packets", "bytes"], rows)?;
        }
    }
    Ok(())
}

fn row(pool: &str, name: &str, member: &MemberReport) -> [String; 7] {
    let MemberReport { hop, weight, up_on, down_on, packets, bytes } = member;
    let state = match (up_on.is_empty(), down_on.is_empty()) {
        (true, true) => "-".into(),
        (false, true) => "up".into(),
        (true, false) => "down".into(),
        (false, false) => format!("down on {}", down_on.join(",")),
    };
    [
        pool.into(),
        name.into(),
        hop.clone(),
        weight.to_string(),
        state,
        packets.to_string(),
        bytes.to_string(),
    ]
}
