//! The routes that rows become: one match for all of them, and one action for each name.

use std::collections::HashMap;

use indexmap::{IndexMap, IndexSet};
use model::action::Action;
use model::name::{Field, Match};

use super::row::{Read, Row};

/// The most actions or VLANs that one message names.
const SHOWN: usize = 8;

/// The routes of a dump, with an account of every row. A row is known by its line number, or by its
/// position among the entries if the dump is JSON.
#[derive(Default)]
pub struct Import {
    pub fields: Match,
    pub routes: Vec<(Vec<u8>, Action)>,
    pub rows: usize,
    /// The rows that did not become routes, grouped by the reason.
    pub left_out: IndexMap<String, Vec<u32>>,
    /// The rows that lost information in becoming routes, grouped by what was lost.
    pub caveats: IndexMap<&'static str, Vec<u32>>,
    /// Each kind of table that the dump was taken for, with the columns that were read.
    pub readings: Vec<String>,
    pub is_json: bool,
    /// The first few names of VLANs for which no id is known.
    pub vlans_without_ids: Vec<String>,
}

/// One row's claim to give a name its action.
struct Claim {
    line: u32,
    action: Action,
    rank: Option<(u32, u32)>,
    caveat: Option<&'static str>,
}

impl Import {
    /// Turns the rows into routes, and records the repeats and conflicts that are left out.
    pub(super) fn new(mut rows: Vec<(u32, Read)>, wanted: Option<&Match>) -> Import {
        let vlans_without_ids = vlans_without_ids(&rows);
        let fields = choose_match(&mut rows, wanted, vlans_without_ids.is_empty());
        let mut import =
            Import { fields, rows: rows.len(), vlans_without_ids, ..Import::default() };
        let mut claims = IndexMap::<Vec<u8>, Vec<Claim>>::new();
        for (line, read) in rows {
            match read.and_then(|row| Ok((parse(&row, &import.fields)?, row))) {
                Ok(((name, action), Row { rank, caveat, .. })) => {
                    let rivals = claims.entry(name).or_insert_with(|| Vec::with_capacity(1));
                    rivals.push(Claim { line, action, rank, caveat });
                }
                Err(reason) => import.leave_out(reason, line),
            }
        }
        claims.into_iter().for_each(|(name, claims)| import.settle(name, &claims));
        import.left_out.values_mut().for_each(|lines| lines.sort_unstable());
        import
    }

    /// Makes a route for `name` if its claims agree, and leaves out the rows that it does not use.
    fn settle(&mut self, name: Vec<u8>, claims: &[Claim]) {
        // Within one table of flows the highest priority decides, as it did on the switch.
        let mut highest = HashMap::new();
        for (table, priority) in claims.iter().filter_map(|claim| claim.rank) {
            highest.entry(table).and_modify(|top| *top = priority.max(*top)).or_insert(priority);
        }
        let is_live =
            |claim: &&Claim| claim.rank.is_none_or(|(table, priority)| highest[&table] == priority);
        let live: Vec<_> = claims.iter().filter(is_live).collect();
        let winner = live[0];
        if live.iter().any(|claim| claim.action != winner.action) {
            let actions: IndexSet<_> =
                live.iter().map(|claim| format!("`{}`", claim.action)).collect();
            let more = if actions.len() > SHOWN { " and more" } else { "" };
            let actions = Vec::from_iter(actions.into_iter().take(SHOWN)).join(" and ");
            let reason = format!("a conflict: {} has {actions}{more}", self.fields.print(&name));
            self.left_out.insert(reason, claims.iter().map(|claim| claim.line).collect());
            return;
        }
        for loser in claims.iter().filter(|claim| claim.line != winner.line) {
            let reason = if loser.action == winner.action {
                "a repeat of another row"
            } else {
                "a conflict, lost to a flow of higher priority"
            };
            self.leave_out(reason.into(), loser.line);
        }
        if let Some(caveat) = winner.caveat {
            self.caveats.entry(caveat).or_default().push(winner.line);
        }
        self.routes.push((name, winner.action.clone()));
    }

    fn leave_out(&mut self, reason: String, line: u32) {
        self.left_out.entry(reason).or_default().push(line);
    }
}

fn is_of_mac_table(row: &Row) -> bool {
    row.rank.is_none() && row.cell(Field::EthDst).is_some()
}

/// The VLAN of each row of a MAC table that has one.
fn vlans(rows: &[(u32, Read)]) -> impl Iterator<Item = &str> {
    let rows = rows.iter().flat_map(|(_, read)| read).filter(|row| is_of_mac_table(row));
    rows.filter_map(|row| row.cell(Field::Vlan))
}

fn vlans_without_ids(rows: &[(u32, Read)]) -> Vec<String> {
    let names: IndexSet<_> = vlans(rows).filter(|vlan| vlan.parse::<u32>().is_err()).collect();
    names.into_iter().take(SHOWN).map(String::from).collect()
}

/// Returns the match that is `wanted`, or else the match that most rows have. Rows of a MAC table
/// gain or lose their VLAN to fit that match.
fn choose_match(rows: &mut [(u32, Read)], wanted: Option<&Match>, has_ids: bool) -> Match {
    let by_vlan = match wanted {
        Some(fields) => fields.fields().contains(&Field::Vlan),
        None => has_ids && vlans(rows).next().is_some(),
    };
    let by_vni = wanted.is_some_and(|fields| fields.fields().contains(&Field::Vni));
    let mut counts = IndexMap::<_, usize>::new();
    for row in rows.iter_mut().flat_map(|(_, read)| read) {
        row.cells.extend(row.vni.filter(|_| by_vni).map(|vni| (Field::Vni, vni.to_string())));
        if is_of_mac_table(row) && by_vlan && row.cell(Field::Vlan).is_none() {
            row.cells.push((Field::Vlan, "0".into()));
            row.caveat = row.caveat.or(Some("as untagged, in VLAN 0, for want of a VLAN"));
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
    wanted.cloned().or(commonest).unwrap_or_default()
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
