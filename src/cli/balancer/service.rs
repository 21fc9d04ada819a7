//! `concise service`: lists and changes the services of a load balancer.

use std::io::Write;

use controller::ChangeError;
use controller::api::Client;
use controller::balancer::report::ServiceReport;
use hyper::Method;
use indexmap::IndexMap;
use model::pool::{PoolName, pool_name};
use model::service::{MAX_IDLE, ServiceKey};
use protocol::net;
use serde_json::{Value, json};

use crate::cli::api::{self, ApiFlags, print_outcome};
use crate::cli::flags::plain;
use crate::cli::output::{Stdout, or_dash, print_table};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,

    #[command(flatten)]
    api: ApiFlags,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add a service, or change its idle time
    Add {
        /// The address, port and protocol, such as 192.0.2.80:80/tcp or [2001:db8::53]:53/udp.
        /// Without a port, the service has all ports
        #[arg(value_parser = plain::<ServiceKey>)]
        service: ServiceKey,
        /// The pool whose members serve it
        #[arg(value_parser = pool_name)]
        pool: PoolName,
        /// How long a silent connection is kept through a change of the pool [default: 900 for TCP,
        /// and 30 for UDP]
        #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_IDLE)))]
        idle: Option<u32>,
    },
    /// Remove a service, which ends its connections
    Del {
        /// The address, port and protocol
        #[arg(value_parser = plain::<ServiceKey>)]
        service: ServiceKey,
    },
    /// Print each service's pool, pins and traffic, and the time that a change has left
    #[command(arg = api::hidden_key())]
    List {
        /// Print the services as JSON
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
        Verb::Add { service, pool, idle } => {
            let body = json!({ "pool": pool.as_str(), "idle": idle }).to_string();
            change(&client, Method::PUT, *service, &body).await?;
        }
        Verb::Del { service } => change(&client, Method::DELETE, *service, "").await?,
        Verb::List { json: true } => {
            writeln!(Stdout, "{:#}", api::get::<Value>(&client, &["services"]).await?)?;
        }
        Verb::List { json: false } => {
            let services: IndexMap<String, ServiceReport> =
                api::get(&client, &["services"]).await?;
            let headings =
                ["service", "pool", "serving", "idle", "pins", "packets", "bytes", "change"];
            print_table(headings, services.into_iter().map(row))?;
        }
    }
    Ok(())
}

async fn change(
    client: &Client,
    method: Method,
    key: ServiceKey,
    body: &str,
) -> Result<(), ChangeError> {
    let path = ["services", &key.endpoint(), key.protocol.as_str()];
    let outcome = api::change(client, method, &path, body).await?;
    Ok(print_outcome(&outcome, format_args!("service {key}: {}", outcome.counts))?)
}

fn row((name, service): (String, ServiceReport)) -> [String; 8] {
    let moving = format!("{:.0}% moving", 100.0 * service.moving);
    let change = if service.changes == 0 {
        "settled".into()
    } else if service.waiting_for.is_empty() {
        format!("{moving}, {} s left", service.change_seconds_left)
    } else {
        format!("{moving}, waiting for {}", service.waiting_for.join(","))
    };
    [
        name,
        service.pool,
        format!("{}/{}", service.serving, service.members),
        service.idle.to_string(),
        or_dash(service.pins),
        service.packets.to_string(),
        service.bytes.to_string(),
        change,
    ]
}
