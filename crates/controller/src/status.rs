//! The status of a controller and its switches, as the API and the metrics report it.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use indexmap::IndexMap;
use model::table::{false_match_chance, max_actions};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::handle::Controller;
use crate::rib::SwitchView;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The fields that make up a name.
    #[serde(rename = "match")]
    pub fields: String,
    /// The version of the routes.
    pub version: u64,
    /// The id by which forwarders know this controller's state.
    #[serde(default)]
    pub state_id: String,
    /// The layout of the tables: `othello` or `compact`.
    #[serde(default)]
    pub layout: String,
    /// Only a controller on etcd has this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
    pub switches: IndexMap<String, SwitchReport>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ClusterStatus {
    /// Where this controller's API is.
    pub name: String,
    pub leads: bool,
    /// Whether this controller has been elected, and is still building its tables.
    #[serde(default)]
    pub building: bool,
    /// Where the leader's API is, or null if no leader is known.
    pub leader: Option<String>,
    /// This controller's epoch, or null if it does not lead.
    pub epoch: Option<u64>,
    /// What keeps this controller from using etcd, or null.
    pub error: Option<String>,
}

impl ClusterStatus {
    /// Why a controller that does not lead takes no changes.
    pub fn why_not(&self) -> String {
        match (&self.error, &self.leader) {
            (Some(error), _) => error.clone(),
            (_, Some(leader)) => {
                format!("this controller is a standby, and the leader is {leader}")
            }
            _ if self.building => "this controller is elected, and builds its tables".into(),
            _ => "a leader is being elected".into(),
        }
    }
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct SwitchReport {
    /// The forwarder's control socket, or null for the forwarder of a built-in controller.
    pub address: Option<String>,
    pub cell_bits: u32,
    pub connected: bool,
    /// Whether the forwarder refuses this controller, in order to keep another owner's table.
    pub held_back: bool,
    /// The version that is in effect, or null while the switch is not connected.
    pub applied_version: Option<u64>,
    /// How many versions the switch is behind, or null if it has not been connected yet.
    pub lag: Option<u64>,
    /// Why the switch is not keeping up, or null if it is.
    pub error: Option<String>,
    /// The latest error, even if it has passed.
    pub last_error: Option<String>,
    pub ports: Option<Vec<String>>,
    /// How often a learned station has moved within ten seconds of its last move.
    pub station_flaps: u64,
    pub table: TableReport,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct TableReport {
    pub names: usize,
    /// How many of the names are neither learned nor pins.
    pub static_routes: usize,
    pub bytes: usize,
    pub version: u64,
    /// The number of different actions, and the most that the cells can hold.
    pub actions: usize,
    pub max_actions: usize,
    /// The chance that an unknown name passes for a known one.
    pub false_match_chance: f64,
    /// Whether `--learn-limit` keeps new stations from being learned.
    pub learn_limit_reached: bool,
}

fn report(view: SwitchView, version: u64) -> (String, SwitchReport) {
    let (switch, table) = (view.switch(), view.table());
    let status = switch.status.borrow().clone();
    let report = SwitchReport {
        address: switch.settings.addr.as_ref().map(ToString::to_string),
        cell_bits: table.cell_bits().get(),
        connected: status.connected,
        held_back: status.is_held_back,
        applied_version: status.applied,
        lag: status.last_applied.map(|applied| version.saturating_sub(applied)),
        error: status.error,
        last_error: status.last_error,
        ports: status.ports.map(|ports| {
            ports.present().iter().map(|port| ports.names[port.index()].to_string()).collect()
        }),
        station_flaps: switch.station_flaps.load(Relaxed),
        table: TableReport {
            names: table.len(),
            static_routes: view.static_routes(),
            bytes: table.size(),
            version,
            actions: view.actions(),
            max_actions: max_actions(switch.settings.width.most()),
            false_match_chance: false_match_chance(view.actions(), table.cell_bits()),
            learn_limit_reached: switch.is_learning_full.load(Relaxed),
        },
    };
    (switch.name().to_string(), report)
}

impl Controller {
    pub async fn status(&self) -> Result<Status> {
        let state_id = self.id().to_string();
        self.read(|rib| Status {
            fields: rib.fields.to_string(),
            version: rib.version,
            layout: rib.layout().to_string(),
            state_id,
            cluster: None,
            switches: rib.views(None).map(|view| report(view, rib.version)).collect(),
        })
        .await
    }
}
