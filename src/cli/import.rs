//! `concise import`: its flags, and the printing of the routes and of the rows that were left out.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use model::name::Match;
use model::routes::{Writer, text};
use model::text::{count, number};

use super::flags::plain;
use super::output::Stdout;
use crate::import::{Options, import};

/// The most line numbers that a warning lists.
const LINES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// The file to import, or - for stdin. It may hold a switch's MAC table, l3fwd's exact-match
    /// rules, or the output of `bridge fdb show`, `ip neigh`, `ovs-appctl fdb/show` or `ovs-ofctl
    /// dump-flows`
    file: PathBuf,

    /// The header fields that make up a name, joined by commas [default: the fields that most rows
    /// have]
    #[arg(long = "match", value_name = "FIELDS", value_parser = plain::<Match>)]
    fields: Option<Match>,

    /// The id of a VLAN that the file gives only by name. May be repeated
    #[arg(long = "vlan", value_name = "NAME=ID", value_parser = vlan)]
    vlans: Vec<(String, u16)>,

    /// The character encoding of a file that is not Unicode [default: windows-1252]
    #[arg(long, value_name = "NAME", value_parser = super::flags::encoding)]
    encoding: Option<&'static Encoding>,
}

fn vlan(text: &str) -> Result<(String, u16)> {
    let (name, id) = text.rsplit_once('=').context("write NAME=ID, such as servers=30")?;
    Ok((name.into(), number(id, 12)? as u16))
}

pub fn run(args: &Args) -> Result<()> {
    let (input, source) = text::open(&args.file)?;
    let options = Options { fields: args.fields.clone(), vlans: args.vlans.clone() };
    let read = text::lines(input, args.encoding).and_then(|lines| import(lines, &options));
    let import = read.with_context(|| format!("cannot read {source}"))?;
    ensure!(
        import.rows > 0,
        "{source} has no row of a MAC table, a neighbour table, a flow dump or l3fwd's rules"
    );

    let (routes, left_out) = (import.routes.len(), import.rows - import.routes.len());
    log::info!(
        "{source}: {} by {} from {}; {left_out} left out",
        count(routes, "route"),
        import.fields,
        count(import.rows, "row")
    );
    for (reason, lines) in &import.left_out {
        log::warn!("{} left out: {reason} ({})", lines.len(), list(lines));
    }
    for (caveat, lines) in &import.caveats {
        log::warn!("{} imported {caveat} ({})", count(lines.len(), "row"), list(lines));
    }
    ensure!(routes > 0, "no row of {source} can be a route");

    let mut writer = Writer::new(Stdout, &import.fields, &["action"])?;
    for (name, action) in &import.routes {
        writer.row(name, &[&action.to_string()])?;
    }
    Ok(writer.finish()?)
}

fn list(lines: &[u32]) -> String {
    let shown: Vec<_> = lines.iter().take(LINES_SHOWN).map(u32::to_string).collect();
    let (plural, more) = (
        if lines.len() > 1 { "s" } else { "" },
        if lines.len() > LINES_SHOWN { ", …" } else { "" },
    );
    format!("line{plural} {}{more}", shown.join(", "))
}
