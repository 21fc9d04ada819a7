//! The interface that the RIB needs from a store.

use std::fmt;

use anyhow::Result;
use model::layout::Layout;
use model::name::Match;
use model::port::PortName;
use protocol::wire::StateId;

use crate::error::ChangeError;

/// What is stored beside the routes.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub fields: Match,
    pub layout: Layout,
    pub version: u64,
    /// The first release stored no id.
    pub id: Option<StateId>,
}

/// A map from names to texts. Each switch has one for its routes, one for their attributes and one
/// for its policy.
#[derive(Clone, Copy)]
pub enum Keyspace<'a> {
    Routes(&'a PortName),
    Attributes(&'a PortName),
    Policy(&'a PortName),
    /// The settings that were changed while the controller ran, by the name of their switch.
    Switches,
    /// The members of the pools, by the name of the pool, a space, and their own name.
    Pools,
    /// The health checks, by the name of their pool.
    Checks,
    Services,
    /// The pins of all switches, by the name of their connection.
    Pins,
    /// The outcomes of the latest changes, and the digests of their requests, by their idempotency
    /// keys.
    Receipts,
    Requests,
    History,
    /// Any keyspace, by the name that it is stored under.
    Named(&'a str),
}

const ROUTES: &str = "routes/";

impl fmt::Display for Keyspace<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Keyspace::Routes(switch) => write!(f, "{ROUTES}{switch}"),
            Keyspace::Attributes(switch) => write!(f, "flows/{switch}"),
            Keyspace::Policy(switch) => write!(f, "policy/{switch}"),
            Keyspace::Switches => f.write_str("switches"),
            Keyspace::Pools => f.write_str("pools"),
            Keyspace::Checks => f.write_str("checks"),
            Keyspace::Services => f.write_str("services"),
            Keyspace::Pins => f.write_str("pins"),
            Keyspace::Receipts => f.write_str("receipts"),
            Keyspace::Requests => f.write_str("requests"),
            Keyspace::History => f.write_str("history"),
            Keyspace::Named(name) => f.write_str(name),
        }
    }
}

/// A change to one keyspace.
pub enum Writes<'a> {
    /// Names, each with its new text or with `None` to remove the name. A later write to a name
    /// overrides an earlier one.
    Set(Box<dyn Iterator<Item = (&'a [u8], Option<&'a str>)> + 'a>),
    /// Removes every name.
    Clear,
}

/// Keys, each with its new text or with `None` to remove it.
pub type Texts = Vec<(String, Option<String>)>;

impl<'a> Writes<'a> {
    pub fn of(texts: &'a Texts) -> Self {
        Writes::Set(Box::new(texts.iter().map(|(key, text)| (key.as_bytes(), text.as_deref()))))
    }

    /// The same writes with a shorter lifetime, which a boxed iterator does not get by itself.
    pub fn borrowed<'b>(self) -> Writes<'b>
    where
        'a: 'b,
    {
        match self {
            Writes::Set(writes) => Writes::Set(Box::new(
                writes.map(|(name, text)| -> (&'b [u8], Option<&'b str>) { (name, text) }),
            )),
            Writes::Clear => Writes::Clear,
        }
    }
}

pub trait Store: Send {
    /// Returns the header, or `None` if nothing has been committed yet.
    fn header(&self) -> Result<Option<Header>>;

    /// The names of the keyspaces that are not empty.
    fn keyspaces(&self) -> Result<Vec<String>>;

    /// The switches that have routes.
    fn switches(&self) -> Result<Vec<String>> {
        Ok(self
            .keyspaces()?
            .iter()
            .filter_map(|name| Some(name.strip_prefix(ROUTES)?.into()))
            .collect())
    }

    /// The epoch of the leader that holds the store, if controllers take turns to hold it.
    fn epoch(&self) -> Option<u64> {
        None
    }

    /// Calls `each` with every name and text in `keyspace`, in the order of the names.
    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()>;

    /// Makes `header` and `writes` durable in one atomic commit. After a doubt, the store must be
    /// read again before it is used.
    fn commit(
        &mut self,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError>;
}
