//! The reader of the flows that `ovs-ofctl dump-flows` prints.

use frame::Mac;
use model::name::Field;
use model::text::number;

use super::row::{Read, Row};

/// The keys that describe a flow itself, rather than the frames that it matches.
const BOOKKEEPING: &str = "cookie duration n_packets n_bytes n_offload_packets n_offload_bytes \
    idle_age hard_age idle_timeout hard_timeout importance send_flow_rem check_overlap \
    reset_counts no_packet_counts no_byte_counts";

/// The keywords that stand for an EtherType, and in some cases for an IP protocol too.
const SHORTHANDS: &[(&str, &str, Option<&str>)] = &[
    ("ip", "ipv4", None),
    ("ipv6", "ipv6", None),
    ("arp", "arp", None),
    ("rarp", "rarp", None),
    ("mpls", "mpls", None),
    ("icmp", "ipv4", Some("icmp")),
    ("tcp", "ipv4", Some("tcp")),
    ("udp", "ipv4", Some("udp")),
    ("sctp", "ipv4", Some("sctp")),
    ("icmp6", "ipv6", Some("icmpv6")),
    ("tcp6", "ipv6", Some("tcp")),
    ("udp6", "ipv6", Some("udp")),
    ("sctp6", "ipv6", Some("sctp")),
];

/// The prefixes of the actions that change a frame without sending it.
const REWRITES: [&str; 12] = [
    "mod_",
    "set_",
    "load:",
    "move:",
    "strip_vlan",
    "pop_",
    "push_",
    "dec_ttl",
    "dec_mpls_ttl",
    "note:",
    "write_metadata",
    "clear_actions",
];

pub fn read(line: &str) -> Option<Read> {
    let (head, actions) = line.split_once("actions=")?;
    Some(flow(head, actions))
}

fn flow(head: &str, actions: &str) -> Read {
    let (mut cells, mut table, mut priority) = (Vec::new(), 0, 32_768);
    for item in head.split([',', ' ']).filter(|item| !item.is_empty()) {
        let (key, value) =
            item.split_once('=').map_or((item, ""), |(key, value)| (key, value.trim_matches('"')));
        let integer =
            || number(value, 16).map(|number| number as u32).map_err(|_| format!("a broken {key}"));
        match (key, SHORTHANDS.iter().find(|shorthand| shorthand.0 == item)) {
            _ if BOOKKEEPING.split(' ').any(|word| word == key) => {}
            (_, Some(&(_, ether_type, protocol))) => {
                cells.push((Field::EthType, ether_type.into()));
                cells.extend(protocol.map(|protocol| (Field::IpProto, protocol.into())));
            }
            ("table", _) => table = integer().unwrap_or_else(|_| crc32c::crc32c(value.as_bytes())),
            ("priority", _) => priority = integer()?,
            ("vlan_tci" | "vlan_vid", _) => {
                cells.push((Field::Vlan, vlan(key, value).ok_or("a masked flow")?.to_string()))
            }
            ("nw_tos", _) => cells.push((Field::IpDscp, (integer()? >> 2).to_string())),
            _ => {
                let field = key.parse().map_err(|_| {
                    format!("a flow that matches {key}, which Concise cannot match")
                })?;
                cells.push((field, exact(value).ok_or("a masked flow")?.into()));
            }
        }
    }
    // An IP address implies its EtherType. Without that field, one table takes both IPv4 and IPv6.
    if cells.iter().any(|(field, _)| matches!(field, Field::IpSrc | Field::IpDst)) {
        if cells.contains(&(Field::EthType, "arp".into())) {
            return Err("a flow that matches inside ARP".into());
        }
        cells.retain(|(field, _)| *field != Field::EthType);
    }
    if cells.is_empty() {
        return Err("a flow that matches everything; --unknown takes its place".into());
    }
    let (action, rewrites) = action(actions)?;
    let caveat = rewrites.then_some("without the actions that rewrite frames");
    Ok(Row { rank: Some((table, priority)), caveat, ..Row::new(cells, action) })
}

/// Returns a value without its mask, or `None` if the mask leaves out any bit.
fn exact(value: &str) -> Option<&str> {
    let Some((value, mask)) = value.split_once('/') else { return Some(value) };
    let whole =
        if value.contains('.') { ["32", "255.255.255.255"].contains(&mask) } else { mask == "128" };
    (whole || Mac::read(mask) == Some(Mac::BROADCAST)).then_some(value)
}

/// Returns the VLAN id, if the mask covers the whole id and none of the priority bits.
fn vlan(key: &str, text: &str) -> Option<u64> {
    let (value, mask) = text.split_once('/').unwrap_or((text, ""));
    let value = number(value, 16).ok()?;
    let is_exact = if mask.is_empty() {
        key == "vlan_vid" || value == 0
    } else {
        number(mask, 16).ok()? | 0x1000 == 0x1fff
    };
    is_exact.then_some(value & 0xfff)
}

/// Converts a flow's actions to a route's action. The flag says whether the flow changes frames in
/// a way that the route does not.
fn action(actions: &str) -> Result<(String, bool), String> {
    let (mut ports, mut next_hop, mut decrements_ttl, mut rewrites) =
        (Vec::new(), None, false, false);
    for item in actions.split(',').map(str::trim) {
        let written = item.strip_prefix("write_actions(").and_then(|rest| rest.strip_suffix(')'));
        let item = written.unwrap_or(item);
        let port = item.strip_prefix("output:").unwrap_or(item);
        let set_dst = item
            .strip_prefix("mod_dl_dst:")
            .or(item.strip_prefix("set_field:").and_then(|set| set.strip_suffix("->eth_dst")));
        match item {
            "FLOOD" | "ALL" => ports.push("flood"),
            "IN_PORT" => ports.push("input port"),
            "" | "drop" | "clear_actions" => {}
            "dec_ttl" => decrements_ttl = true,
            _ if set_dst.is_some() => next_hop = set_dst,
            _ if port.parse::<u32>().is_ok() || port.starts_with('"') => {
                ports.push(port.trim_matches('"'))
            }
            _ if port != item && !port.contains('[') && port.chars().any(char::is_lowercase) => {
                ports.push(port)
            }
            _ if REWRITES.iter().any(|start| item.starts_with(start)) => rewrites = true,
            _ => {
                return Err(format!(
                    "a flow with the action {}",
                    item.split([':', '(']).next().unwrap_or(item)
                ));
            }
        }
    }
    Ok(match (&ports[..], next_hop) {
        ([], _) => ("drop".into(), false),
        ([port], Some(mac)) if decrements_ttl => (format!("{port} via {mac}"), rewrites),
        _ => (ports.join("+"), rewrites || decrements_ttl || next_hop.is_some()),
    })
}
