//! The importer, which converts a dump of another device's table to routes.
//!
//! A wrong route that looks right is worse than none. So the importer refuses a dump that can be
//! read in two ways, and records every row that does not become a route, with the reason.
//!
//! 1. `paste` removes from each line what a terminal added to it, and `wrapped` joins lines.
//! 2. `flows` and `lines` read the forms of line that explain themselves. `json` reads JSON, and
//!    `table` reads all other text, with `heading`, `cells` and `labels`. No reader knows a vendor:
//!    the vendors' words are in `vocabulary`.
//! 3. `entry` decides whether an entry of a MAC table or a neighbour table can be a route.
//! 4. `tunnels` finds the far ends and the VLANs of remote stations, which other rows may have.
//! 5. `routes` chooses one match for all the rows, and settles repeats and conflicts.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod align;
mod cells;
mod choices;
mod dump;
mod entry;
mod flows;
mod heading;
mod json;
mod labels;
mod lines;
mod open_row;
mod paste;
mod ports;
mod routes;
mod row;
mod table;
#[cfg(test)]
mod tests;
mod tunnels;
mod unheaded;
mod vocabulary;
mod words;
mod wrapped;

use std::io::Read;

use anyhow::Result;
use encoding_rs::Encoding;
use model::name::Match;
use model::port::PortName;
use model::routes::text;

use choices::Choices;
pub use choices::ColumnChoice;
use dump::Dump;
use entry::Given;
pub use routes::Import;
use row::Kind;

#[derive(Default)]
pub struct Options {
    /// The fields to keep, where a dump has rows of several kinds or does not name its fields.
    pub fields: Option<Match>,
    /// The ids of VLANs that a dump gives by name.
    pub vlans: Vec<(String, u16)>,
    /// The columns that the operator has identified.
    pub columns: Vec<ColumnChoice>,
    /// The port of the rows that name none.
    pub port: Option<PortName>,
    /// The tunnel port behind which the remote stations are.
    pub tunnel: Option<PortName>,
    /// The encoding of a dump that is not Unicode.
    pub encoding: Option<&'static Encoding>,
}

/// Reads a dump. Fails if it cannot be read, or if a row could be read in more than one way.
pub fn import(input: impl Read, options: &Options) -> Result<Import> {
    let [port, tunnel] =
        [&options.port, &options.tunnel].map(|name| name.as_ref().map(PortName::as_str));
    let given = Given { vlans: &options.vlans, port, tunnel };
    let mut dump = Dump::new(Choices(&options.columns), given);
    let mut table = table::Reader::default();
    let mut lines = paste::lines(input, options.encoding)?.peekable();
    while let Some(line) = lines.next().transpose()? {
        let line = wrapped::record(line, &mut lines);
        let flow = flows::read(&line.text)
            .map(|read| (Kind::Flows, "each flow's match and outputs", read));
        if json::begins(line.text.as_bytes()) {
            table.finish(&mut dump)?;
            json::read(line, &mut lines, options.fields.as_ref(), &mut dump)?;
        } else if paste::is_prompt(&line.text) {
            table.finish(&mut dump)?;
            dump.vni = tunnels::vni_in(&line.text);
        } else if let Some(found) = flow.or_else(|| lines::read(&line.text, given.port)) {
            if !text::is_comment(line.text.as_bytes()) {
                dump.add_row(line.number, found);
            }
        } else if !paste::is_log_message(&line.text) {
            table.read(line, &mut dump)?;
        }
    }
    table.finish(&mut dump)?;
    dump.check_choices()?;
    tunnels::join_listings(&mut dump.rows, tunnel);
    if let Some(tunnel) = tunnel {
        tunnels::fill_in_vlans(&mut dump.rows, tunnel, given.vlans);
    }
    let (readings, is_json) = (dump.readings(), dump.is_json);
    Ok(Import { readings, is_json, ..Import::new(dump.rows, options.fields.as_ref()) })
}
