//! `concise build`: turns a routes file into an image.

use std::path::PathBuf;

use anyhow::{Result, bail};
use daemon::file;
use daemon::overlap::Files;
use model::layout::Layout;
use model::table::{Image, Width};
use model::text::number;
use othello::{Builder, CellBits};

use super::flags::{RoutesFileFlags, UsageError, plain};
use super::progress;

#[derive(clap::Args)]
pub struct Args {
    /// The routes file to read, or - for stdin
    routes: PathBuf,

    /// The image file to write
    #[arg(short, long, value_name = "IMAGE")]
    output: PathBuf,

    #[command(flatten)]
    reading: RoutesFileFlags,

    /// The bits in each cell of the table: 1, 2, 4, 8, 16 or 32. Wider cells detect more unknown
    /// names [default: 16, or 32 from 66 different actions on]
    #[arg(long, value_name = "N")]
    cell_bits: Option<CellBits>,

    /// The layout of the table: othello, or compact, which takes little more than half the memory
    /// and is slower to change
    #[arg(long, value_name = "NAME", default_value = "othello", value_parser = plain::<Layout>)]
    layout: Layout,

    /// The size of an othello table in cells for each name, from 2.08 to 8 [default: 2.34]
    #[arg(long, value_name = "X", value_parser = builder_of_size)]
    cells_per_name: Option<Builder>,

    /// The seed of the hash. With a fixed seed, the same routes always give the same image
    /// [default: random]
    #[arg(long, value_name = "N", value_parser = |text: &str| number(text, 64))]
    seed: Option<u64>,
}

fn builder_of_size(cells_per_name: &str) -> Result<Builder> {
    Ok(Builder::new().cells_per_name(cells_per_name.parse()?)?)
}

pub fn run(args: &Args) -> Result<()> {
    if args.layout == Layout::Compact && args.cells_per_name.is_some() {
        bail!(UsageError("--cells-per-name is only for --layout othello".into()));
    }
    Files::default()
        .reads("the routes file", [&args.routes])
        .writes("-o", [&args.output])
        .check()?;
    let routes = progress::read_routes(&args.routes, &args.reading.read_options())?;
    let builder =
        args.seed.into_iter().fold(args.cells_per_name.unwrap_or_default(), Builder::seed);
    let Image { schema, table } = progress::during("building the table", || {
        routes.build(args.layout, builder, Width(args.cell_bits))
    })?;
    file::replace(&args.output, &schema.image(table.borrowed()))?;
    log::info!("wrote {}: {}", args.output.display(), schema.describe(table.borrowed()));
    Ok(())
}
