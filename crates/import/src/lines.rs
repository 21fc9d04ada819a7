//! The readers of dumps that need no heading: `bridge fdb`, `ip neigh`, `arp -a`, and l3fwd's
//! rules.

use std::net::IpAddr;

use frame::Mac;
use model::name::Field;

use super::row::{Kind, Listing, NO_PORT, OWN, Read, Row, UNRESOLVED};

/// A row that was read from one line, with the kind of table and an account of where its parts are.
pub type Found = (Kind, &'static str, Read);

/// Reads a line, if it has one of these forms. `port` stands in for a device that is not named.
pub fn read(line: &str, port: Option<&str>) -> Option<Found> {
    let words: Vec<_> = line.split_whitespace().collect();
    let first = *words.first()?;
    let after = |key: &str| words.windows(2).find(|pair| pair[0] == key).map(|pair| pair[1]);
    let has = |flag| words.iter().any(|word| word.eq_ignore_ascii_case(flag));
    let is_ip = |word: &str| word.parse::<IpAddr>().is_ok();

    if let Some(dst) =
        first.strip_prefix(['R', 'r']).filter(|dst| dst.split('/').next().is_some_and(is_ip))
    {
        return Some((
            Kind::Rules,
            "each rule's five fields and its output",
            rule(dst, &words[1..]),
        ));
    }
    let is_bare = words[1..].iter().all(|word| ["router", "INCOMPLETE", "FAILED"].contains(word));
    if has("lladdr") || is_ip(first) && (words.get(1) == Some(&"dev") || is_bare && words.len() > 1)
    {
        let read = neighbour(first, after("lladdr"), after("dev").or(port));
        return Some((Kind::Neighbours, "the mac from `lladdr` and the port from `dev`", read));
    }
    if let [_, ip, "at", mac, ..] = words[..]
        && let Some(ip) = ip.strip_prefix('(').and_then(|ip| ip.strip_suffix(')'))
    {
        let mac = (!mac.contains("incomplete")).then_some(mac);
        let read = neighbour(ip, mac, after("on").or(port));
        return Some((Kind::Neighbours, "the mac from `at` and the port from `on`", read));
    }
    let is_bridged = first.contains(':')
        && (words.get(1) == Some(&"dev")
            || first.len() == 17
                && (after("master").is_some()
                    || words.get(1) == Some(&"self")
                    || after("dst").is_some()));
    if !is_bridged {
        return None;
    }
    let read = match after("dev").or(port) {
        None => Err(NO_PORT.into()),
        _ if Mac::read(first) == Some(Mac::default()) => Err("a tunnel's list for flooding".into()),
        // On a tunnel, `permanent` only means that the entry does not age.
        _ if (has("permanent") || has("local")) && !has("dst") && !has("nhid") => Err(OWN.into()),
        Some(device) => {
            let vlan = after("vlan").map(|vlan| (Field::Vlan, vlan.into()));
            let cells = vlan.into_iter().chain([(Field::EthDst, first.into())]).collect();
            let listing = if has("nhid") {
                Listing::Group
            } else if has("dst") || has("self") && !has("master") {
                Listing::Device
            } else {
                Listing::Bridge
            };
            Ok(Row {
                listing: Some(listing),
                far_end: after("dst").and_then(|end| end.parse().ok()),
                vni: after("src_vni").or(after("vni")).and_then(|vni| vni.parse().ok()),
                ..Row::new(cells, device)
            })
        }
    };
    Some((Kind::Macs, "any vlan from `vlan` and the port from `dev`", read))
}

fn neighbour(ip: &str, mac: Option<&str>, device: Option<&str>) -> Read {
    match (mac, device) {
        (_, Some("lo")) => Err(OWN.into()),
        (None, _) => Err(UNRESOLVED.into()),
        (_, None) => Err(NO_PORT.into()),
        (Some(mac), Some(device)) => Row::of_neighbour(ip, device, mac),
    }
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
