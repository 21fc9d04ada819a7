//! `concise switch`: lists and changes the switches of a running controller.

use anyhow::Result;
use controller::ChangeError;
use controller::api::Client;
use controller::status::SwitchReport;
use hyper::Method;
use indexmap::IndexMap;
use model::port::PortName;
use othello::CellBits;
use protocol::net::{self, Addr};
use serde_json::json;

use super::api::{self, ApiFlags, print_outcome};
use super::flags::switch_at;
use super::output::print_table;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,

    #[command(flatten)]
    api: ApiFlags,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add a switch. It gets any routes that the state has kept under its name
    Add {
        /// The switch's name, and the address of its forwarder's control socket
        #[arg(value_name = "NAME=ADDR", value_parser = switch_at)]
        switch: (PortName, Addr),
        /// The bits in each cell of the switch's table [default: the controller's --cell-bits]
        #[arg(long, value_name = "N")]
        cell_bits: Option<CellBits>,
    },
    /// Remove a switch. Its forwarder goes on with its last table
    Del {
        /// The switch's name
        name: String,
        /// Remove the switch even if it has routes, and remove those routes
        #[arg(long)]
        force: bool,
        /// Remove the switch even if it has routes, and keep those routes in the state
        #[arg(long, conflicts_with = "force")]
        keep_routes: bool,
    },
    /// Print each switch's name, address and cell width
    List,
    /// Have a switch that is held back take this controller's table, in place of the one it holds
    Adopt {
        /// The switch's name
        name: String,
    },
}

pub fn run(args: &Args) -> Result<(), ChangeError> {
    let client = args.api.client()?;
    net::block_on(async { Ok(run_verb(client, &args.verb).await) })?
}

async fn run_verb(mut client: Client, verb: &Verb) -> Result<(), ChangeError> {
    match verb {
        Verb::Add { switch: (name, addr), cell_bits } => {
            addr.warn_if_meant_as_tcp();
            // The controller has another working folder than this command.
            let address = match addr {
                Addr::Unix(path) => Addr::Unix(std::path::absolute(path)?).to_string(),
                _ => addr.to_string(),
            };
            let body = json!({ "address": address, "cell_bits": cell_bits.map(CellBits::get) });
            let path = ["switches", name.as_str()];
            let outcome = api::change(&client, Method::PUT, &path, &body.to_string()).await?;
            print_outcome(&outcome, format_args!("switch {name} added"))?;
        }
        Verb::Del { name, force, keep_routes } => {
            client.query.push(("force", force.to_string()));
            client.query.push(("keep_routes", keep_routes.to_string()));
            let outcome = api::change(&client, Method::DELETE, &["switches", name], "").await?;
            print_outcome(&outcome, format_args!("switch {name} removed"))?;
        }
        Verb::Adopt { name } => {
            let outcome =
                api::change(&client, Method::POST, &["switches", name, "adopt"], "").await?;
            if !outcome.applied.contains(name) {
                log::warn!(
                    "switch {name} is adopted when it next connects, unless the controller restarts first"
                );
            }
            print_outcome(&outcome, format_args!("switch {name} adopted"))?;
        }
        Verb::List => {
            let switches: IndexMap<String, SwitchReport> = api::get(&client, &["switches"]).await?;
            let row = |(name, switch): (String, SwitchReport)| {
                [name, switch.address.unwrap_or("(built in)".into()), switch.cell_bits.to_string()]
            };
            print_table(["switch", "address", "cell bits"], switches.into_iter().map(row))?;
        }
    }
    Ok(())
}
