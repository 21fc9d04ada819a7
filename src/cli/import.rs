//! `concise import`: its flags, and the printing of the routes and of the rows that were left out.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use model::name::Match;
use model::port::PortName;
use model::routes::Writer;
use model::text::{count, number};

use super::flags::plain;
use super::output::Stdout;
use super::progress;
use import::{ColumnChoice, Options, import};

/// The most line numbers that a warning lists.
const LINES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// The file to import, or - for stdin. It may hold a MAC table or an ARP or neighbour table, as
    /// text or JSON, the output of `ovs-ofctl dump-flows`, l3fwd's exact-match rules, or the JSON
    /// of GET /v1/routes
    file: PathBuf,

    /// The header fields that make up a name, joined by commas [default: the fields that most rows
    /// have]
    #[arg(long = "match", value_name = "FIELDS", value_parser = plain::<Match>)]
    fields: Option<Match>,

    /// The id of a VLAN that the file gives only by name, or by its VNI. May be repeated
    #[arg(long = "vlan", value_name = "NAME=ID", value_parser = vlan)]
    vlans: Vec<(String, u16)>,

    /// Which column holds the mac, the ip, the vlan or the port. COLUMN is a heading or a JSON key,
    /// the number of a word in each row (-1 is the last), or none. May be repeated
    #[arg(long = "column", value_name = "PART=COLUMN", value_parser = plain::<ColumnChoice>)]
    columns: Vec<ColumnChoice>,

    /// The port of the rows that name none, as in the dump of a single interface
    #[arg(long, value_name = "NAME", value_parser = plain::<PortName>)]
    port: Option<PortName>,

    /// The tunnel port behind which the remote stations are. Their routes become PORT to ADDRESS
    #[arg(long, value_name = "PORT", value_parser = plain::<PortName>)]
    tunnel: Option<PortName>,

    /// The character encoding of a file that is not Unicode [default: windows-1252]
    #[arg(long, value_name = "NAME", value_parser = super::flags::encoding)]
    encoding: Option<&'static Encoding>,
}

fn vlan(text: &str) -> Result<(String, u16)> {
    let (name, id) = text.rsplit_once('=').context("write NAME=ID, such as servers=30")?;
    Ok((name.into(), number(id, 12)? as u16))
}

pub fn run(args: &Args) -> Result<()> {
    let options = Options {
        fields: args.fields.clone(),
        vlans: args.vlans.clone(),
        columns: args.columns.clone(),
        port: args.port.clone(),
        tunnel: args.tunnel.clone(),
        encoding: args.encoding,
    };
    let (import, source) = progress::reading(&args.file, |input, source| {
        let import = import(input, &options).with_context(|| format!("cannot read {source}"))?;
        Ok((import, source.to_owned()))
    })?;
    ensure!(
        import.rows > 0,
        "{source} has no row of a MAC table, a neighbour table, a flow dump or l3fwd's rules; \
         save the table as the device prints it, as text or JSON"
    );

    for reading in &import.readings {
        log::info!("{source}: read as {reading}");
    }
    let (routes, left_out) = (import.routes.len(), import.rows - import.routes.len());
    log::info!(
        "{source}: {} by {} from {}; {left_out} left out",
        count(routes, "route"),
        import.fields,
        count(import.rows, "row")
    );
    for (reason, lines) in &import.left_out {
        log::warn!("{} left out: {reason} ({})", lines.len(), list(lines, import.is_json));
    }
    for (caveat, lines) in &import.caveats {
        log::warn!(
            "{} imported {caveat} ({})",
            count(lines.len(), "row"),
            list(lines, import.is_json)
        );
    }
    if !import.vlans_without_ids.is_empty() {
        log::warn!("no --vlan gives the id of {}", import.vlans_without_ids.join(", "));
    }
    ensure!(
        routes > 0,
        "no row of {source} can be a route; if its columns were misread, name them with --column"
    );

    let mut writer = Writer::new(Stdout, &import.fields, &["action"])?;
    for (name, action) in &import.routes {
        writer.row(name, &[&action.to_string()])?;
    }
    Ok(writer.finish()?)
}

/// Lists rows by their lines, or by their positions among the entries of JSON.
fn list(rows: &[u32], is_json: bool) -> String {
    let shown: Vec<_> = rows.iter().take(LINES_SHOWN).map(u32::to_string).collect();
    let [one, many] = if is_json { ["entry", "entries"] } else { ["line", "lines"] };
    let more = if rows.len() > LINES_SHOWN { ", …" } else { "" };
    format!("{} {}{more}", if rows.len() > 1 { many } else { one }, shown.join(", "))
}
