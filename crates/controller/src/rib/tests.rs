//! Tests of the RIB against a plain map, and against replicas that see only the protocol's bytes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use agent::Replica;
use anyhow::{Result, anyhow};
use daemon::file::StateFolder;
use model::action::{Action, DEFAULT_PRIORITY};
use model::layout::Table;
use model::name::Match;
use model::routes::{ReadOptions, Routes};
use model::table::Image;
use othello::CellBits;
use pipeline::Switch;
use protocol::wire::Features;

use super::{RibWriter, TableUpdate, watched};
use crate::attributes::Attributes;
use crate::counts::EditCounts;
use crate::edit::{Edit, Origin, RouteEdit};
use crate::error::ChangeError;
use crate::fleet::{self, Fleet, SwitchSettings};
use crate::store::{Embedded, Header, Keyspace, Store, Writes};

/// A real store whose commits fail while the flag is set. Only one thread uses the flag, so its
/// accesses are `Relaxed` and have no partner.
struct FailingStore(Embedded, Arc<AtomicBool>);

impl Store for FailingStore {
    fn header(&self) -> Result<Option<Header>> {
        self.0.header()
    }

    fn keyspaces(&self) -> Result<Vec<String>> {
        self.0.keyspaces()
    }

    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()> {
        self.0.read(keyspace, each)
    }

    fn commit(
        &mut self,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError> {
        if self.1.load(Ordering::Relaxed) {
            return Err(anyhow!("the disk is full").into());
        }
        self.0.commit(header, writes)
    }
}

/// The tests' attributes are one word, which says whether the route is watchable.
fn read_attributes(text: &str) -> Result<(Attributes, &str)> {
    let (word, rest) = text.split_once(' ').unwrap_or((text, ""));
    let is_watchable = word == "watchable";
    Ok((Attributes { text: word.into(), priority: DEFAULT_PRIORITY, is_watchable }, rest))
}

struct Network {
    writer: RibWriter,
    fleet: Fleet,
    replicas: Vec<Replica>,
    disk_full: Arc<AtomicBool>,
    snapshots: usize,
}

impl Network {
    fn open(folder: &std::path::Path, widths: &[u32]) -> Network {
        let settings = |(at, &bits)| SwitchSettings {
            name: format!("s{at}").parse().unwrap(),
            addr: Some(format!("s{at}.sock").parse().unwrap()),
            width: model::table::Width(CellBits::new(bits).ok()),
        };
        let flags: Vec<_> = widths.iter().enumerate().map(settings).collect();
        let disk_full = Arc::<AtomicBool>::default();
        let store = FailingStore(
            Embedded::open(StateFolder::open(folder).unwrap()).unwrap(),
            disk_full.clone(),
        );
        let layout = std::env::var("CONCISE_TEST_LAYOUT").ok().map(|name| name.parse().unwrap());
        let writer = RibWriter::open(
            &Match::default(),
            layout,
            &flags,
            Some(Box::new(store)),
            read_attributes,
        )
        .unwrap();
        let fleet = writer.rib.read().fleet();
        let mut network = Network { writer, fleet, replicas: Vec::new(), disk_full, snapshots: 0 };
        let switch = Arc::<Switch>::default();
        let replica = |at| {
            Replica::new(switch.clone(), None, Image::from_bytes(&network.snapshot(at)).unwrap())
        };
        network.replicas = (0..widths.len()).map(replica).collect();
        network
    }

    fn snapshot(&self, at: usize) -> Vec<u8> {
        self.writer.rib.read().of(self.fleet[at].id).unwrap().snapshot(Features::ALL)
    }

    fn get(&self, name: &[u8]) -> Vec<Option<Action>> {
        self.writer.rib.read().views(None).map(|view| view.get(name).cloned()).collect()
    }

    fn commit(&mut self, edits: &[&Edit]) -> Result<EditCounts> {
        let changes = self.writer.rib.read().prepare(edits.iter().copied())?;
        let (committed, update) = self.writer.commit(changes).map_err(ChangeError::into_error)?;
        for at in 0..self.replicas.len() {
            match &update {
                TableUpdate::None => {}
                TableUpdate::Deltas(changes) => {
                    self.replicas[at].apply(&changes[at].as_ref().unwrap().to_bytes()).unwrap()
                }
                TableUpdate::Snapshots => {
                    let snapshot = self.snapshot(at);
                    self.replicas[at].install(&snapshot).unwrap();
                }
            }
        }
        self.snapshots += usize::from(matches!(update, TableUpdate::Snapshots));
        Ok(committed[0].counts)
    }

    fn load(&mut self, file: &str, replace: bool) -> Result<EditCounts> {
        let options = ReadOptions { switches: fleet::names(&self.fleet), ..ReadOptions::default() };
        let routes = Routes::read(file.as_bytes(), "file", &options).unwrap();
        self.commit(&[&Edit::load(routes, &self.fleet, replace).unwrap()])
    }

    /// Gives the name `number` an action, in the words of [`Action::decode`], or removes its route.
    fn set(&mut self, number: u32, action: Option<&str>, origin: Origin) -> Result<EditCounts> {
        let action = action.map(|action| Action::decode(action).unwrap());
        self.commit(&[&Edit::Routes(vec![RouteEdit {
            name: mac(number),
            switch: None,
            action,
            origin,
        }])])
    }

    /// What a switch's replica does with each name.
    fn forwards(&self, switch: usize) -> impl Fn(&[u8]) -> Option<String> + use<> {
        let image = Image::from_bytes(&self.replicas[switch].image()).unwrap();
        move |name| image.schema.actions.get(image.get(name)?)?.as_ref().map(Action::to_string)
    }
}

fn mac(number: u32) -> Vec<u8> {
    [&[2, 0][..], &number.to_be_bytes()].concat()
}

#[test]
fn long_random_runs_agree_with_a_map_in_the_rib_the_store_and_the_replicas() {
    const WIDTHS: [u32; 3] = [32, 8, 2];
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &WIDTHS);
    let (mut rng, mut map) =
        (fastrand::Rng::with_seed(1), HashMap::<Vec<u8>, [Option<String>; 3]>::new());
    let mut with_stash = 0;
    for round in 0..1500 {
        let (pool, share) = [(1400, 0.8), (6000, 0.9), (6000, 0.05)][round / 250 % 3];
        // The set of actions changes over time, but the switch with the narrowest cells never gets
        // more actions than it can hold.
        let mut edit = |_| {
            let switch = rng.usize(..3);
            let port = if switch == 2 { rng.usize(..4) } else { round / 20 + rng.usize(..3) };
            let action = (rng.f64() < share).then(|| format!("p{port}").parse().unwrap());
            RouteEdit {
                origin: Origin::User,
                name: mac(rng.u32(..pool)),
                switch: (action.is_some() || rng.bool()).then_some(network.fleet[switch].id),
                action,
            }
        };
        let edits = [1, 90].map(|count| Edit::Routes((0..count).map(&mut edit).collect()));
        network.disk_full.store(round % 50 == 7, Ordering::Relaxed);
        if network.commit(&[&edits[0], &edits[1]]).is_err() {
            assert_eq!(round % 50, 7);
            continue;
        }
        for edit in edits
            .iter()
            .flat_map(|edit| if let Edit::Routes(edits) = edit { &edits[..] } else { &[] })
        {
            for switch in (0..3)
                .filter(|&switch| edit.switch.is_none_or(|only| only == network.fleet[switch].id))
            {
                map.entry(edit.name.clone()).or_default()[switch] =
                    edit.action.as_ref().map(Action::to_string);
            }
        }
        // The compact layout has no stash, so any round will do.
        with_stash += usize::from(
            !matches!(network.replicas[0].table(), Table::Othello(table) if table.stashed() == 0),
        );
        if round % 400 == 399 {
            drop(network);
            network = Network::open(folder.path(), &WIDTHS);
        }
        if round % 25 == 24 {
            let forwards = [0, 1, 2].map(|switch| network.forwards(switch));
            for (name, actions) in &map {
                let got = network.get(name).into_iter().map(|action| Some(action?.to_string()));
                assert_eq!(got.collect::<Vec<_>>(), actions);
                // Only the widest cells are sure to recognise a name without a route as unknown.
                assert!(
                    (0..3)
                        .all(|at| at > 0 && actions[at].is_none()
                            || forwards[at](name) == actions[at])
                );
            }
            assert!((0..3).all(|at| network.replicas[at].table().len()
                == map.values().filter(|row| row[at].is_some()).count()));
        }
    }
    assert!(with_stash > 0);
}

#[test]
fn a_replacing_load_is_the_difference_and_spares_other_switches() {
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &[16, 16]);
    network
        .load(
            "eth_dst,s0,s1\n2:0:0:0:0:1,a,x\n2:0:0:0:0:2,a,y\n2:0:0:0:0:3,a,\n2:0:0:0:0:5,,z\n",
            false,
        )
        .unwrap();
    let counts =
        network.load("eth_dst,s0\n2:0:0:0:0:1,a\n2:0:0:0:0:3,b\n2:0:0:0:0:4,a\n", true).unwrap();
    assert_eq!(
        (counts, network.snapshots),
        (EditCounts { added: 1, changed: 1, removed: 1, unchanged: 1 }, 0)
    );
    assert_eq!(network.get(&mac(2)), [None, Some("y".parse().unwrap())]);
    assert_eq!(network.forwards(0)(&mac(2)), None);
}

#[test]
fn full_cells_refuse_one_more_action_but_let_one_take_anothers_place() {
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &[1]);
    network.load("2:0:0:0:0:1,a\n2:0:0:0:0:2,b\n", false).unwrap();
    let refused = network.load("2:0:0:0:0:3,c\n2:0:0:0:0:4,a\n", false).unwrap_err();
    assert!(format!("{refused:#}").contains("--cell-bits 2") && network.get(&mac(4)) == [None]);

    network.load("2:0:0:0:0:1,c\n", false).unwrap();
    assert_eq!([1, 2].map(|name| network.forwards(0)(&mac(name)).unwrap()), ["c", "b"]);
}

#[test]
fn replicas_learn_when_multicast_routes_come_and_go() {
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &[16]);
    let multicast = |network: &Network| {
        Image::from_bytes(&network.replicas[0].image()).unwrap().schema.multicast_routes.multicast
    };
    network.load("01:00:5e:00:00:01,a\n2:0:0:0:0:1,a\n", false).unwrap();
    assert!(multicast(&network));
    network.load("2:0:0:0:0:1,a\n", true).unwrap();
    assert!(!multicast(&network));
}

#[test]
fn a_change_that_is_applied_in_parts_reaches_the_replicas_as_one_delta() {
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &[32, 16]);
    let file = |names: std::ops::Range<u32>, actions: &str| -> String {
        let rows = names.map(|number| format!("0200{number:08x},{actions}\n"));
        rows.fold("eth_dst,s0,s1\n".to_owned(), |file, row| file + &row)
    };
    network.load(&file(0..100_000, "a,b"), false).unwrap();
    let counts = network.load(&file(1000..101_000, "c,"), true).unwrap();
    assert_eq!((counts.added, counts.changed, counts.removed), (1000, 99_000, 1000));
    assert_eq!((network.snapshots, network.replicas[1].table().len()), (1, 0));
    let forwards = network.forwards(0);
    assert!(
        (0..101_000).all(|number| forwards(&mac(number)) == (number >= 1000).then(|| "c".into()))
    );
}

fn attributed(text: &str) -> Origin {
    Origin::Attributed(Some(read_attributes(text).unwrap().0))
}

#[test]
fn a_watchable_route_can_be_marked_whatever_else_has_filled_the_cells() {
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &[2]);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut refusals = 0;
    for round in 0..1000 {
        let number = rng.u32(..5);
        let port = ["a", "b", "c"][rng.usize(..3)];
        let made = match rng.u8(..5) {
            0 => network.set(number, Some(port), Origin::User),
            1 => network.set(number, Some(port), attributed("watchable")),
            2 => network.set(number, Some(&format!("learned={port}")), Origin::Dynamic),
            _ => Ok(network.set(number, None, Origin::User).unwrap()),
        };
        refusals += usize::from(made.is_err());
        if round % 100 == 99 {
            drop(network);
            network = Network::open(folder.path(), &[2]);
        }
        for number in 0..5 {
            let Some(old) = network.get(&mac(number)).remove(0) else { continue };
            let rib = network.writer.rib.read();
            let is_watchable = old.is_learned()
                || rib.views(None).all(|view| view.attributes(&mac(number)).is_some());
            drop(rib);
            let marked = watched(&old, rng.bool());
            network.set(number, Some(&marked.to_string()), Origin::Marking).unwrap();
            let expected = if is_watchable { marked } else { old };
            assert_eq!(network.forwards(0)(&mac(number)), Some(expected.to_string()));
        }
    }
    assert!(refusals > 0);
}

#[test]
fn a_user_keeps_the_marks_of_a_static_route_but_not_those_of_a_learned_one() {
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &[16]);
    network.set(1, Some("watched=7 a"), attributed("watchable")).unwrap();
    network.set(2, Some("doubted=a"), Origin::Dynamic).unwrap();
    for number in [1, 2] {
        network.set(number, Some("b"), Origin::User).unwrap();
        network.set(number, Some("learned=c"), Origin::Dynamic).unwrap();
        network.set(number, None, Origin::Dynamic).unwrap();
    }
    assert_eq!(
        [1, 2].map(|number| network.forwards(0)(&mac(number)).unwrap()),
        ["watched=7 b", "b"]
    );
}

#[test]
fn a_follower_is_told_of_each_change_that_is_made_and_of_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let mut network = Network::open(folder.path(), &[16]);
    let (sender, told) = std::sync::mpsc::channel();
    let follower = move |diff: super::Diff| {
        for (_, route) in diff.routes() {
            let text = |route: super::Route| {
                format!("{} {}", route.action, route.attributes.map_or("-", |own| &own.text))
            };
            sender.send(route.map_or("gone".into(), text)).unwrap();
        }
    };
    network.writer.follow(network.fleet[0].id, |_| Box::new(follower)).unwrap();
    network.set(1, Some("a"), Origin::User).unwrap();
    network.set(1, Some("a"), attributed("x")).unwrap();
    network.set(1, Some("a"), attributed("x")).unwrap();
    network.disk_full.store(true, Ordering::Relaxed);
    network.set(1, Some("c"), Origin::User).unwrap_err();
    network.disk_full.store(false, Ordering::Relaxed);
    network.load("2:0:0:0:0:1,b\n", false).unwrap();
    network.load("eth_dst,s0\n", true).unwrap();
    network.set(1, Some("a"), Origin::User).unwrap();
    assert_eq!(Vec::from_iter(told.try_iter()), ["a -", "a x", "b x", "gone", "a -"]);
}
