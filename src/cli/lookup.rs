//! `concise lookup`: prints the action that an image, or a forwarder's stored table, gives to each
//! name.

use std::io::{self, BufRead, BufWriter, Write};
use std::path::{Path, PathBuf};

use agent::Journal;
use anyhow::{Context, Result, ensure};
use controller::store::Embedded;
use model::action::Action;
use model::routes::text;
use model::table::Image;

use super::output::Stdout;

#[derive(clap::Args)]
pub struct Args {
    /// An image from `concise build`, or the --state folder of a forwarder, which may be running
    image: PathBuf,

    /// The names to look up, each with its fields joined by commas [default: one name from each
    /// line of stdin]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let image =
        if args.image.is_dir() { stored_table(&args.image)? } else { Image::read(&args.image)? };
    let actions: Vec<_> =
        image.schema.actions.iter().map(|action| action.as_ref().map(Action::shown)).collect();
    let answer = |text: &str| {
        let id = image.get(&image.schema.fields.parse(text)?);
        anyhow::Ok(id.and_then(|id| actions.get(id)?.as_deref()).unwrap_or("unknown"))
    };
    let mut out = BufWriter::new(Stdout);
    for name in &args.names {
        writeln!(out, "{}", answer(name)?)?;
    }
    if args.names.is_empty() {
        let mut input = text::lines(io::stdin(), None).context("cannot read stdin")?;
        let mut line = Vec::new();
        for number in 1.. {
            // Flush before blocking on stdin, because a program on the other end may wait for each
            // answer before it sends the next name.
            if input.buffer().is_empty() {
                out.flush()?;
            }
            line.clear();
            if input.read_until(b'\n', &mut line).context("cannot read stdin")? == 0 {
                break;
            }
            let name = text::decode(&line[..line.len() - 1], &mut false);
            if !name.trim().is_empty() {
                writeln!(out, "{}", answer(&name).with_context(|| format!("stdin:{number}"))?)?;
            }
        }
    }
    Ok(out.flush()?)
}

fn stored_table(folder: &Path) -> Result<Image> {
    let shown = folder.display();
    ensure!(
        !Embedded::exists(folder),
        "{shown} holds a controller's routes, and no table; ask that controller with `concise route get NAME`"
    );
    Journal::read(folder)?.with_context(|| {
        format!("{shown} holds no table; is it the --state of a forwarder that has been sent one?")
    })
}
