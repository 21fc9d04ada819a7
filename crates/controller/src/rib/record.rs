//! Turns a change into the rows that the history keeps of it.

use model::action::Action;
use model::port::PortName;
use model::table::Defaults;

use super::balancer;
use super::contents::{Rib, SwitchView};
use super::transaction::Changes;
use crate::history::{Described, Kind, PageWriter, Recording};

/// `changes` have been prepared on `rib`. Unless the recording `is_kept`, it need only show whether
/// there is anything to record, so it ends at the first route.
pub fn of_changes(rib: &Rib, changes: &Changes, is_kept: bool) -> Recording {
    let mut recording = Recording::default();
    if let Some(setup) = &changes.setup {
        balancer::record::add(&mut recording, &rib.setup, setup);
    }
    if changes.is_stored.contains(&true) {
        add_routes(&mut recording, rib, changes, is_kept);
    }
    for (column, own) in rib.columns.iter().zip(&changes.columns) {
        let Some(new) = &own.policy else { continue };
        let texts = [&column.policy.defaults, &new.defaults].map(defaults);
        recording.add_differences(Kind::Default, column.switch.name().as_str(), texts);
    }
    recording
}

/// The switch `name` is in just one of `old` and `new`.
pub fn of_switch(name: &PortName, old: &Rib, new: &Rib) -> Recording {
    let mut recording = Recording::default();
    let views = [old, new].map(|rib| rib.views(None).find(|view| view.switch().name() == name));
    let address = |view: SwitchView| {
        let address = view.switch().settings.addr.as_ref().map(ToString::to_string);
        Described::from([(name.to_string(), address.unwrap_or_default())])
    };
    recording.add_differences(
        Kind::Switch,
        "",
        views.map(|view| view.map(address).unwrap_or_default()),
    );

    let mut writer = PageWriter::new(Kind::Route, name.as_str());
    for view in views.into_iter().flatten() {
        let actions = &view.column().actions;
        for row in view.rib.control.iter() {
            let Some(text) = row.value(view.at).and_then(|id| actions.static_text(id)) else {
                continue;
            };
            let [before, after] = views.map(|view| view.map(|_| text));
            writer.push(row.name(), before, after);
            recording.counts.count(before, after);
        }
    }
    recording.add(writer);
    let texts = views.map(|view| view.map(|view| defaults(view.defaults())).unwrap_or_default());
    recording.add_differences(Kind::Default, name.as_str(), texts);
    recording
}

fn add_routes(recording: &mut Recording, rib: &Rib, changes: &Changes, is_kept: bool) {
    let switches = rib.columns.iter().map(|column| column.switch.name().as_str());
    let mut writers = Vec::from_iter(switches.map(|name| PageWriter::new(Kind::Route, name)));
    for new in changes.last_rows() {
        let old = rib.control.get(new.name());
        let mut had_route = false;
        let mut has_route = false;
        for (at, (column, own)) in rib.columns.iter().zip(&changes.columns).enumerate() {
            let text = |id: Option<u32>| {
                let (action, text) = own.actions.get(&column.actions, id?);
                (!action.is_dynamic()).then_some(text)
            };
            let before = text(old.and_then(|old| old.value(at)));
            let after = text(new.value(at));
            if before != after {
                writers[at].push(new.name(), before, after);
                had_route |= before.is_some();
                has_route |= after.is_some();
            }
        }
        recording.counts.count(had_route.then_some("old"), has_route.then_some("new"));
        if !is_kept && (had_route || has_route) {
            break;
        }
    }
    for writer in writers {
        recording.add(writer);
    }
}

fn defaults(Defaults { unknown, no_name }: &Defaults) -> Described {
    let entry = |(name, action): (&str, &Option<Action>)| {
        Some((name.to_owned(), action.as_ref()?.to_string()))
    };
    [("unknown", unknown), ("no_name", no_name)].into_iter().filter_map(entry).collect()
}
