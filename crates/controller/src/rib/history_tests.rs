//! Tests of the history: a seeded series of changes is rolled back to each of its versions.

use std::collections::BTreeMap;

use daemon::file::StateFolder;
use model::action::Action;

use super::{Removal, RibWriter};
use crate::attributes::ReadAttributes;
use crate::edit::{Edit, Origin, PoolEdit, RouteEdit, ServiceEdit};
use crate::fleet::SwitchSettings;
use crate::store::{Embedded, Header, Keyspace, Store, Writes};

fn switch(name: &str) -> SwitchSettings {
    let addr = format!("{name}.sock").parse().ok();
    SwitchSettings { name: name.parse().unwrap(), addr, width: Default::default() }
}

fn store(folder: &tempfile::TempDir) -> Embedded {
    Embedded::open(StateFolder::open(folder.path()).unwrap()).unwrap()
}

fn open(folder: &tempfile::TempDir) -> RibWriter {
    let store = Some(Box::new(store(folder)) as _);
    let switches = [switch("s"), switch("t")];
    let read: ReadAttributes = |_| anyhow::bail!("no route has attributes");
    RibWriter::open(&"flow".parse().unwrap(), None, &switches, store, read).unwrap()
}

fn route(writer: &RibWriter, host: u32, action: Option<&str>, origin: Origin) -> RouteEdit {
    let name = format!("{},10.0.0.1,6,1,2", std::net::Ipv4Addr::from(host));
    let name = writer.rib.read().fields.parse(&name).unwrap();
    let action = action.map(|text| Action::decode(text).unwrap());
    RouteEdit { name, switch: None, action, origin }
}

fn set(writer: &mut RibWriter, hosts: std::ops::Range<u32>, action: &str) -> u64 {
    let edits = hosts.map(|host| route(writer, host, Some(action), Origin::User)).collect();
    writer.edit(Edit::Routes(edits)).unwrap().0[0].version
}

/// All that a rollback restores.
fn contents(writer: &RibWriter) -> BTreeMap<String, String> {
    let rib = writer.rib.read();
    let mut all = BTreeMap::new();
    for view in rib.views(None) {
        let switch = view.switch().name();
        for route in view.routes().filter(|route| !route.action.is_dynamic()) {
            all.insert(format!("{switch} {:?}", route.name), route.action.to_string());
        }
        all.insert(switch.to_string(), format!("{:?}", view.defaults().unknown));
    }
    for (pool, members) in &rib.setup.pools {
        for (name, own) in &**members {
            let text = format!("{} {} {}", own.hop, own.weight, own.is_draining);
            all.insert(format!("{pool} {name}"), text);
        }
    }
    let checks = rib.setup.checks.iter();
    all.extend(checks.map(|(pool, check)| (format!("check {pool}"), check.to_string())));
    let services = rib.setup.services.iter();
    all.extend(services.map(|(key, own)| (key.to_string(), format!("{} {}", own.pool, own.idle))));
    all
}

/// Makes any change. Some are refused, such as the removal of a pool that is in use.
fn change(writer: &mut RibWriter, rng: &mut fastrand::Rng) {
    let pool = ["web", "db"][rng.usize(..2)];
    let member = format!("m{}", rng.u8(..3)).parse().unwrap();
    let action = [None, Some("a"), Some("b"), Some("@web")][rng.usize(..4)];
    let service = format!("192.0.2.{}:80/tcp", rng.u8(1..3)).parse().unwrap();
    let only = rng.bool().then(|| writer.rib.read().fleet()[rng.usize(..2)].id);
    let of_pool = |edit| Edit::Pool(pool.parse().unwrap(), edit);
    let edit = match rng.u8(..12) {
        0 | 1 => of_pool(PoolEdit::Set(member, "a".parse().unwrap(), rng.u16(1..3))),
        2 => of_pool(PoolEdit::Remove(Some(member))),
        3 => of_pool(if rng.bool() { PoolEdit::Drain(member) } else { PoolEdit::Undrain(member) }),
        4 => of_pool(PoolEdit::Check(rng.bool().then(|| "tcp:80 2 2 3".parse().unwrap()))),
        5 => Edit::Service(ServiceEdit::Set(service, pool.parse().unwrap(), rng.u32(1..3))),
        6 => Edit::Service(ServiceEdit::Remove(service)),
        7 => {
            let action = action.map(|text| text.parse().unwrap());
            return drop(writer.set_defaults(only, |defaults| defaults.unknown = action.clone()));
        }
        8 => Edit::Routes(vec![route(writer, rng.u32(..8), Some("pin=web m0"), Origin::Dynamic)]),
        _ => {
            let edit =
                |_| RouteEdit { switch: only, ..route(writer, rng.u32(..8), action, Origin::User) };
            Edit::Routes((0..3).map(edit).collect())
        }
    };
    let _ = writer.edit(edit);
}

#[test]
fn a_rollback_restores_any_version_across_restarts_and_other_rollbacks() {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut writer = open(&folder);
    let mut past = vec![(0, contents(&writer))];
    for step in 0..600 {
        if step % 10 == 9 {
            let (version, expected) = &past[rng.usize(..past.len())];
            writer.edit(Edit::Rollback(writer.history(), *version)).unwrap();
            assert_eq!(contents(&writer), *expected, "step {step}, to version {version}");
        } else {
            change(&mut writer, &mut rng);
        }
        if step % 50 == 49 {
            let before = contents(&writer);
            drop(writer);
            writer = open(&folder);
            assert_eq!(contents(&writer), before);
        }
        let now = (writer.rib.read().version, contents(&writer));
        let is_recorded = writer.history().latest() > past[past.len() - 1].0;
        assert_eq!(is_recorded, now.1 != past[past.len() - 1].1, "step {step}");
        past.push(now);
    }
}

#[test]
fn the_history_keeps_its_largest_change_beside_its_limit() {
    let folder = tempfile::tempdir().unwrap();
    let mut writer = open(&folder);
    writer.limit_history(100);
    let first = set(&mut writer, 0..20_000, "a");
    let second = set(&mut writer, 0..20_000, "b");
    assert_eq!(writer.history().oldest(), first);
    for host in 0..5 {
        set(&mut writer, host..host + 1, "c");
    }
    drop(writer);

    let mut writer = open(&folder);
    writer.limit_history(100);
    assert_eq!((writer.history().oldest(), writer.history().newest(99).len()), (first, 6));
    set(&mut writer, 5..6, "c");
    assert_eq!(writer.history().oldest(), second);
    assert!(writer.edit(Edit::Rollback(writer.history(), first)).is_err());

    writer.limit_history(0);
    let last = set(&mut writer, 6..7, "c");
    assert_eq!((writer.history().oldest(), writer.history().latest()), (last, last));
    drop(writer);
    let mut keys = 0;
    let mut count = |_: &[u8], _: &str| {
        keys += 1;
        Ok(())
    };
    store(&folder).read(Keyspace::History, &mut count).unwrap();
    assert_eq!(keys, 1);
}

#[test]
fn a_history_with_a_gap_or_a_fault_starts_again_and_the_routes_stay() {
    for (gap, text) in [(1, None), (0, Some("not base64!"))] {
        let folder = tempfile::tempdir().unwrap();
        let version = set(&mut open(&folder), 0..3, "a") + gap;
        let mut other = store(&folder);
        let header = Header { version, ..other.header().unwrap().unwrap() };
        let texts = vec![("0000000000000009 00000000".into(), text.map(Into::into))];
        other.commit(&header, vec![(Keyspace::History, Writes::of(&texts))]).unwrap();
        drop(other);

        let mut writer = open(&folder);
        assert_eq!((writer.history().oldest(), writer.rib.read().len()), (version, 3));
        set(&mut writer, 0..1, "b");
        drop(writer);
        assert_eq!(open(&folder).history().newest(9).len(), 1);
    }
}

#[test]
fn the_routes_of_a_removed_switch_come_back_once_it_is_added_again() {
    let folder = tempfile::tempdir().unwrap();
    let mut writer = open(&folder);
    let version = set(&mut writer, 0..3, "a");
    let before = contents(&writer);
    writer.remove_switch(&"t".parse().unwrap(), Removal::RemoveRoutes).unwrap();
    assert_eq!(writer.history().newest(1)[0].removed, 1 + 3);
    writer.add_switch(switch("t")).unwrap();
    assert_ne!(contents(&writer), before);
    writer.edit(Edit::Rollback(writer.history(), version)).unwrap();
    assert_eq!(contents(&writer), before);
}
