//! The readers of dumps that need no heading: `bridge fdb`, `ip neigh`, and l3fwd's rules.

use std::collections::HashSet;
use std::net::IpAddr;

use model::frame::Mac;
use model::name::Field;

use super::row::{OWN, Read, Row};

const TUNNEL_END: &str = "without the tunnel's far end";

pub fn read(line: &str) -> Option<Read> {
    let words: Vec<_> = line.split_whitespace().collect();
    let first = *words.first()?;
    let after = |key: &str| words.windows(2).find(|pair| pair[0] == key).map(|pair| pair[1]);
    let has = |flag| words.contains(&flag);

    if let Some(dst) = first
        .strip_prefix(['R', 'r'])
        .filter(|dst| dst.split('/').next().is_some_and(|ip| ip.parse::<IpAddr>().is_ok()))
    {
        return Some(rule(dst, &words[1..]));
    }
    let is_neighbour = has("lladdr")
        || has("INCOMPLETE")
        || has("FAILED")
        || first.parse::<IpAddr>().is_ok() && has("dev");
    let is_entry = first.contains(':')
        && (words.get(1) == Some(&"dev") || first.len() == 17 && (has("master") || has("self")));
    if !is_neighbour && !is_entry {
        return None;
    }
    let Some(device) = after("dev") else {
        return Some(Err("a row with no device; dump all devices, not just one".into()));
    };
    Some(match (is_neighbour, after("lladdr")) {
        (true, _) if device == "lo" => Err(OWN.into()),
        (true, Some(mac)) => {
            Ok(Row::new(vec![(Field::IpDst, first.into())], format!("{device} via {mac}")))
        }
        (true, None) => Err("a neighbour with no MAC".into()),
        _ if Mac::read(first) == Some(Mac::default()) => Err("a tunnel's list for flooding".into()),
        // On a tunnel, `permanent` only means that the entry does not age.
        _ if (has("permanent") || has("local")) && !has("dst") => Err(OWN.into()),
        _ => {
            let vlan = after("vlan").map(|vlan| (Field::Vlan, vlan.into()));
            let cells = vlan.into_iter().chain([(Field::EthDst, first.into())]).collect();
            Ok(Row { caveat: has("dst").then_some(TUNNEL_END), ..Row::new(cells, device) })
        }
    })
}

/// Reads an exact-match rule of l3fwd. Its columns are the destination, the source, the destination
/// port, the source port, the protocol and the output.
fn rule(dst: &str, rest: &[&str]) -> Read {
    let rest: Vec<_> = rest.iter().take_while(|word| !word.starts_with('#')).collect();
    let [src, dst_port, src_port, protocol, port] = rest[..] else {
        return Err("not an exact-match rule; prefixes and ranges cannot be matched".into());
    };
    Ok(Row::new(
        Field::FLOW
            .into_iter()
            .zip([src, dst, protocol, src_port, dst_port].map(String::from))
            .collect(),
        *port,
    ))
}

/// A bridge lists a station behind a tunnel twice: once with its VLAN, and once with the tunnel's
/// far end. This function marks the row with the far end as left out.
pub fn drop_tunnel_ends(rows: &mut [(u32, Read)]) {
    let key = |row: &Row| (row.cell(Field::EthDst).map(String::from), row.action.clone());
    let bridged: HashSet<_> = rows
        .iter()
        .flat_map(|(_, read)| read)
        .filter(|row| row.caveat != Some(TUNNEL_END))
        .map(key)
        .collect();
    for (_, read) in rows {
        if read
            .as_ref()
            .is_ok_and(|row| row.caveat == Some(TUNNEL_END) && bridged.contains(&key(row)))
        {
            *read = Err("a tunnel's own entry for a station that the bridge lists too".into());
        }
    }
}
