//! What the RIB asks of a store.

use anyhow::Result;
use model::name::Match;
use model::port::PortName;

/// What is stored beside the routes.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub fields: Match,
    pub version: u64,
}

/// What is kept for a switch, each as a text by name.
#[derive(Clone, Copy)]
pub enum Keyspace<'a> {
    Routes(&'a PortName),
    Flows(&'a PortName),
}

/// Names with their new texts, or `None` to remove them. A later one overrides an earlier.
pub type Writes<'a> = Box<dyn Iterator<Item = (&'a [u8], Option<&'a str>)> + 'a>;

pub trait Store: Send {
    /// `None` until the first commit.
    fn header(&self) -> Result<Option<Header>>;

    /// The switches that have routes.
    fn switches(&self) -> Result<Vec<String>>;

    /// Gives `each` every name and text of a shelf.
    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()>;

    /// Makes all of it durable, or none. After an error that is not [`Uncertain`], it is none.
    fn commit(&mut self, header: &Header, writes: Vec<(Keyspace, Writes)>) -> Result<()>;
}

/// A commit failed, and the store cannot say that nothing came of it.
#[derive(Debug, thiserror::Error)]
#[error(
    "the state can no longer be trusted to match the routes in memory; restart to read it again"
)]
pub struct Uncertain;
