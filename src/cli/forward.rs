use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use othello::swap::Publisher;
use othello::{Builder, CellBits};

use super::{Reading, misuse, plain, seconds};
use crate::action::Action;
use crate::forwarder::{Forwarder, Settings};
use crate::lcore::cpus::{CpuList, Cpus};
use crate::port::{self, Plan};
use crate::routes::Routes;
use crate::stop::Stop;
use crate::table::{Image, PortId, View};

#[derive(clap::Args)]
pub struct Args {
    /// A routes file, or - for stdin
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,

    /// An image from `concise build`
    #[arg(long, value_name = "FILE", conflicts_with = "routes")]
    image: Option<PathBuf>,

    #[command(flatten)]
    reading: Reading,

    /// The width of a cell: 1, 2, 4, 8, 16 or 32. Wider cells catch more unknown names [default: 16]
    #[arg(long, value_name = "N")]
    cell_bits: Option<CellBits>,

    /// What unicast frames with an unknown name get
    #[arg(long, value_name = "ACTION", default_value = "drop", value_parser = plain::<Action>)]
    unknown: Action,

    /// What frames with no name get
    #[arg(long, value_name = "ACTION", default_value = "flood", value_parser = plain::<Action>)]
    no_name: Action,

    /// Let a route send a frame back out of the port it came in on
    #[arg(long)]
    hairpin: bool,

    /// The CPUs to poll on, such as 2,4-7 [default: one that no other instance uses]
    #[arg(long, value_name = "LIST", value_parser = plain::<CpuList>)]
    lcores: Option<CpuList>,

    /// Never sleep, so that the first frames after a quiet spell do not wait
    #[arg(long)]
    busy_poll: bool,

    /// Stop after this long
    #[arg(long, value_name = "S", value_parser = seconds)]
    seconds: Option<Duration>,

    /// Write the counters to this file at exit
    #[arg(long, value_name = "FILE")]
    stats_json: Option<PathBuf>,

    #[command(flatten)]
    ports: port::Options,
}

pub fn run(args: &Args) -> Result<()> {
    let names = args.ports.names();
    if names.is_empty() {
        misuse("give the ports to forward between, each as --port NAME=SPEC");
    }
    let plan = Plan::new(&args.ports)?;
    let check = |action: &Action| {
        action.ports().into_iter().try_for_each(|port| PortId::find(port, names.iter()).map(drop))
    };
    check(&args.unknown).context("--unknown")?;
    check(&args.no_name).context("--no-name")?;
    args.stats_json.as_deref().map_or(Ok(()), crate::file::check_writable)?;

    let Image { legend, table } = match (&args.routes, &args.image) {
        (Some(path), _) => {
            let routes = Routes::open(path, &args.reading.expect())?;
            routes.check(0, check)?;
            routes.build(Builder::new(), args.cell_bits.unwrap_or_default())?
        }
        (_, Some(path)) => {
            let image = Image::read(path)?;
            image
                .legend
                .actions
                .iter()
                .flatten()
                .try_for_each(check)
                .with_context(|| path.display().to_string())?;
            let fields = &image.legend.fields;
            ensure!(
                args.reading.fields.iter().all(|given| given == fields),
                "the image matches {fields}; leave --match out"
            );
            image
        }
        _ => misuse("give --routes or --image"),
    };
    log::info!("table: {}", legend.describe(&table));

    let stop = Stop::on_signals()?;
    let settings = Settings {
        unknown: args.unknown.clone(),
        no_name: args.no_name.clone(),
        hairpin: args.hairpin,
        busy_poll: args.busy_poll,
    };
    let forwarder =
        Forwarder::open(&args.ports, plan, Cpus::choose(args.lcores.as_ref())?, settings)?;
    let table = Arc::new(table);
    let publisher = Publisher::new(View::new(&legend, table.clone(), forwarder.switch())?);
    let (mut stats, result) = forwarder.run(&publisher.reader(), &stop, args.seconds, || ());
    stats.table = (&*table).into();
    log::info!("{}", stats.summary());
    args.stats_json
        .as_deref()
        .map_or(Ok(()), |path| crate::file::replace(path, stats.to_json().as_bytes()))?;
    result
}
