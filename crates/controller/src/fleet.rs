//! The controller's switches: what each is called, where it is, and how its session is doing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use model::action::Action;
use model::name::Field;
use model::port::{PortList, PortName};
use model::table::Width;
use protocol::client::{Inquiry, SwitchStatus};
use protocol::net::Addr;
use protocol::stats::Stats;
use protocol::wire::{Features, Probe, Trace};
use tokio::sync::{Mutex, Notify, mpsc, oneshot, watch};
use tokio::time::timeout;

pub const MAX_SWITCHES: usize = 1000;

/// How long a request waits for a forwarder's counters, or for a trace.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// The switches at one moment, in the order of their ids.
pub type Fleet = Arc<[Arc<Switch>]>;

/// Identifies a switch within this process. An id is never used again, so an edit for a switch that
/// was removed cannot reach another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SwitchId(u64);

/// What `--switch` or `concise switch add` says of a switch.
#[derive(Clone)]
pub struct SwitchSettings {
    pub name: PortName,
    /// The forwarder's control socket, or `None` for the forwarder that this controller is built
    /// into.
    pub addr: Option<Addr>,
    pub width: Width,
}

impl SwitchSettings {
    /// Refuses a switch that cannot join a fleet which has `others`.
    pub fn check<'a>(
        &self,
        mut others: impl ExactSizeIterator<Item = &'a SwitchSettings>,
    ) -> Result<()> {
        let name = self.name.as_str();
        ensure!(others.len() < MAX_SWITCHES, "a controller has at most {MAX_SWITCHES} switches");
        ensure!(
            !name.parse().is_ok_and(|field: Field| field.is_canonical(name)),
            "a switch cannot be named `{name}`, which heads another column of a routes file"
        );
        others.try_for_each(|other| {
            ensure!(other.name != self.name, "there is already a switch named {name}");
            ensure!(
                other.addr != self.addr,
                "switch {name} repeats the address of switch {}",
                other.name
            );
            Ok(())
        })
    }
}

pub struct Switch {
    pub id: SwitchId,
    pub settings: SwitchSettings,
    /// How far this switch's OpenFlow port and datapath id lie after those that the flags give for
    /// all switches. It stays the same while other switches come and go.
    pub number: usize,
    pub status: watch::Sender<SwitchStatus>,
    /// Ends the pause before the switch is dialled again.
    pub(crate) redial: Notify,
    /// Asks the session for the forwarder's counters, and holds the last that it has read.
    pub(crate) stats_wanted: Notify,
    pub(crate) stats: watch::Sender<Bytes>,
    /// The two ends of the queue of probes that wait for the session.
    inquire: mpsc::Sender<Inquiry>,
    pub(crate) inquiries: Mutex<mpsc::Receiver<Inquiry>>,
    /// Whether learning has reached its limit. Only the metrics read this, so it is relaxed.
    pub is_learning_full: AtomicBool,
    /// How often a station has moved that had just moved. This too is relaxed.
    pub station_flaps: AtomicU64,
}

impl Switch {
    pub fn new(settings: SwitchSettings, number: usize) -> Arc<Switch> {
        // Relaxed: the counter only has to give increasing numbers, so it has no partner.
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (inquire, inquiries) = mpsc::channel(1);
        Arc::new(Switch {
            inquire,
            inquiries: Mutex::new(inquiries),
            id: SwitchId(NEXT_ID.fetch_add(1, Relaxed)),
            settings,
            number,
            status: watch::Sender::default(),
            redial: Notify::new(),
            stats_wanted: Notify::new(),
            stats: watch::Sender::default(),
            is_learning_full: AtomicBool::new(false),
            station_flaps: AtomicU64::new(0),
        })
    }

    pub fn name(&self) -> &PortName {
        &self.settings.name
    }

    /// The ports that the switch's routes may name, if it has ever been connected. They include the
    /// ports that were removed, since those may return.
    pub fn ports(&self) -> Option<PortList> {
        self.status.borrow().ports.clone()
    }

    /// The forwarder's counters, unless it is away or slow.
    pub async fn stats(&self) -> Option<Stats> {
        if !self.status.borrow().connected {
            return None;
        }
        let mut stats = self.stats.subscribe();
        self.stats_wanted.notify_one();
        timeout(ANSWER_TIMEOUT, stats.changed()).await.ok()?.ok()?;
        serde_json::from_slice(&stats.borrow()).ok()
    }

    /// The way of a frame through the forwarder, unless that is away or slow.
    pub(crate) async fn trace(&self, probe: Probe) -> Option<Trace> {
        if !self.status.borrow().connected {
            return None;
        }
        let (reply, answer) = oneshot::channel();
        let exchange = async {
            self.inquire.send((probe, reply)).await.ok()?;
            answer.await.ok()
        };
        timeout(ANSWER_TIMEOUT, exchange).await.ok()?
    }

    /// Whether the switch is known to lack `feature`.
    pub fn lacks(&self, feature: Features) -> bool {
        self.status.borrow().features.is_some_and(|features| !features.has(feature))
    }

    /// Refuses actions that the switch is known to be unable to read.
    pub fn check_actions<'a>(&self, actions: impl Iterator<Item = &'a Action>) -> Result<()> {
        let features = self.status.borrow().features;
        match features.filter(|features| !features.has(Features::ALL)) {
            Some(features) => features.check_format(actions.map(Action::format).max().unwrap_or(1)),
            None => Ok(()),
        }
    }

    /// Has a switch that is not connected dialled again at once. If `adopts` is set, it is to take
    /// this controller's table whichever table it holds.
    pub(crate) fn dial_again(&self, adopts: bool) {
        self.status.send_if_modified(|status| {
            status.adopts |= adopts && !status.connected;
            // Without an error, the answer to the edit waits for the outcome of the new attempt.
            status.is_held_back && status.error.take().is_some()
        });
        self.redial.notify_one();
    }

    /// Records that the switch has no session any more, which ends the wait of any edit that was on
    /// its way to the switch.
    pub(crate) fn disconnect(&self, why: &str) {
        self.status.send_modify(|status| {
            (status.connected, status.is_held_back) = (false, false);
            status.set_error(why.into());
        });
    }

    /// Waits until the switch has applied `version`, and returns `true`. Returns `false` if the
    /// switch is disconnected first.
    pub async fn has_applied(&self, version: u64) -> bool {
        let mut status = self.status.subscribe();
        let reached =
            status.wait_for(|status| !status.connected || status.applied >= Some(version));
        reached.await.is_ok_and(|status| status.connected)
    }
}

/// Finds the switch called `name`. The error lists the switches that there are.
pub fn find<'a>(fleet: &'a [Arc<Switch>], name: &str) -> Result<&'a Arc<Switch>> {
    let at = fleet
        .iter()
        .position(|switch| switch.name().as_str() == name)
        .map_or_else(|| PortName::position(name, &names(fleet), ["switch", "switches"]), Ok);
    Ok(&fleet[at?])
}

pub fn names(fleet: &[Arc<Switch>]) -> Vec<PortName> {
    fleet.iter().map(|switch| switch.name().clone()).collect()
}
