//! The feed of changes, by which other parts of the program keep in step with the RIB.

use super::contents::{Route, SwitchView};
use super::transaction::Changes;
use crate::policy::SwitchPolicy;

/// Is called on the committer's thread for each change, which is durable and about to be applied.
/// It follows one switch, until that switch is removed.
pub type Follower = Box<dyn FnMut(Diff) + Send>;

/// One switch's part of a change.
#[derive(Clone, Copy)]
pub struct Diff<'a> {
    pub before: SwitchView<'a>,
    pub(super) changes: &'a Changes,
}

impl<'a> Diff<'a> {
    /// Each name that changes on any switch, with the route that it will have on this one.
    pub fn routes(self) -> impl Iterator<Item = (&'a [u8], Option<Route<'a>>)> {
        let column = self.before.column();
        let own = &self.changes.columns[self.before.at];
        self.changes.last_rows().map(move |row| {
            let name = row.name();
            let action = row.value(self.before.at).map(|id| own.actions.get(&column.actions, id).0);
            let attributes = own.attributes(column, name);
            (name, action.map(|action| Route { name, action, attributes }))
        })
    }

    /// The new policy, if that changes.
    pub fn policy(self) -> Option<&'a SwitchPolicy> {
        self.changes.columns[self.before.at].policy.as_ref()
    }
}
