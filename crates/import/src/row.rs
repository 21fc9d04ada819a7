//! A row of a dump, after it is read and before it becomes a route.

use model::name::Field;

/// A row that could be a route.
pub struct Row {
    pub cells: Vec<(Field, String)>,
    pub action: String,
    /// The table and the priority, if the row is an OpenFlow flow.
    pub rank: Option<(u32, u32)>,
    /// The information that the row loses in becoming a route, worded for a warning.
    pub caveat: Option<&'static str>,
}

impl Row {
    pub fn new(cells: Vec<(Field, String)>, action: impl Into<String>) -> Row {
        Row { cells, action: action.into(), rank: None, caveat: None }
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
