//! The interface that the RIB needs from a store.

use anyhow::Result;
use model::layout::Layout;
use model::name::Match;
use model::port::PortName;
use protocol::wire::StateId;

/// What is stored beside the routes.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub fields: Match,
    pub layout: Layout,
    pub version: u64,
    /// The first release stored no id.
    pub id: Option<StateId>,
}

/// A map from names to texts. Each switch has one for its routes and one for its flow records.
#[derive(Clone, Copy)]
pub enum Keyspace<'a> {
    Routes(&'a PortName),
    Flows(&'a PortName),
    /// The settings that were changed while the controller ran, by the name of their switch.
    Switches,
}

/// A change to one keyspace.
pub enum Writes<'a> {
    /// Names, each with its new text or with `None` to remove the name. A later write to a name
    /// overrides an earlier one.
    Set(Box<dyn Iterator<Item = (&'a [u8], Option<&'a str>)> + 'a>),
    /// Removes every name.
    Clear,
}

pub trait Store: Send {
    /// Returns the header, or `None` if nothing has been committed yet.
    fn header(&self) -> Result<Option<Header>>;

    /// The switches that have routes.
    fn switches(&self) -> Result<Vec<String>>;

    /// Calls `each` with every name and text in `keyspace`.
    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()>;

    /// Makes `header` and `writes` durable in one atomic commit. After any error other than
    /// [`Uncertain`], the store is unchanged.
    fn commit(&mut self, header: &Header, writes: Vec<(Keyspace, Writes)>) -> Result<()>;
}

/// A commit failed, and the store cannot tell whether it took effect.
#[derive(Debug, thiserror::Error)]
#[error(
    "the state can no longer be trusted to match the routes in memory; restart to read it again"
)]
pub struct Uncertain;
