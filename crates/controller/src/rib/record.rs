//! Turns a change into the rows that the history keeps of it.

use std::collections::{BTreeMap, BTreeSet};

use model::action::Action;
use model::pool::Member;
use model::port::PortName;
use model::table::Defaults;

use super::contents::{Rib, SwitchView};
use super::transaction::Changes;
use crate::balancer::setup::Setup;
use crate::history::{Kind, PageWriter, Recording};

/// The text of each thing of one kind, by its name.
type Described = BTreeMap<String, String>;

/// `changes` have been prepared on `rib`. Unless the recording `is_kept`, it need only show whether
/// there is anything to record, so it ends at the first route.
pub fn of_changes(rib: &Rib, changes: &Changes, is_kept: bool) -> Recording {
    let mut recording = Recording::default();
    if let Some(setup) = &changes.setup {
        add_setup(&mut recording, &rib.setup, setup);
    }
    if changes.is_stored.contains(&true) {
        add_routes(&mut recording, rib, changes, is_kept);
    }
    for (column, own) in rib.columns.iter().zip(&changes.columns) {
        let Some(new) = &own.policy else { continue };
        let texts = [&column.policy.defaults, &new.defaults].map(defaults);
        add(&mut recording, Kind::Default, column.switch.name().as_str(), texts);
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
    add(&mut recording, Kind::Switch, "", views.map(|view| view.map(address).unwrap_or_default()));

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
    add(&mut recording, Kind::Default, name.as_str(), texts);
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

/// What the controller works out by itself is left out: who is dead, and what has settled.
fn add_setup(recording: &mut Recording, old: &Setup, new: &Setup) {
    let changed = new.pools_changed_since(old);
    let members = |setup: &Setup| {
        let mut texts = Described::new();
        for (pool, members) in changed.keys().filter_map(|name| setup.pools.get_key_value(name)) {
            for (name, own) in &**members {
                let given = Member::new(own.hop.clone(), own.weight);
                let given = Member { is_draining: own.is_draining, ..given };
                texts.insert(format!("{pool} {name}"), given.to_string());
            }
        }
        texts
    };
    let checks = |setup: &Setup| {
        setup.checks.iter().map(|(pool, check)| (pool.to_string(), check.to_string())).collect()
    };
    let services = |setup: &Setup| {
        let all = setup.services.iter();
        all.map(|(key, own)| (key.to_string(), format!("{} {}", own.pool, own.idle))).collect()
    };
    add(recording, Kind::Member, "", [old, new].map(members));
    if old.checks != new.checks {
        add(recording, Kind::Check, "", [old, new].map(checks));
    }
    if old.services != new.services {
        add(recording, Kind::Service, "", [old, new].map(services));
    }
}

fn defaults(Defaults { unknown, no_name }: &Defaults) -> Described {
    let entry = |(name, action): (&str, &Option<Action>)| {
        Some((name.to_owned(), action.as_ref()?.to_string()))
    };
    [("unknown", unknown), ("no_name", no_name)].into_iter().filter_map(entry).collect()
}

fn add(recording: &mut Recording, kind: Kind, switch: &str, [old, new]: [Described; 2]) {
    let mut writer = PageWriter::new(kind, switch);
    for name in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        let [before, after] = [&old, &new].map(|texts| texts.get(name).map(String::as_str));
        if before != after {
            writer.push(name.as_bytes(), before, after);
            recording.counts.count(before, after);
        }
    }
    recording.add(writer);
}
