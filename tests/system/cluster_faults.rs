//! A cluster under a seeded schedule of faults, while clients write and read all the time.
//!
//! `CONCISE_FAULTS` sets the number of faults, and `CONCISE_SEED` the schedule.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::controller::forwarder;
use crate::support::etcd::{APIS, Etcd, leader};
use crate::support::relay::Link;
use crate::support::{Daemon, Lab, eventually};

const FLAGS: &str = "--switch s=s.sock --switch t=t.sock --etcd-lease 2";

/// A load of this many routes is stored in chunks.
const LOAD: u64 = 6000;

/// A name of the last change that was acknowledged.
static LAST_MADE: Mutex<Option<String>> = Mutex::new(None);

/// What a client was told of a change that adds `names` routes, which are all its own.
struct Attempt {
    names: u64,
    /// `None` if the answer was that it is not known.
    is_made: Option<bool>,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn name(client: u64, change: usize, index: u64) -> String {
    format!("{:02x}{change:06x}{index:04x}", 4 * client + 2)
}

fn write(lab: &Lab, client: u64, change: usize) -> Attempt {
    let names = if client == 0 && change.is_multiple_of(40) { LOAD } else { 1 };
    let rows = (0..names)
        .map(|index| format!("{},{}\n", name(client, change, index), ["a", "b"][change % 2]));
    lab.write(&format!("{client}.csv"), String::from_iter(rows));
    let is_made = match lab.start(&format!("concise route {APIS} load {client}.csv")).output() {
        Ok(said) => {
            assert!(said.contains(&format!(" {names} added")), "the change was made twice: {said}");
            *LAST_MADE.lock().unwrap() = Some(name(client, change, 0));
            Some(true)
        }
        Err((Some(1), _)) => Some(false),
        Err((Some(3), _)) => None,
        Err(other) => panic!("{other:?}"),
    };
    thread::sleep(Duration::from_millis(20));
    Attempt { names, is_made }
}

/// Asks one controller for the last route that was made. Unless its answer is marked as stale, it
/// must have that route. Returns whether an answer was checked.
fn read(lab: &Lab, at: usize) -> bool {
    thread::sleep(Duration::from_millis(300));
    let Some(name) = LAST_MADE.lock().unwrap().clone() else { return false };
    let ask = format!("curl -sim 0.5 --unix-socket c{at}.sock http://localhost/v1/routes/{name}");
    let answer = lab.start(&ask).output().unwrap_or_default();
    let is_fresh = !answer.contains("concise-stale");
    assert!(!is_fresh || !answer.starts_with("HTTP/1.1 404"), "controller {at} said: {answer}");
    is_fresh && answer.starts_with("HTTP/1.1 200")
}

fn leads(lab: &Lab, at: usize) -> bool {
    lab.succeeds(&format!("curl -fsm 1 --unix-socket c{at}.sock http://localhost/v1/health"))
}

/// Cuts the leader off from etcd for a while, in one direction or in both.
fn cut(rng: &mut fastrand::Rng, lab: &Lab, links: &[Link; 3]) {
    let link = &links[(0..3).find(|&at| leads(lab, at)).unwrap_or(0)];
    link.cut([[true, true], [true, false], [false, true]][rng.usize(..3)]);
    thread::sleep(Duration::from_millis(rng.u64(1000..5000)));
    link.cut([false; 2]);
}

/// Kills or freezes one or two of the six processes for a while, and then brings them back.
fn inject(rng: &mut fastrand::Rng, lab: &Lab, etcd: &mut Etcd, controllers: &mut [Daemon; 3]) {
    let mut faults = BTreeMap::new();
    for _ in 0..rng.u8(1..3) {
        let (victim, prefers_leader) = (rng.usize(..6), rng.bool());
        let leads = |&at: &usize| leads(lab, at);
        let victim = (0..3).filter(|_| victim < 3 && prefers_leader).find(leads).unwrap_or(victim);
        faults.insert(
            victim,
            [Signal::KILL, Signal::STOP, Signal::STOP, Signal::TERM][rng.usize(..4)],
        );
    }
    for (&victim, &signal) in &faults {
        controllers.iter().chain(&etcd.members).nth(victim).unwrap().signal(signal);
    }
    thread::sleep(Duration::from_millis(rng.u64(100..5000)));
    for (victim, signal) in faults {
        let process = controllers.iter_mut().chain(&mut etcd.members).nth(victim).unwrap();
        if signal == Signal::STOP {
            assert!(process.is_running());
            process.signal(Signal::CONT);
            continue;
        }
        if process.is_running() {
            process.signal(Signal::KILL);
        }
        assert!(process.wait().code().is_none_or(|status| status == 0), "{}", process.log());
        match victim.checked_sub(3) {
            None => controllers[victim] = etcd.controller(victim, FLAGS),
            Some(member) => etcd.members[member] = etcd.member(member),
        }
    }
    thread::sleep(Duration::from_millis(rng.u64(..2000)));
}

/// Stops the clients when it is dropped, so that a failure does not leave them writing.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        // The flag carries no other data, so its store and its loads are relaxed.
        self.0.store(true, Relaxed);
    }
}

#[test]
fn every_answer_is_true_after_controllers_and_members_are_killed_frozen_and_cut_off() {
    needs!("etcd", "curl");
    let (lab, is_over) = (&Lab::new(), &AtomicBool::new(false));
    let (mut etcd, _switches) =
        (Etcd::start(lab, 3, ""), ["s", "t"].map(|name| forwarder(lab, name)));
    let links = etcd.links();
    let (mut controllers, mut rng) =
        (etcd.controllers(FLAGS), fastrand::Rng::with_seed(setting("CONCISE_SEED", 1)));
    let attempts = thread::scope(|scope| {
        let run = |client| {
            move || {
                Vec::from_iter(
                    (0..)
                        .take_while(|_| !is_over.load(Relaxed))
                        .map(|change| write(lab, client, change)),
                )
            }
        };
        let (clients, stop) = ([0, 1, 2].map(|client| scope.spawn(run(client))), Stop(is_over));
        let readers = [0, 1, 2].map(|at| {
            let turns = (0..).take_while(|_| !is_over.load(Relaxed));
            scope.spawn(move || turns.filter(|_| read(lab, at)).count())
        });
        for fault in 0..setting("CONCISE_FAULTS", 9) {
            match fault % 3 {
                0 => cut(&mut rng, lab, &links),
                _ => inject(&mut rng, lab, &mut etcd, &mut controllers),
            }
        }
        drop(stop);
        assert!(readers.map(|reader| reader.join().unwrap()).iter().sum::<usize>() > 0);
        clients.map(|client| client.join().unwrap())
    });
    leader(lab);
    assert!(controllers.iter_mut().all(Daemon::is_running));

    let mut listing = String::new();
    eventually("the leader lists its routes", || {
        let mut list = lab.start(&format!("concise route {APIS} list --switch s"));
        let is_fresh = list.wait().success() && !list.log().contains("may be stale");
        listing = list.output().unwrap_or_default();
        is_fresh
    });
    let (names, actions): (Vec<_>, Vec<_>) =
        listing.lines().skip(1).map(|row| row.split_once(',').unwrap()).unzip();
    let (mut stored, mut answers) = (BTreeMap::new(), BTreeMap::new());
    names.iter().for_each(|name| *stored.entry(name[..11].replace(':', "")).or_insert(0) += 1);
    for (client, attempts) in (0..).zip(attempts) {
        for (change, Attempt { names, is_made }) in attempts.into_iter().enumerate() {
            let found = stored.get(&name(client, change, 0)[..8]).copied().unwrap_or(0);
            let expected = if is_made.unwrap_or(found > 0) { names } else { 0 };
            assert_eq!(
                found, expected,
                "change {change} of client {client} was answered {is_made:?}"
            );
            *answers.entry(is_made).or_insert(0) += 1;
        }
    }
    assert!(answers[&Some(true)] > 10);
    println!("{} routes; whether each change was made: {answers:?}", names.len());

    lab.write("names", names.join("\n"));
    for switch in ["s", "t"] {
        assert!(
            lab.run(&format!("concise lookup {switch} <names")).lines().eq(actions.iter().copied())
        );
    }
    for at in 0..3 {
        eventually("each controller has the routes", || {
            lab.start(&format!("concise route --api c{at}.sock list --switch s")).output().as_ref()
                == Ok(&listing)
        });
    }
}
