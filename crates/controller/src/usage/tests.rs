//! Tests of the state machine in made-up time, and of the watcher on a real RIB without a switch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use daemon::shutdown::Shutdown;
use model::action::Action;
use model::name::Match;
use model::station::LearnMode;
use othello::CellBits;
use protocol::client::EventChannel;
use protocol::wire::Events;

use super::entries::{PACE, REPORT_DELAY};
use super::{Entries, Wake, Watch, Watcher};
use crate::edit::Origin;
use crate::fleet::SwitchSettings;
use crate::handle::Controller;
use crate::rib::RibWriter;
use crate::switch_handle::SwitchHandle;

const TICK: Duration = Duration::from_millis(500);

/// The timeout, in ticks.
const AGE: u32 = 16;

struct Simulation {
    entries: Entries<usize, ()>,
    start: Instant,
    tick: u32,
    /// Whether each entry has its mark.
    marks: Vec<bool>,
}

impl Simulation {
    fn new(count: usize) -> Simulation {
        let start = Instant::now();
        let mut entries = Entries::new(start);
        for key in 0..count {
            entries.insert(key, (), Watch::Trusted, start);
        }
        Simulation { entries, start, tick: 0, marks: vec![false; count] }
    }

    fn now(&self) -> Instant {
        self.start + self.tick * TICK
    }

    /// Lets a tick pass, after which `reports` arrive, if any do. Returns the idle entries.
    fn step(&mut self, reports: Option<&[usize]>) -> Vec<usize> {
        self.tick += 1;
        let now = self.now();
        if let Some(reports) = reports {
            self.entries.hear(self.start..now);
            for &key in reports {
                self.entries.note_use(key, now);
            }
        }
        let due = self.entries.due(now, |()| AGE * TICK);
        for (key, watch) in due.marks {
            self.marks[key] = watch == Watch::Watched;
            self.entries.note_mark(key, watch, now);
        }
        for &key in &due.idle {
            self.entries.remove(key);
        }
        due.idle
    }
}

#[test]
fn an_entry_goes_only_after_it_was_watched_for_the_whole_timeout() {
    let [silent, talker] = [0, 1];
    let mut simulation = Simulation::new(2);
    let mut watched = None;
    let mut gone = Vec::new();
    for tick in 1..100 {
        let reports = Vec::from_iter(simulation.marks[talker].then_some(talker));
        gone.extend(simulation.step(Some(&reports)).into_iter().map(|key| (tick, key)));
        watched = watched.or(simulation.marks[silent].then_some(tick));
        assert!(reports.is_empty() || !simulation.marks[talker], "a report ends the watch");
    }
    assert_eq!(watched, Some(AGE / 8));
    assert_eq!(gone, [(AGE / 8 + AGE + 1, silent)]);
}

#[test]
fn no_entry_is_idle_within_its_timeout_of_a_use_whatever_becomes_of_the_reports() {
    const COUNT: usize = 20;
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut simulation = Simulation::new(COUNT);
        let mut last_uses = [0; COUNT];
        let mut queue = Vec::new();
        let mut has_lost = false;
        let mut stalled_until = 0;
        for tick in 1..300 {
            for key in (0..COUNT).filter(|&key| tick < 200 && rng.usize(..=key) == 0) {
                last_uses[key] = tick;
                queue.extend(simulation.marks[key].then_some(key));
            }
            if tick < 200 && rng.u8(..40) == 0 {
                queue.clear();
                has_lost = true;
            }
            if tick < 200 && rng.u8(..40) == 0 {
                stalled_until = tick + rng.u32(..2 * AGE);
            }
            let reports = (tick >= stalled_until).then(|| std::mem::take(&mut queue));
            if reports.is_some() && std::mem::take(&mut has_lost) {
                simulation.entries.note_overflow(simulation.now() + TICK);
            }
            for key in simulation.step(reports.as_deref()) {
                assert!(tick - last_uses[key] > AGE, "seed {seed}, tick {tick}");
            }
        }
        assert_eq!(simulation.entries.len(), 0, "seed {seed}");
    }
}

#[test]
fn a_silent_entry_goes_although_the_busy_ones_could_overflow_the_queue() {
    const SILENT: usize = 0;
    let mut simulation = Simulation::new(5 * PACE);
    let mut gone = Vec::new();
    for _ in 0..4 * AGE {
        let mut reports = Vec::from_iter((1..5 * PACE).filter(|&key| simulation.marks[key]));
        if reports.len() > 2 * PACE {
            reports.truncate(2 * PACE);
            simulation.entries.note_overflow(simulation.now() + TICK);
        }
        gone.extend(simulation.step(Some(&reports)));
    }
    assert_eq!(gone, [SILENT]);
}

#[test]
fn an_entry_whose_mark_cannot_be_made_is_never_idle() {
    let Simulation { mut entries, start, .. } = Simulation::new(1);
    let later = start + 1000 * TICK;
    entries.hear(start..later);
    let due = entries.due(later, |()| TICK);
    assert_eq!(due.marks, [(0, Watch::Watched)]);
    assert!(due.idle.is_empty());
}

/// A switch that has no session, and cells of `bits` bits.
pub fn handle(bits: u32) -> SwitchHandle {
    let width = model::table::Width(Some(CellBits::new(bits).unwrap()));
    let settings = SwitchSettings { name: "s".parse().unwrap(), addr: None, width };
    let writer = RibWriter::open(&Match::default(), None, &[settings], None, |_| unreachable!());
    let (controller, thread) =
        Controller::start(writer.unwrap(), &Shutdown::without_signals()).unwrap();
    thread.detach();
    controller.disconnect("there is no forwarder");
    let switch = controller.fleet()[0].clone();
    SwitchHandle { controller, switch, events: EventChannel::new(LearnMode::All).0 }
}

#[tokio::test]
async fn an_action_that_finds_no_id_fails_no_other() {
    let mut watcher = Watcher::<u8, ()>::new(handle(1), TICK);
    let learn = |last, port: &str| {
        (last, vec![2, 0, 0, 0, 0, last], Some(Action::Learned(port.parse().unwrap())))
    };
    assert_eq!(watcher.edit(Origin::Dynamic, vec![learn(1, "a")]).await, [1]);
    assert_eq!(watcher.edit(Origin::Dynamic, vec![learn(2, "b"), learn(3, "a")]).await, [3]);
}

#[tokio::test]
async fn each_way_of_losing_reports_starts_the_watches_again() {
    let timeout = Duration::from_secs(3600);
    for trouble in ["none", "overflow", "lag", "reconnection", "switch behind", "silence"] {
        let handle = handle(8);
        let mut watcher = Watcher::new(handle.clone(), timeout);
        assert!(matches!(watcher.wait().await, Wake::Sweep));
        let start = Instant::now();
        watcher.entries.insert(1, (), Watch::Always, start);
        if trouble != "switch behind" {
            handle.switch.status.send_modify(|status| {
                status.error = None;
                status.applied = Some(0);
            });
        }
        let deadline = start + timeout + REPORT_DELAY;
        let heard = match trouble {
            "reconnection" => start + TICK..deadline,
            "silence" => start..deadline - TICK,
            _ => start..deadline,
        };
        let events = Events { has_lost_reports: trouble == "overflow", ..Events::default() };
        let reports = Arc::new((heard, events));
        for _ in 0..if trouble == "lag" { 1000 } else { 1 } {
            handle.events.reports.send(reports.clone()).unwrap();
        }
        assert!(matches!(watcher.wait().await, Wake::Reports(_)));
        let idle = watcher.entries.due(deadline, |()| timeout).idle;
        assert_eq!(idle.is_empty(), trouble != "none", "{trouble}");
    }
}
