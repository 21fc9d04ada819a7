//! The connection to a controller's HTTP API, which `concise route`, `switch` and `status` share.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use axum::body::{Body, HttpBody};
use controller::api::Client;
use controller::{ChangeError, Example, Examples, Outcome};
use futures_util::{StreamExt, stream};
use hyper::Method;
use parking_lot::Mutex;
use protocol::net::{Addr, Service};
use serde::de::DeserializeOwned;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::flags::{Tls, plain};
use super::output::Stdout;

#[derive(clap::Args)]
#[group(skip)]
pub struct ApiFlags {
    /// The address of the controller's API. For a cluster, give it once for each controller
    /// [default: the socket of a controller on this host]
    #[arg(long, value_name = "ADDR", global = true, value_parser = plain::<Addr>)]
    api: Vec<Addr>,

    /// A name for the change. A controller makes a change of that name only once [default: a random
    /// one]
    #[arg(long, value_name = "KEY", global = true)]
    idempotency_key: Option<String>,

    #[command(flatten)]
    tls: Tls,
}

/// Takes the place of `--idempotency-key` in a verb that changes nothing, so that its help lacks it.
pub fn hidden_key() -> clap::Arg {
    clap::Arg::new("idempotency_key").long("idempotency-key").hide(true)
}

impl ApiFlags {
    pub fn client(&self) -> Result<Client> {
        let addrs =
            if self.api.is_empty() { vec![Service::Api.find_local()] } else { self.api.clone() };
        let key = self.idempotency_key.clone().unwrap_or_else(|| {
            format!("{:016x}{:016x}", daemon::random::unique(), daemon::random::unique())
        });
        let is_key_given = self.idempotency_key.is_some();
        let security = self.tls.security(&self.api)?;
        Ok(Client { addrs, key, is_key_given, security, query: Vec::new() })
    }
}

pub async fn get<T: DeserializeOwned>(client: &Client, path: &[&str]) -> Result<T> {
    let body = client.request(Method::GET, path, || Ok(Body::empty())).await;
    Client::json(body.map_err(ChangeError::into_error)?).await
}

/// Asks for a change that `body` describes, and shows its warnings.
pub async fn change(
    client: &Client,
    method: Method,
    path: &[&str],
    body: &str,
) -> Result<Outcome, ChangeError> {
    change_by(client, method, path, || Ok(body.to_owned().into())).await
}

/// Asks for a change, with a body from `body` for each attempt. If a signal ends the command first,
/// the user is told whether the change may still be made.
pub async fn change_by(
    client: &Client,
    method: Method,
    path: &[&str],
    mut body: impl FnMut() -> Result<Body>,
) -> Result<Outcome, ChangeError> {
    let stage = Arc::new(Mutex::new(Stage::Unsent));
    if client.would_change(&method) {
        warn_if_interrupted(stage.clone())?;
    }
    let body = || {
        let body = body()?;
        if body.size_hint().exact().is_some() {
            *stage.lock() = Stage::Sent;
            return Ok(body);
        }
        let stage = stage.clone();
        let end = stream::poll_fn(move |_| {
            *stage.lock() = Stage::Sent;
            None.into()
        });
        Ok(Body::from_stream(body.into_data_stream().chain(end)))
    };
    let outcome: Outcome = Client::json(client.request(method, path, body).await?).await?;
    *stage.lock() = Stage::Answered;
    outcome.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(outcome)
}

/// How far the request for a change has come.
enum Stage {
    Unsent,
    Sent,
    Answered,
}

fn warn_if_interrupted(stage: Arc<Mutex<Stage>>) -> std::io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    std::thread::spawn(move || {
        let Some(signal) = signals.forever().next() else { return };
        match *stage.lock() {
            Stage::Unsent => {
                log::warn!("interrupted before the whole file was sent, so nothing is loaded")
            }
            Stage::Sent => log::warn!(
                "interrupted after the change was sent, so the controller may still make it; \
                 `concise route list` or `concise status` shows whether it did"
            ),
            Stage::Answered => {}
        }
        // This fails only for a signal that it does not know.
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    });
    Ok(())
}

/// Prints what a change did, in the words of `what`, and on which switches it is in effect.
pub fn print_outcome(
    Outcome { version, applied, pending, .. }: &Outcome,
    what: impl std::fmt::Display,
) -> Result<()> {
    let switches = [("applied on", applied), ("pending on", pending)]
        .into_iter()
        .filter(|(_, names)| !names.is_empty());
    let switches: String =
        switches.map(|(state, names)| format!("; {state} {}", names.join(", "))).collect();
    Ok(writeln!(Stdout, "version {version}: {what}{switches}")?)
}

/// Prints the counts and the examples of a dry run of `what`.
pub fn print_dry_run(
    what: &str,
    Outcome { counts, .. }: &Outcome,
    Examples { added, changed, removed }: &Examples,
) -> Result<()> {
    writeln!(Stdout, "dry run, so nothing has changed; the {what} would give: {counts}")?;
    for (verb, examples, total) in [
        ("add", added, counts.added),
        ("change", changed, counts.changed),
        ("remove", removed, counts.removed),
    ] {
        for Example { name, switch, before, after } in examples {
            let [before, after] =
                [before, after].map(|action| action.as_deref().unwrap_or("no route"));
            writeln!(Stdout, "{verb:6} {name} on {switch}: {before} -> {after}")?;
        }
        if total > examples.len() {
            writeln!(Stdout, "{verb:6} {} more", total - examples.len())?;
        }
    }
    Ok(())
}
