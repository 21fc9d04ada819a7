//! The importer, which converts a dump of another device's table to routes.
//!
//! Each line is read as the kind of row that it looks like. Then one match is chosen for all rows.
//! Every row that cannot become a route is recorded with the reason.

mod columns;
mod flows;
mod lines;
mod mac_table;
mod row;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io::BufRead;

use anyhow::Result;
use indexmap::IndexMap;
use model::action::Action;
use model::name::{Field, Match};
use model::routes::text;

use row::{Read, Row};

/// The most actions that the message about a conflict names.
const SHOWN: usize = 8;

#[derive(Default)]
pub struct Options {
    /// The fields to keep, where a dump has rows of several kinds.
    pub fields: Option<Match>,
    /// The ids of VLANs that a dump gives by name.
    pub vlans: Vec<(String, u16)>,
}

pub struct Import {
    pub fields: Match,
    pub routes: Vec<(Vec<u8>, Action)>,
    pub rows: usize,
    /// The line numbers of the rows that did not become routes, grouped by the reason.
    pub left_out: IndexMap<String, Vec<u32>>,
    /// The line numbers of the rows that lost information in becoming routes, grouped by what was
    /// lost.
    pub caveats: IndexMap<&'static str, Vec<u32>>,
}

pub fn import(input: impl BufRead, options: &Options) -> Result<Import> {
    let mut lines = Vec::new();
    for line in input.split(b'\n') {
        lines.push(plain(&text::decode(&line?, &mut false)));
    }
    let mut table = mac_table::Reader::new(&options.vlans);
    let mut rows: Vec<(u32, Read)> = Vec::new();
    for (line, number) in lines.iter().zip(1..) {
        match flows::read(line).or_else(|| lines::read(line)) {
            Some(_) if text::is_comment(line.as_bytes()) => {}
            Some(read) => rows.push((number, read)),
            None => table.read(line, number, &mut rows),
        }
    }
    lines::drop_tunnel_ends(&mut rows);
    Ok(to_routes(rows, options))
}

/// Returns a line as a terminal would show it, without colours or a pager's prompt.
fn plain(line: &str) -> String {
    let (mut shown, mut chars) = (String::new(), line.chars());
    while let Some(c) = chars.next() {
        match c {
            '\x1b' => drop(chars.find(char::is_ascii_alphabetic)),
            '\x08' => drop(shown.pop()),
            '\t' => shown.push_str("  "),
            '\u{a0}' => shown.push(' '),
            _ if c.is_control() || c == '\u{feff}' => {}
            _ => shown.push(c),
        }
    }
    ["--More--", "-- More --", "---(more)---"]
        .iter()
        .fold(shown, |line, prompt| line.replace(prompt, ""))
}

/// Turns the rows into routes, and records the repeats and conflicts that are left out.
fn to_routes(mut rows: Vec<(u32, Read)>, options: &Options) -> Import {
    let fields = choose_match(&mut rows, options);
    let mut import = Import {
        fields,
        routes: Vec::new(),
        rows: rows.len(),
        left_out: IndexMap::new(),
        caveats: IndexMap::new(),
    };
    let mut claims = IndexMap::<Vec<u8>, Vec<(u32, Action, Row)>>::new();
    for (line, read) in rows {
        match read.and_then(|row| Ok((parse(&row, &import.fields)?, row))) {
            Ok(((name, action), row)) => claims.entry(name).or_default().push((line, action, row)),
            Err(reason) => import.leave_out(reason, line),
        }
    }
    for (name, claims) in claims {
        // Within one table of flows the highest priority decides, as it did on the switch.
        let mut highest = HashMap::new();
        for (table, priority) in claims.iter().filter_map(|(_, _, row)| row.rank) {
            highest.entry(table).and_modify(|top| *top = priority.max(*top)).or_insert(priority);
        }
        let is_live =
            |row: &Row| row.rank.is_none_or(|(table, priority)| highest[&table] == priority);
        let live: Vec<_> = claims.iter().filter(|(_, _, row)| is_live(row)).collect();
        let (first, action, row) = live[0];
        if live.iter().any(|(_, other, _)| other != action) {
            let actions: indexmap::IndexSet<_> =
                live.iter().map(|(_, action, _)| format!("`{action}`")).collect();
            let more = if actions.len() > SHOWN { " and more" } else { "" };
            let actions = Vec::from_iter(actions.into_iter().take(SHOWN)).join(" and ");
            let reason = format!("a conflict: {} has {actions}{more}", import.fields.print(&name));
            import.left_out.insert(reason, claims.iter().map(|&(line, ..)| line).collect());
            continue;
        }
        for (line, other, _) in claims.iter().filter(|(line, ..)| line != first) {
            let reason = if other == action {
                "a repeat of another row"
            } else {
                "a conflict, lost to a flow of higher priority"
            };
            import.leave_out(reason.into(), *line);
        }
        row.caveat
            .into_iter()
            .for_each(|caveat| import.caveats.entry(caveat).or_default().push(*first));
        import.routes.push((name, action.clone()));
    }
    import.left_out.values_mut().for_each(|lines| lines.sort_unstable());
    import
}

impl Import {
    fn leave_out(&mut self, reason: String, line: u32) {
        self.left_out.entry(reason).or_default().push(line);
    }
}

/// Returns the match in `options`, or else the match that most rows have. Rows of a MAC table gain
/// or lose their VLAN to fit that match.
fn choose_match(rows: &mut [(u32, Read)], options: &Options) -> Match {
    let is_of_mac_table = |row: &Row| row.rank.is_none() && row.cell(Field::EthDst).is_some();
    let of_mac_table = || rows.iter().flat_map(|(_, read)| read).filter(|row| is_of_mac_table(row));
    let has_ids = of_mac_table()
        .filter_map(|row| row.cell(Field::Vlan))
        .all(|vlan| vlan.parse::<u32>().is_ok());
    let by_vlan = match &options.fields {
        Some(fields) => fields.fields().contains(&Field::Vlan),
        None => has_ids && of_mac_table().any(|row| row.cell(Field::Vlan).is_some()),
    };
    let mut counts = IndexMap::<_, usize>::new();
    for row in rows.iter_mut().flat_map(|(_, read)| read) {
        if is_of_mac_table(row) && by_vlan && row.cell(Field::Vlan).is_none() {
            row.cells.push((Field::Vlan, "0".into()));
        } else if is_of_mac_table(row) && !by_vlan && row.cell(Field::Vlan).is_some() {
            row.cells.retain(|(field, _)| *field != Field::Vlan);
            row.caveat = (!has_ids).then_some(
                "without VLANs, because some VLANs have only a name; --vlan NAME=ID gives the ids",
            );
        }
        *counts.entry(row.fields()).or_default() += 1;
    }
    let commonest = counts
        .into_iter()
        .rev()
        .max_by_key(|&(_, count)| count)
        .and_then(|(fields, _)| Match::new(fields).ok());
    options.fields.clone().or(commonest).unwrap_or_default()
}

fn parse(row: &Row, fields: &Match) -> Result<(Vec<u8>, Action), String> {
    let cells: Option<Vec<_>> = fields.fields().iter().map(|&field| row.cell(field)).collect();
    let Some(cells) = cells.filter(|cells| cells.len() == row.cells.len()) else {
        let own: Vec<_> = row.fields().iter().map(Field::to_string).collect();
        return Err(format!(
            "a row with other fields, which --match {} would import",
            own.join(",")
        ));
    };
    let mut name = Vec::new();
    fields.parse_cells(cells, &mut name).map_err(|error| format!("a broken address: {error:#}"))?;
    Ok((name, row.action.parse().map_err(|error| format!("{error:#}"))?))
}
