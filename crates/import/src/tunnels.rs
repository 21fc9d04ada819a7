//! The rows of stations behind a VXLAN tunnel, which `--tunnel` turns into `PORT to ADDRESS`.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use indexmap::IndexSet;
use model::name::Field;

use super::row::{Listing, Read, Row};
use super::vocabulary::{TUNNEL_PORTS, is_in};
use super::words;

pub const NO_FAR_END: &str = "a station behind a tunnel, whose far end the dump does not give";
const WITHOUT_FAR_END: &str = "without the tunnel's far end; --tunnel PORT keeps it";

/// The address that a word is, or has in brackets as `nve1(192.0.2.1)` does.
pub fn far_end(word: &str) -> Option<IpAddr> {
    let bracketed = word.strip_suffix(')').and_then(|rest| rest.rsplit_once('('));
    words::ip(bracketed.map_or(word, |(_, inside)| inside))
}

pub fn is_tunnel(port: &str) -> bool {
    is_in(TUNNEL_PORTS, port.trim_end_matches(|c: char| !c.is_alphabetic()))
}

/// A station with several far ends is attached to each of them, so they share its flows.
pub fn action(port: &str, ends: impl IntoIterator<Item = IpAddr>) -> String {
    Vec::from_iter(ends.into_iter().map(|end| format!("{port} to {end}"))).join("|")
}

/// A bridge lists a station once with its VLAN, and its port's device may list it again. Leaves
/// the device's rows out, once the bridge's have taken their far ends for the port `tunnel`.
pub fn join_listings(rows: &mut [(u32, Read)], tunnel: Option<&str>) {
    let key = |row: &Row| (row.cell(Field::EthDst).map(String::from), row.action.clone());
    let mut bridged = HashSet::new();
    let mut ends = HashMap::<_, IndexSet<_>>::new();
    let mut tunnels = HashSet::new();
    for row in rows.iter().flat_map(|(_, read)| read) {
        if row.listing == Some(Listing::Bridge) {
            bridged.insert(key(row));
        }
        if let Some(end) = row.far_end {
            ends.entry(key(row)).or_default().insert((end, row.vni));
        }
        if row.far_end.is_some() || row.listing == Some(Listing::Group) {
            tunnels.insert(row.action.clone());
        }
    }
    for (_, read) in rows {
        let Some(row) = read.as_mut().ok().filter(|row| row.listing.is_some()) else { continue };
        let is_bare = row.listing != Some(Listing::Bridge) && row.cell(Field::Vlan).is_none();
        if is_bare && bridged.contains(&key(row)) {
            *read = Err("a device's own entry for a station that the bridge lists too".into());
            continue;
        }
        let Some(port) = tunnel.filter(|_| tunnels.contains(&row.action)) else {
            row.caveat = row.far_end.map(|_| WITHOUT_FAR_END);
            continue;
        };
        let own = row.far_end.map(|end| IndexSet::from([(end, row.vni)]));
        let ends = own.as_ref().or(ends.get(&key(row)));
        // The same MAC may be in several VNIs, and nothing says which is which VLAN's.
        match ends.filter(|ends| ends.iter().all(|(end, _)| *end == ends[0].0)) {
            Some(ends) => {
                row.vni = ends[0].1.filter(|_| ends.len() == 1);
                row.action = action(port, [ends[0].0]);
            }
            None => *read = Err(NO_FAR_END.into()),
        }
    }
}

/// Gives each remote row without a VLAN that of its VNI: the one in `given`, or else the one that
/// all other rows of the VNI have.
pub fn fill_in_vlans(rows: &mut [(u32, Read)], tunnel: &str, given: &[(String, u16)]) {
    let mut vlans = HashMap::<_, IndexSet<String>>::new();
    for row in rows.iter().flat_map(|(_, read)| read) {
        vlans.entry(row.vni).or_default().extend(row.cell(Field::Vlan).map(String::from));
    }
    let start = format!("{tunnel} to ");
    for row in rows.iter_mut().flat_map(|(_, read)| read) {
        if row.cell(Field::Vlan).is_some() || !row.action.starts_with(&start) {
            continue;
        }
        let told = given.iter().find(|(name, _)| name.parse().ok() == row.vni && row.vni.is_some());
        let seen = Some(&vlans[&row.vni]).filter(|seen| seen.len() == 1 && row.listing.is_none());
        let vlan = told.map(|(_, id)| id.to_string()).or(seen.map(|seen| seen[0].clone()));
        row.cells.extend(vlan.map(|vlan| (Field::Vlan, vlan)));
    }
}

/// The VNI that a command or a title names for the rows below it, as `VNI 5010` does.
pub fn vni_in(line: &str) -> Option<u32> {
    let mut words = line.split([' ', ':', '=']).filter(|word| !word.is_empty());
    words.find(|word| is_in("vni", word))?;
    words.next()?.parse().ok()
}
