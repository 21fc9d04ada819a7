//! `concise route`: the client of a controller's HTTP API.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use axum::body::Body;
use controller::Outcome;
use controller::api::Client;
use encoding_rs::Encoding;
use futures_util::stream;
use http_body_util::BodyExt;
use hyper::Method;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use model::routes::text;
use protocol::net::{self, Addr, Service};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::flags::{Tls, plain};
use super::output::Stdout;

#[derive(clap::Args)]
pub struct Args {
    /// The address of the controller's API [default: the socket of a controller on this host]
    #[arg(long, value_name = "ADDR", global = true, value_parser = plain::<Addr>)]
    api: Option<Addr>,

    /// Change or read the routes of this switch alone [default: all switches]
    #[arg(long, value_name = "NAME", global = true)]
    switch: Option<String>,

    #[command(subcommand)]
    verb: Verb,

    #[command(flatten)]
    tls: Tls,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add a route, or change its action
    Set {
        /// The name to route, with its fields joined by commas
        name: String,

        /// The action: a port, drop, flood, controller (send to OpenFlow clients), a+b (a copy to
        /// each port), a|b*3 (one port of a weighted group), or PORT via MAC (a next hop)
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
    },
    /// Add the routes of a file. If any route is refused, nothing changes
    Load {
        /// The routes file to load, or - for stdin
        file: PathBuf,

        /// Also remove the routes that are not in the file
        #[arg(long)]
        replace: bool,

        /// The character encoding of a file that is not Unicode [default: windows-1252]
        #[arg(long, value_name = "NAME", value_parser = super::flags::encoding)]
        encoding: Option<&'static Encoding>,
    },
}

pub fn run(args: &Args) -> Result<()> {
    let mut client = Client {
        addr: args.api.clone().unwrap_or_else(|| Service::Api.find_local()),
        security: args.tls.security(&args.api)?,
        query: args.switch.iter().map(|switch| ("switch", switch.clone())).collect(),
    };
    net::block_on(async {
        let answer = match &args.verb {
            Verb::Get { name } => {
                return print_route(
                    &Client::json(client.request(Method::GET, Some(name), Body::empty()).await?)
                        .await?,
                );
            }
            Verb::List { learned, fixed } => {
                client.query.extend((learned != fixed).then(|| ("learned", learned.to_string())));
                return list(client).await;
            }
            Verb::Set { name, action } => {
                client
                    .request(
                        Method::PUT,
                        Some(name),
                        json!({ "action": action.join(" ") }).to_string().into(),
                    )
                    .await?
            }
            Verb::Del { name } => client.request(Method::DELETE, Some(name), Body::empty()).await?,
            Verb::Load { file, replace, encoding } => {
                let (input, source) = text::open(file)?;
                let progress = Progress::new(file, &source);
                client.query.push(("source", source));
                client.query.extend(encoding.map(|encoding| ("encoding", encoding.name().into())));
                let (bar, method) =
                    (progress.bar.clone(), if *replace { Method::PUT } else { Method::POST });
                let answer = client.request(method, None, upload(input, progress)).await;
                bar.finish_and_clear();
                answer?
            }
        };
        print_outcome(&Client::json(answer).await?)
    })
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

fn print_outcome(Outcome { version, counts, applied, pending, .. }: &Outcome) -> Result<()> {
    let switches = [("applied on", applied), ("pending on", pending)]
        .into_iter()
        .filter(|(_, names)| !names.is_empty());
    let switches: String =
        switches.map(|(state, names)| format!("; {state} {}", names.join(", "))).collect();
    Ok(writeln!(Stdout, "version {version}: {counts}{switches}")?)
}

async fn list(mut client: Client) -> Result<()> {
    client.query.push(("format", "csv".into()));
    let mut body = client.request(Method::GET, None, Body::empty()).await?;
    while let Some(frame) = body.frame().await {
        Stdout.write_all(
            &frame
                .context("the controller's list of routes is cut short")?
                .into_data()
                .unwrap_or_default(),
        )?;
    }
    Ok(Stdout.flush()?)
}

/// Streams `input` as a request body. A read error aborts the request, so that nothing is loaded.
fn upload(mut input: Box<dyn Read + Send>, mut progress: Progress) -> Body {
    let (sender, mut chunks) = mpsc::channel(4);
    std::thread::spawn(move || {
        loop {
            let mut chunk = Vec::new();
            let read = input.by_ref().take(256 << 10).read_to_end(&mut chunk);
            progress.advance(chunk.len());
            let more = matches!(read, Ok(1..));
            if sender.blocking_send(read.map(|_| chunk)).is_err() || !more {
                break;
            }
        }
    });
    Body::from_stream(stream::poll_fn(move |context| chunks.poll_recv(context)))
}

/// The progress of an upload, shown as a bar on a terminal and otherwise as a log line each second.
struct Progress {
    bar: ProgressBar,
    source: String,
    logged: Instant,
}

impl Progress {
    fn new(file: &Path, source: &str) -> Progress {
        let size = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
        let template =
            if size.is_some() { "{wide_bar} {bytes}/{total_bytes} {msg}" } else { "{bytes} {msg}" };
        let bar = size.map_or_else(ProgressBar::no_length, ProgressBar::new);
        bar.set_style(ProgressStyle::with_template(template).expect("the template is sound"));
        Progress { bar, source: source.into(), logged: Instant::now() }
    }

    /// Counts `bytes` more as sent. A count of zero marks the end of the input.
    fn advance(&mut self, bytes: usize) {
        self.bar.inc(bytes as u64);
        let state = if bytes == 0 { "sent; committing" } else { "sent" };
        self.bar.set_message(state);
        if self.bar.is_hidden() && (bytes == 0 || self.logged.elapsed() > Duration::from_secs(1)) {
            log::info!("{}: {} {state}", self.source, HumanBytes(self.bar.position()));
            self.logged = Instant::now();
        }
    }
}
