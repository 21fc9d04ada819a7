//! The terms on which a change that is valid may still be refused.

use anyhow::{Result, anyhow, ensure};
use model::text::count;

use super::contents::Rib;
use crate::counts::EditCounts;
use crate::edit::Edit;
use crate::error::{Cause, ChangeError};
use crate::history::History;
use crate::terms::{Precondition, RemovalLimit, Versions};

impl Rib {
    pub(super) fn check_precondition(
        &self,
        Precondition { if_match, if_none_match, route, switch }: &Precondition,
        history: &History,
    ) -> Result<(), ChangeError> {
        let switch = switch.as_deref();
        let exists = route.as_ref().is_none_or(|name| {
            let mut views = self.views(None);
            views.any(|view| {
                switch.is_none_or(|switch| switch == view.switch().name().as_str())
                    && view.get(name).is_some()
            })
        });
        let is_current = |&version: &u64| match route {
            _ if version > self.version => false,
            Some(name) => history.has_kept(name, switch, version),
            None => version >= history.latest(),
        };
        let matches = |versions: &Versions| match versions {
            Versions::Any => exists,
            Versions::These(versions) => exists && versions.iter().any(is_current),
        };
        let latest = history.latest();
        let error = if if_none_match.as_ref().is_some_and(matches) {
            anyhow!("If-None-Match fails, because it exists as that header describes it")
        } else if if_match.as_ref().is_none_or(matches) {
            return Ok(());
        } else if exists {
            anyhow!("If-Match fails, because of a later change; the last one is version {latest}")
        } else {
            anyhow!("If-Match fails, because there is no such route")
        };
        Err(ChangeError::Refused(Cause::Outdated, error))
    }

    /// Refuses a load that would have these `counts`, if it removes more than `limit` allows.
    pub(super) fn check_removals(
        &self,
        edit: &Edit,
        counts: EditCounts,
        limit: RemovalLimit,
    ) -> Result<()> {
        let Edit::Load { routes: file, columns, .. } = edit else { return Ok(()) };
        let views = columns.iter().filter_map(|&(switch, _)| self.of(switch).ok());
        let routes = views.map(|view| view.static_routes()).max().unwrap_or(0).max(counts.removed);
        ensure!(
            limit.allows(counts.removed, routes),
            "{} would remove {} of {}, and --max-remove is {limit}; if that is meant, load it with \
             --max-remove 100%",
            file.source,
            counts.removed,
            count(routes, "route"),
        );
        Ok(())
    }
}
