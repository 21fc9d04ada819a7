//! Actions, and their text form. An action refers to ports by name, so it means the same on any
//! forwarder.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use crate::address::{parse_end, parse_host};
use crate::port::{PortId, PortList, PortName, vlan_id};
use crate::text::number;
use frame::Mac;

/// The longest text of an action, in bytes.
const MAX_ACTION: usize = 8192;

/// The text of [`Action::Back`]. No port's name has a space.
const INPUT_PORT: &str = "input port";

/// The most members that the text of a group can have.
pub const MAX_MEMBERS: usize = MAX_ACTION / 2;

/// An output port, with an optional next hop.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub port: PortName,
    /// The remote endpoint, if the port is a tunnel.
    pub to: Option<IpAddr>,
    /// The next router or host, if the frame is routed.
    pub via: Option<Via>,
    /// The VLAN in which a routed frame leaves, if it changes its VLAN. 0 removes its tag.
    pub vlan: Option<u16>,
}

impl Hop {
    pub fn plain(port: PortName) -> Hop {
        Hop { port, to: None, via: None, vlan: None }
    }

    /// Whether the hop names nothing but its port.
    pub fn is_plain(&self) -> bool {
        self.to.is_none() && self.via.is_none()
    }

    /// The address of the host that gets the frames, if the hop names one.
    pub fn address(&self) -> Option<IpAddr> {
        match self.via {
            Some(Via::Ip(address) | Via::Ipip(address)) => Some(address),
            Some(Via::Mac(_)) | None => self.to,
        }
    }

    fn check(&self, ports: &PortList) -> Result<()> {
        let name = &self.port;
        let port = PortId::find(name, &ports.names)?;
        let cannot_reach = |address| move || format!("port {name} cannot reach {address}");
        match (ports.tunnel(port), self.to, self.via) {
            (None, Some(_), _) => bail!("port {name} is no tunnel, so it takes no `to`"),
            (None, None, Some(Via::Ip(address) | Via::Ipip(address))) => {
                ports.addressing(port).neighbor_for(address).with_context(cannot_reach(address))?;
            }
            (Some(local), Some(remote), _) => {
                ports.way_to(local, remote).with_context(cannot_reach(remote))?;
            }
            (Some(_), None, Some(_)) => bail!("port {name} is a tunnel; write `{name} to ADDRESS`"),
            (_, None, _) => {}
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    Mac(Mac),
    /// An address whose MAC the forwarder finds out.
    Ip(IpAddr),
    /// The same, and the packet goes to that address inside another.
    Ipip(IpAddr),
}

/// What is done with a frame.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Drop,
    Flood,
    /// Punts the frame to the OpenFlow clients.
    Controller,
    Send(Hop),
    /// Sends a copy of the frame to each of two or more ports.
    Copies(Vec<PortName>),
    /// Sends each flow to one of two or more hops, in proportion to their weights.
    Group(Vec<(Hop, u16)>),
    /// Sends each flow to one member of the pool of this name.
    Pool(PortName),
    /// Sends the frame to the port, and any endpoint, at which its destination was learned. Users
    /// cannot write this action.
    Learned(Hop),
    /// Keeps a service's connection on this pool's member of this name. Users cannot write this
    /// action.
    Pin(PortName, PortName),
    /// Sends the frame out of its input port, besides dropping it, flooding it or sending it to ports.
    Back(Box<Action>),
    /// Sends the frame to one or more ports or floods it, and also punts it to the OpenFlow
    /// clients.
    AndController(Box<Action>),
    /// The action of a route that the lcores must know more about. Users cannot write it.
    Marked(Marks, Box<Action>),
}

/// The OpenFlow priority of a route that was not given one.
pub const DEFAULT_PRIORITY: u16 = 0x8000;

/// What the lcores know of a route besides its action. The table holds no names, so each different
/// set of marks makes a different action.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Marks {
    /// The flow's priority, or the default one if that ranks the same against every rule.
    pub priority: u16,
    /// Whether the lcores report the route's next use, because it may be idle. A flow is used by the
    /// frames to its name, and a learned route by the frames from its station.
    pub is_watched: bool,
}

impl Default for Marks {
    fn default() -> Self {
        Marks { priority: DEFAULT_PRIORITY, is_watched: false }
    }
}

impl Action {
    pub fn port(port: PortName) -> Action {
        Action::Send(Hop::plain(port))
    }

    /// Parses any text that `Display` prints, including the learned, pinning and marked actions
    /// that `FromStr` refuses.
    pub fn decode(text: &str) -> Result<Action> {
        match text.split_once('=') {
            Some((kind @ ("learned" | "doubted"), hop)) => {
                let marks = Marks { is_watched: kind == "doubted", ..Marks::default() };
                Ok(Action::Learned(hop.parse()?).marked(marks))
            }
            Some((kind @ ("pin" | "watched-pin"), names)) => {
                let (pool, member) = names.split_once(' ').context("a pin is cut short")?;
                let marks = Marks { is_watched: kind != "pin", ..Marks::default() };
                Ok(Action::Pin(pool.parse()?, member.parse()?).marked(marks))
            }
            Some((kind @ ("priority" | "watched"), rest)) => {
                let (priority, action) =
                    rest.split_once(' ').context("a marked action is cut short")?;
                let marks = Marks { priority: priority.parse()?, is_watched: kind == "watched" };
                Ok(action.parse::<Action>()?.marked(marks))
            }
            _ => text.parse(),
        }
    }

    /// The action without its marks.
    pub fn bare(&self) -> &Action {
        if let Action::Marked(_, action) = self { action } else { self }
    }

    pub fn marks(&self) -> Marks {
        if let Action::Marked(marks, _) = self { *marks } else { Marks::default() }
    }

    /// This action with `marks` in place of its own.
    pub fn marked(&self, marks: Marks) -> Action {
        let bare = self.bare().clone();
        if marks == Marks::default() { bare } else { Action::Marked(marks, Box::new(bare)) }
    }

    /// The oldest format of an image that can hold the action.
    pub fn format(&self) -> u8 {
        let is_by_address = |hop: &Hop| hop.address().is_some();
        match self {
            _ if self.pool().is_some() || self.is_pin() || self.hops().any(is_by_address) => 3,
            Action::Back(_) => 3,
            Action::Marked(..) if self.is_learned() => 1,
            Action::AndController(action) | Action::Marked(_, action) => action.format().max(2),
            _ if self.changes_vlan() => 2,
            _ => 1,
        }
    }

    pub fn pool(&self) -> Option<&PortName> {
        if let Action::Pool(name) = self.bare() { Some(name) } else { None }
    }

    /// The action's one hop, or those of its group.
    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        let (single, members) = match self.bare() {
            Action::Send(hop) | Action::Learned(hop) => (Some(hop), &[][..]),
            Action::Group(members) => (None, &members[..]),
            _ => (None, &[][..]),
        };
        single.into_iter().chain(members.iter().map(|(hop, _)| hop))
    }

    pub fn is_learned(&self) -> bool {
        matches!(self.bare(), Action::Learned(_))
    }

    pub fn is_pin(&self) -> bool {
        matches!(self.bare(), Action::Pin(..))
    }

    /// Whether the controller makes and removes the route by itself.
    pub fn is_dynamic(&self) -> bool {
        self.is_learned() || self.is_pin()
    }

    /// Whether the action can route a frame into another VLAN.
    pub fn changes_vlan(&self) -> bool {
        self.hops().any(|hop| hop.vlan.is_some())
    }

    /// The action as users see it. A learned action is shown as just its hop.
    pub fn shown(&self) -> String {
        match self.bare() {
            Action::Learned(hop) => hop.to_string(),
            action => action.to_string(),
        }
    }

    /// The ports that the action names.
    pub fn ports(&self) -> Vec<&PortName> {
        match self {
            Action::Drop | Action::Flood | Action::Controller => Vec::new(),
            Action::Pool(_) | Action::Pin(..) => Vec::new(),
            Action::Back(action) | Action::AndController(action) | Action::Marked(_, action) => {
                action.ports()
            }
            Action::Send(hop) | Action::Learned(hop) => vec![&hop.port],
            Action::Copies(ports) => ports.iter().collect(),
            Action::Group(members) => members.iter().map(|(hop, _)| &hop.port).collect(),
        }
    }
}

/// Refuses an action that names a port which is not in `ports`, or a next hop that its port cannot
/// reach.
pub fn check_ports(action: &Action, ports: &PortList) -> Result<()> {
    for port in action.ports() {
        PortId::find(port, &ports.names)?;
    }
    action.hops().try_for_each(|hop| hop.check(ports))
}

impl FromStr for Via {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_like_ip =
            text.contains("::") || text.matches(':').count() > 5 || text.matches('.').count() == 3;
        if is_like_ip { parse_host(text).map(Via::Ip) } else { text.parse().map(Via::Mac) }
    }
}

impl FromStr for Hop {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let words: Vec<_> = text.split_whitespace().collect();
        let is = |word: &str, keyword| word.eq_ignore_ascii_case(keyword);
        let (port, mut rest) = words.split_first().context("a port is missing")?;
        let mut after = |keyword| match *rest {
            [word, value, ref others @ ..] if is(word, keyword) => {
                rest = others;
                Some(value)
            }
            _ => None,
        };
        if let [word, address] = words[1..]
            && is(word, "ipip")
        {
            let via = Some(Via::Ipip(parse_end(address)?));
            return Ok(Hop { via, ..Hop::plain(port.parse()?) });
        }
        let to = after("to");
        let via = after("via");
        let vlan = via.and_then(|_| after("vlan"));
        ensure!(
            rest.is_empty(),
            "a hop is written as PORT, PORT via MAC, PORT via ADDRESS, PORT via MAC vlan ID, \
             PORT ipip ADDRESS, or PORT to ADDRESS"
        );
        let vlan = vlan.map(|id| if id == "0" { Ok(0) } else { vlan_id(id) });
        let hop = Hop {
            port: port.parse()?,
            to: to.map(parse_end).transpose()?,
            via: via.map(str::parse).transpose()?,
            vlan: vlan.transpose()?,
        };
        ensure!(
            !matches!((hop.to, hop.via), (Some(_), Some(Via::Ip(_)))),
            "after `to`, `via` takes the MAC of the inner frame's next hop"
        );
        Ok(hop)
    }
}

impl FromStr for Action {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let fits = |text: &str| {
            ensure!(text.len() <= MAX_ACTION, "an action has at most {MAX_ACTION} bytes");
            Ok(())
        };
        fits(text)?;
        let action =
            parse(text).with_context(|| format!("`{}` is not an action", text.escape_debug()))?;
        // An action is stored in its printed form, which can be longer than `text` and must parse
        // again.
        fits(&action.to_string()).map(|()| action)
    }
}

fn parse(text: &str) -> Result<Action> {
    for (word, action) in
        [("drop", Action::Drop), ("flood", Action::Flood), ("controller", Action::Controller)]
    {
        if text.eq_ignore_ascii_case(word) {
            return Ok(action);
        }
    }
    if text.eq_ignore_ascii_case(INPUT_PORT) {
        return Ok(Action::Back(Box::new(Action::Drop)));
    }
    if let Some(pool) = text.strip_prefix('@') {
        ensure!(!pool.contains(['+', '|', '*']), "a pool cannot be part of copies or of a group");
        return PortName::parse_as(pool, "pool").map(Action::Pool);
    }
    if text.contains('+') {
        ensure!(!text.contains(['|', '*']), "copies (+) and a group (|) cannot be mixed");
        if let Some(sent) = beside("controller", text)? {
            return Ok(Action::AndController(Box::new(sent)));
        }
        if let Some(sent) = beside(INPUT_PORT, text)? {
            return Ok(Action::Back(Box::new(sent)));
        }
        let mut ports = Vec::new();
        for hop in text.split('+').map(str::parse::<Hop>) {
            let Hop { port, to, via, .. } = hop?;
            ensure!(via.is_none(), "copies (+) cannot be routed with via");
            ensure!(
                to.is_none(),
                "copies (+) cannot have `to`; --vtep lists the endpoints of floods"
            );
            ensure!(!ports.contains(&port), "`{port}` is listed twice");
            ports.push(port);
        }
        return Ok(Action::Copies(ports));
    }
    let mut members = text.split('|').map(parse_weighted).collect::<Result<Vec<_>>>()?;
    Ok(if members.len() == 1 { Action::Send(members.remove(0).0) } else { Action::Group(members) })
}

/// The other copies of `text`, if `word` is among them.
fn beside(word: &str, text: &str) -> Result<Option<Action>> {
    let (found, rest): (Vec<_>, Vec<_>) =
        text.split('+').partition(|part| part.trim().eq_ignore_ascii_case(word));
    if found.is_empty() {
        return Ok(None);
    }
    ensure!(found.len() == 1, "`{word}` is listed twice");
    match parse(rest.join("+").trim())? {
        sent @ (Action::Flood
        | Action::Back(_)
        | Action::Copies(_)
        | Action::Send(Hop { to: None, via: None, .. })) => Ok(Some(sent)),
        _ => bail!("`{word}` goes only with ports, or with `flood`"),
    }
}

/// Parses a hop, and the weight that follows it after any star.
pub(crate) fn parse_weighted(text: &str) -> Result<(Hop, u16)> {
    let (hop, weight) = text.split_once('*').unwrap_or((text, "1"));
    let weight = number(weight.trim(), 16).ok().filter(|&weight| weight > 0);
    Ok((hop.parse()?, weight.context("a weight is a whole number from 1 to 65535")? as u16))
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.port)?;
        if let Some(address) = self.to {
            write!(f, " to {address}")?;
        }
        match self.via {
            Some(Via::Mac(mac)) => write!(f, " via {mac}")?,
            Some(Via::Ip(address)) => write!(f, " via {address}")?,
            Some(Via::Ipip(address)) => write!(f, " ipip {address}")?,
            None => {}
        }
        self.vlan.map_or(Ok(()), |vlan| write!(f, " vlan {vlan}"))
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let member = |(hop, weight): &(Hop, u16)| {
            if *weight == 1 { hop.to_string() } else { format!("{hop}*{weight}") }
        };
        match self {
            Action::Drop => f.write_str("drop"),
            Action::Flood => f.write_str("flood"),
            Action::Controller => f.write_str("controller"),
            Action::Learned(hop) => write!(f, "learned={hop}"),
            Action::Marked(_, action) if action.is_learned() => {
                write!(f, "doubted={}", action.shown())
            }
            Action::Pin(pool, member) => write!(f, "pin={pool} {member}"),
            Action::Marked(_, action) if action.is_pin() => write!(f, "watched-{action}"),
            Action::Back(action) if **action == Action::Drop => f.write_str(INPUT_PORT),
            Action::Back(action) => write!(f, "{action}+{INPUT_PORT}"),
            Action::AndController(action) => write!(f, "{action}+controller"),
            Action::Marked(Marks { priority, is_watched }, action) => {
                write!(
                    f,
                    "{}={priority} {action}",
                    if *is_watched { "watched" } else { "priority" }
                )
            }
            Action::Send(hop) => hop.fmt(f),
            Action::Pool(name) => write!(f, "@{name}"),
            Action::Copies(ports) => {
                f.write_str(&ports.iter().map(PortName::as_str).collect::<Vec<_>>().join("+"))
            }
            Action::Group(members) => {
                f.write_str(&members.iter().map(member).collect::<Vec<_>>().join("|"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn actions_print_in_one_spelling_which_reads_back() {
        for (text, printed) in [
            ("Gi1/0/13", "Gi1/0/13"),
            (" DROP ", "drop"),
            (" @up", "@up"),
            ("a via FD00:0::1*2|b via 10.0.0.1", "a via fd00::1*2|b via 10.0.0.1"),
            ("a + Controller+b", "a+b+controller"),
            ("Input Port", "input port"),
            ("controller+input port+in_port", "in_port+input port+controller"),
            ("controller+ flood", "flood+controller"),
            ("a via 2:0:0:0:0:1 VLAN 20*2|b", "a via 02:00:00:00:00:01 vlan 20*2|b"),
            ("a + xe-0/0/51:0.0+7", "a+xe-0/0/51:0.0+7"),
            ("a*1 | b * 3", "a|b*3"),
            ("left  VIA 0200.0000.0009", "left via 02:00:00:00:00:09"),
            (
                "a via 2:0:0:0:0:1*2|a via 2:0:0:0:0:2",
                "a via 02:00:00:00:00:01*2|a via 02:00:00:00:00:02",
            ),
        ] {
            let action: Action = text.parse().unwrap();
            assert_eq!(action.to_string(), printed);
            assert_eq!(printed.parse::<Action>().unwrap(), action);
        }
    }

    #[test]
    fn an_action_too_long_to_be_read_back_is_refused() {
        let group = |members| vec!["a via 2:0:0:0:0:1"; members].join("|");
        assert!(group(340).parse::<Action>().unwrap().to_string().parse::<Action>().is_ok());
        assert!(group(400).len() < MAX_ACTION && group(400).parse::<Action>().is_err());
    }

    #[test]
    fn bad_actions_are_refused() {
        for text in [
            "",
            "a b",
            "a+",
            "a+a",
            "a+b|c",
            "a|b*0",
            "a via x",
            "a vlan 20",
            "a via 2:0:0:0:0:1 vlan 4095",
            "a+drop",
            "drop+controller",
            "drop+input port",
            "input port+input port",
            "input port|a",
            "a+controller+controller",
            "watched=1 a",
            "=1",
            "@",
            "@a|b",
            "a via 10.0.0.256",
            "a via ff02::1",
            "a\u{202e}b",
            "a\u{feff}",
            "a via 2:0:0:0:0:1+b",
        ] {
            assert!(text.parse::<Action>().is_err(), "{text}");
        }
    }
}
