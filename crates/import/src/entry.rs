//! An entry of a MAC table or a neighbour table, and the rules that make a row of it.
//!
//! Tables, labelled records and JSON are all read into entries, so these rules hold for them all.

use anyhow::{Result, bail};
use frame::Mac;
use indexmap::IndexSet;
use model::name::Field;
use model::text::number;

use super::choices::suggest;
use super::row::{Kind, NO_PORT, OWN, Read, Row, UNRESOLVED};
use super::vocabulary::{DROPS, OWN_NEIGHBOUR_STATES, OWN_STATES, Role, UNRESOLVED_STATES, is_in};
use super::words::{self, Shape, Word};
use super::{ports, tunnels, vocabulary};

/// One word of an entry, with the column that it is in.
#[derive(Clone)]
pub struct Cell {
    pub role: Role,
    /// The column's title, the label or the JSON key.
    pub title: String,
    pub text: String,
    pub follows_comma: bool,
}

impl Cell {
    pub fn new(role: Role, title: &str, text: &str) -> Cell {
        Cell { role, title: title.into(), text: text.into(), follows_comma: false }
    }

    pub fn of_word(role: Role, title: &str, word: Word) -> Cell {
        Cell { role, title: title.into(), text: word.text, follows_comma: word.follows_comma }
    }
}

/// What the operator has told us that a dump does not say.
#[derive(Clone, Copy)]
pub struct Given<'a> {
    /// The ids of VLANs that have only a name.
    pub vlans: &'a [(String, u16)],
    /// The port of the entries that have none.
    pub port: Option<&'a str>,
    /// The port behind which the remote stations are.
    pub tunnel: Option<&'a str>,
}

pub struct Entry {
    pub kind: Kind,
    pub cells: Vec<Cell>,
}

impl Entry {
    /// Makes an entry, which is a neighbour if it has an IP address.
    pub fn new(cells: Vec<Cell>) -> Entry {
        let has_ip = cells.iter().any(|cell| cell.role == Role::Ip && !words::is_blank(&cell.text));
        Entry { kind: if has_ip { Kind::Neighbours } else { Kind::Macs }, cells }
    }

    /// The cells that a route is made from.
    pub fn sources(&self) -> impl Iterator<Item = &Cell> {
        let key = if self.kind == Kind::Neighbours { Role::Ip } else { Role::Vlan };
        [key, Role::Mac, self.port_role()].into_iter().filter_map(|role| self.filled(role).next())
    }

    /// Returns the entry's row, or the reason why it has none. Fails if the entry is ambiguous.
    pub fn read(&self, given: Given) -> Result<Read> {
        let mac = self.only(Role::Mac, |_| true)?;
        let ports = self.ports()?;
        if ports.is_empty() && self.kind == Kind::Neighbours && self.has_state("remote") {
            return Ok(Err("a neighbour that is attached to another device".into()));
        }
        let ports =
            if ports.is_empty() { Vec::from_iter(given.port.map(String::from)) } else { ports };
        if self.kind == Kind::Neighbours {
            let ip = self.only(Role::Ip, |_| true)?;
            return Ok(self.neighbour(ip, mac, ports::of_neighbour(&ports)?));
        }
        // Some tables have a VLAN's name in one column, and its id in another.
        let id = self.only(Role::Vlan, |vlan| words::shape(vlan) == Shape::Number)?;
        let vlan = if id.is_some() { id } else { self.only(Role::Vlan, |_| true)? };
        Ok(self.station(mac, vlan, ports, given))
    }

    fn station(
        &self,
        mac: Option<&str>,
        vlan: Option<&str>,
        ports: Vec<String>,
        given: Given,
    ) -> Read {
        let mac = mac.ok_or("a row with no MAC")?;
        // In the margin, `L` stands for local and `G` for gateway.
        if self.has_state(OWN_STATES) || self.says_yes(Role::IsOwn) || self.has_flag(['L', 'G']) {
            return Err(OWN.into());
        }
        self.check_enabled()?;
        let is_dropped = self.has_state(DROPS) || self.says_yes(Role::IsDropped);
        let action = match given.tunnel.and_then(|tunnel| self.remote(tunnel, &ports)) {
            _ if is_dropped => "drop".into(),
            Some(action) => action?,
            None => ports::action(ports, mac)?,
        };
        let mut row = Row::new(vec![(Field::EthDst, mac.into())], action);
        let vni = self.cells.iter().find(|cell| vocabulary::normalize(&cell.title) == "vni");
        row.vni = vni.and_then(|cell| cell.text.parse().ok());
        if let Some(vlan) = vlan {
            let id;
            (id, row.caveat) = vlan_id(vlan, given)?;
            row.cells.push((Field::Vlan, id));
        }
        Ok(row)
    }

    /// The action for the station, if it is behind a tunnel.
    fn remote(&self, tunnel: &str, ports: &[String]) -> Option<Result<String, String>> {
        let with_end = |cell: &'_ Cell| Some((cell.title.clone(), tunnels::far_end(&cell.text)?));
        let (titles, ends): (IndexSet<_>, IndexSet<_>) =
            self.cells.iter().filter_map(with_end).unzip();
        match (titles.len(), ends.len()) {
            (_, 0) if !ports.iter().any(|port| tunnels::is_tunnel(port)) => None,
            (_, 0) => Some(Err(tunnels::NO_FAR_END.into())),
            (1, _) | (_, 1) => Some(Ok(tunnels::action(tunnel, ends))),
            _ => Some(Err("a station with IP addresses in several columns".into())),
        }
    }

    fn neighbour(&self, ip: Option<&str>, mac: Option<&str>, port: Option<&str>) -> Read {
        let is_mac =
            |mac: &&str| words::shape(mac) == Shape::Mac && Mac::read(mac) != Some(Mac::default());
        let mac =
            mac.filter(is_mac).filter(|_| !self.has_state(UNRESOLVED_STATES)).ok_or(UNRESOLVED)?;
        let ip = ip
            .and_then(words::ip)
            .ok_or("a neighbour with no IP address; dump addresses, not names")?;
        if self.has_state(OWN_NEIGHBOUR_STATES) || self.says_yes(Role::IsOwn) {
            return Err(OWN.into());
        }
        self.check_enabled()?;
        // Routers list their own IPv4 addresses among their neighbours, with no age.
        let age = self.cells.iter().find(|cell| cell.role == Role::Age);
        let is_ageless = age.is_some_and(|age| is_in("- h", &age.text));
        if is_ageless && ip.is_ipv4() && !self.has_state("static dynamic permanent s") {
            return Err(format!("{OWN}, or another entry that has no age"));
        }
        let port = port.ok_or(NO_PORT)?;
        ports::check_is_port(port)?;
        Row::of_neighbour(&ip.to_string(), port, mac)
    }

    fn check_enabled(&self) -> Result<(), String> {
        if self.has_flag(['X', 'I']) {
            return Err("an entry that is disabled or invalid".into());
        }
        Ok(())
    }

    /// The most exact of the roles in which the entry has a port.
    fn port_role(&self) -> Role {
        Role::PORTS
            .into_iter()
            .find(|&role| self.filled(role).next().is_some())
            .unwrap_or(Role::Port)
    }

    /// The names of the entry's ports. Fails if two columns give different ports. A neighbour may
    /// have an interface beside its port, because the port is then a member of that interface.
    fn ports(&self) -> Result<Vec<String>> {
        let role = self.port_role();
        let is_rival = |cell: &&Cell| {
            cell.role == role || self.kind == Kind::Macs && cell.role == Role::Interface
        };
        let cells = Vec::from_iter(
            self.cells.iter().filter(is_rival).filter(|cell| !words::is_blank(&cell.text)),
        );
        let mut columns = cells.chunk_by(|left, right| left.title == right.title);
        let Some(first) = columns.next() else { return Ok(Vec::new()) };
        let names = |column: &[&Cell]| {
            ports::names(column.iter().map(|cell| (&*cell.text, cell.follows_comma)))
        };
        match columns.find(|other| names(other) != names(first)) {
            Some(other) => refuse_both(first[0], other[0]),
            None => Ok(names(first)),
        }
    }

    /// Returns the one value with `role` that `is_wanted`. Fails if there are different ones.
    fn only(&self, role: Role, is_wanted: impl Fn(&str) -> bool) -> Result<Option<&str>> {
        let mut cells = self.filled(role).filter(|cell| is_wanted(&cell.text));
        let Some(first) = cells.next() else { return Ok(None) };
        match cells.find(|other| other.text != first.text) {
            Some(other) => refuse_both(first, other),
            None => Ok(Some(&first.text)),
        }
    }

    fn filled(&self, role: Role) -> impl Iterator<Item = &Cell> {
        self.cells.iter().filter(move |cell| cell.role == role && !words::is_blank(&cell.text))
    }

    /// Whether the entry has one of `states`. Some tables put the state in place of the age.
    fn has_state(&self, states: &str) -> bool {
        let is_listed = |cell: &Cell| cell.text.split(['[', '(']).any(|part| is_in(states, part));
        self.filled(Role::State).chain(self.filled(Role::Age)).any(is_listed)
    }

    /// Whether the margin has a group of capital letters that includes one of `flags`.
    fn has_flag(&self, flags: [char; 2]) -> bool {
        let is_flags = |text: &str| text.len() <= 3 && text.bytes().all(|c| c.is_ascii_uppercase());
        self.filled(Role::Margin).any(|cell| is_flags(&cell.text) && cell.text.contains(flags))
    }

    fn says_yes(&self, role: Role) -> bool {
        self.cells.iter().any(|cell| cell.role == role && is_in("* yes y true", &cell.text))
    }
}

fn refuse_both<T>(one: &Cell, other: &Cell) -> Result<T> {
    let part = one.role.part().unwrap_or_default();
    if one.title == other.title {
        bail!(
            "cannot tell whether the {part} is `{}` or `{}`, which are both under `{}`; say which \
             word of a row it is, as in --column {part}=2",
            one.text,
            other.text,
            one.title
        );
    }
    bail!(
        "cannot tell whether the {part} is in `{}` or in `{}`; say which, as in {}",
        one.title,
        other.title,
        suggest(part, &other.title)
    )
}

/// Returns the id of a VLAN, or its name if no id is known, with a caveat if the id is a guess.
fn vlan_id(cell: &str, given: Given) -> Result<(String, Option<&'static str>), String> {
    const GUESSED: &str = "with VLAN ids guessed from VLAN names; --vlan NAME=ID sets other ids";
    let id = |text: &str| number(text, 32).ok();
    if let Some((_, id)) = given.vlans.iter().find(|(name, _)| name == cell) {
        return Ok((id.to_string(), None));
    }
    // Some cells state the id along with other text, as in `10/-/-` and `Default(0001)`.
    let in_brackets = || id(cell.strip_suffix(')')?.rsplit('(').next()?);
    if let Some(id) = cell.split('/').next().and_then(id).or_else(in_brackets) {
        return Ok((id.to_string(), None));
    }
    match words::vlan_in_name(cell) {
        Some(id) => Ok((id.to_string(), Some(GUESSED))),
        None if is_in("untagged", cell) => Ok(("0".into(), None)),
        None if is_in("all", cell) => Err("a row for all VLANs at once".into()),
        None if cell.contains('/') && words::shape(cell) == Shape::Port => {
            Err("a row of a routed port, which is in no VLAN".into())
        }
        None => Ok((cell.into(), None)),
    }
}
