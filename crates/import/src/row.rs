//! A row of a dump, after it is read and before it becomes a route.

use std::net::IpAddr;

use frame::Mac;
use model::name::Field;

/// Which of a Linux bridge's tables a row of `bridge fdb` is from.
#[derive(Clone, Copy, PartialEq)]
pub enum Listing {
    /// The bridge's own, which has the VLAN.
    Bridge,
    /// That of the port's device. A tunnel has the far end there.
    Device,
    /// That of a tunnel, with a group of next hops in place of a far end.
    Group,
}

/// A row that could be a route.
#[derive(Default)]
pub struct Row {
    pub cells: Vec<(Field, String)>,
    pub action: String,
    /// The table and the priority, if the row is an OpenFlow flow.
    pub rank: Option<(u32, u32)>,
    /// The information that the row loses in becoming a route, worded for a warning.
    pub caveat: Option<&'static str>,
    pub vni: Option<u32>,
    /// What a row of `bridge fdb` says besides its name and its device.
    pub listing: Option<Listing>,
    pub far_end: Option<IpAddr>,
}

impl Row {
    pub fn new(cells: Vec<(Field, String)>, action: impl Into<String>) -> Row {
        Row { cells, action: action.into(), ..Row::default() }
    }

    pub fn of_neighbour(ip: &str, port: &str, mac: &str) -> Read {
        let is_group = |ip: IpAddr| ip.is_multicast() || ip == IpAddr::from([255; 4]);
        if Mac::read(mac).is_some_and(Mac::is_group) || ip.parse().is_ok_and(is_group) {
            return Err("a broadcast or multicast entry, which names no single station".into());
        }
        Ok(Row::new(vec![(Field::IpDst, ip.into())], format!("{port} via {mac}")))
    }

    pub fn fields(&self) -> Vec<Field> {
        let mut fields: Vec<_> = self.cells.iter().map(|&(field, _)| field).collect();
        fields.sort_by_key(|field| field.rank());
        fields
    }

    pub fn cell(&self, wanted: Field) -> Option<&str> {
        self.cells.iter().find(|(field, _)| *field == wanted).map(|(_, cell)| &**cell)
    }
}

/// The result of reading a line: a row, or the reason why the line is left out.
pub type Read = Result<Row, String>;

pub const OWN: &str = "the switch's own address";
pub const UNRESOLVED: &str = "a neighbour with no MAC";
pub const NO_PORT: &str = "a row with no port; --port NAME gives such rows one";

/// The kinds of table that a row can be from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Macs,
    Neighbours,
    Flows,
    Rules,
    Routes,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::Macs => "a MAC table",
            Kind::Neighbours => "an ARP or neighbour table",
            Kind::Flows => "a dump of OpenFlow flows",
            Kind::Rules => "a list of l3fwd's rules",
            Kind::Routes => "a listing of Concise's own routes",
        }
    }
}
