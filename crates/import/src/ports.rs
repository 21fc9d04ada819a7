//! The ports of an entry: their names, and which of them are the switch itself.

use anyhow::{Result, ensure};
use frame::Mac;
use indexmap::IndexSet;

use super::row::{NO_PORT, OWN};
use super::vocabulary::{DROPS, OWN_PORTS, VLAN_INTERFACES, is_in};
use super::words::{self, Shape};

/// The most ports in a range such as `Gi1/0/1-48`.
const MAX_RANGE: u16 = 128;

/// Returns the names that the words of a cell spell. The words of a name such as `lag 1`
/// are joined by hyphens, because a port's name cannot have a space. Each word comes with
/// whether a comma stands before it.
pub fn names<'a>(words: impl Iterator<Item = (&'a str, bool)>) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for (word, follows_comma) in words {
        let is_unfinished =
            |last: &&mut String| !last.contains(|c: char| c.is_ascii_digit()) && !is_own(last);
        match names.last_mut().filter(is_unfinished).filter(|_| !follows_comma) {
            Some(last) => *last = format!("{last}-{word}"),
            None => names.push(without_labels(word)),
        }
    }
    names
}

/// Turns `Port:5` into `5`, `Unit:1Port:5` into `1/5`, and `port3(port-id` into `port3`.
fn without_labels(word: &str) -> String {
    match word.split_once("Port:") {
        Some(("", port)) => port.into(),
        Some((unit, port)) => format!("{}/{port}", unit.trim_start_matches("Unit:")),
        None if word.contains(')') => word.into(),
        None => word.split('(').next().unwrap_or(word).into(),
    }
}

/// Returns the action that sends the frames for `mac` to `ports`, or the reason why there is none.
pub fn action(ports: Vec<String>, mac: &str) -> Result<String, String> {
    if ports.is_empty() {
        return Err(NO_PORT.into());
    }
    ports.iter().try_for_each(|port| check_is_port(port))?;
    // A unicast MAC has one port, so `1-4` is then the name of that port.
    let is_group = Mac::read(mac).is_some_and(Mac::is_group);
    let outer = ports.into_iter().filter(|port| !is_own(port));
    let ports: IndexSet<_> =
        outer.flat_map(|port| range(&port).filter(|_| is_group).unwrap_or(vec![port])).collect();
    match &Vec::from_iter(ports)[..] {
        [] => Err(OWN.into()),
        [port] if is_in(DROPS, port) => Ok("drop".into()),
        ports => Ok(ports.join("+")),
    }
}

/// Refuses what stands in a column of ports but says where else a station is.
pub fn check_is_port(port: &str) -> Result<(), String> {
    let groups = port.split([':', '.', '-']);
    let digits = groups.clone().map(str::len).sum::<usize>();
    let is_hex = groups.clone().all(|group| group.bytes().all(|byte| byte.is_ascii_hexdigit()));
    if words::shape(port) == Shape::Ip {
        Err("a station behind a tunnel, with an IP address in place of a port; --tunnel PORT imports it".into())
    } else if is_hex && digits == 20 || is_in("esi", stem(port)) {
        Err("a station on a remote Ethernet segment, whose id is not a port".into())
    } else if words::shape(port) == Shape::Mac {
        Err("a station with a MAC in place of a port".into())
    } else {
        Ok(())
    }
}

/// Returns the one port of a neighbour. In `Vlan10, Ethernet1`, an interface is followed by the
/// port on which the neighbour is.
pub fn of_neighbour(names: &[String]) -> Result<Option<&str>> {
    match names {
        [first, second, ..] if words::shape(second) == Shape::Port => {
            ensure!(
                is_vlan_interface(first),
                "cannot tell whether the port is `{first}` or `{second}`; say which word of a \
                 row it is, as in --column port=-1 for the last"
            );
            Ok(Some(second))
        }
        _ => Ok(names.first().map(String::as_str)),
    }
}

/// Lists the ports of a range such as `1-4`, `Gi1/0/1-4` or `1/1-1/4`.
fn range(text: &str) -> Option<Vec<String>> {
    let (first, last) = text.split_once('-')?;
    let stem = first.trim_end_matches(|c: char| c.is_ascii_digit());
    let first: u16 = first[stem.len()..].parse().ok()?;
    let last: u16 = last.strip_prefix(stem).unwrap_or(last).parse().ok()?;
    let ports = (first..=last).map(|number| format!("{stem}{number}"));
    (first < last && last - first < MAX_RANGE).then(|| ports.collect())
}

/// Whether a port is the switch itself: its processor, its interface in a VLAN, or a port that is
/// marked `(R)` because the switch routes the address.
pub fn is_own(port: &str) -> bool {
    port.ends_with("(R)") || is_in(OWN_PORTS, stem(port)) || is_vlan_interface(port)
}

pub fn is_vlan_interface(port: &str) -> bool {
    is_in(VLAN_INTERFACES, stem(port))
}

fn stem(port: &str) -> &str {
    port.trim_end_matches(|c: char| c.is_ascii_digit() || "./-".contains(c))
}
