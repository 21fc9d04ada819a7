//! All that decides what a switch does with a frame, and all that can be seen of what it did.

use std::collections::{BTreeMap, BTreeSet};

use std::net::Ipv4Addr;

use frame::Mac;
use model::action::{Action, Hop};
use model::layout::Layout;
use model::policy::PortConfig;
use model::port::{PortName, VlanMode};

use crate::packet::TestFrame;

pub const NEIGHBOR: Mac = Mac([2, 0, 0, 0, 9, 3]);

/// The address of every tunnel port, which is that of the first port. Its UDP port is its number.
pub const LOCAL: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);

/// The VNI that a VLAN can be joined to.
pub fn vni_for(vlan: u16) -> u32 {
    5000 + u32::from(vlan)
}

#[derive(Clone, Debug, Default)]
pub struct Tunnel {
    pub joins: Vec<u16>,
    /// The endpoints for the floods of every VNI.
    pub vteps: BTreeSet<Ipv4Addr>,
}

#[derive(Clone, Debug)]
pub struct Port {
    pub name: PortName,
    pub mac: Mac,
    pub mtu: usize,
    pub vlans: VlanMode,
    /// A routed port has the subnet 10.N.0.0/24, where N is one more than its index. The neighbour
    /// .2 in it has the MAC [`NEIGHBOR`], and .3 has not answered yet.
    pub is_routed: bool,
    pub tunnel: Option<Tunnel>,
    pub config: PortConfig,
    pub is_up: bool,
    pub is_removed: bool,
    pub takes_large: bool,
}

impl Port {
    pub fn new(index: usize, vlans: &str) -> Port {
        Port {
            name: format!("p{index}").parse().unwrap(),
            mac: Mac::generated(index),
            mtu: 9000,
            vlans: vlans.parse().unwrap(),
            is_routed: false,
            tunnel: None,
            config: PortConfig::default(),
            is_up: true,
            is_removed: false,
            takes_large: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Any,
    Arp,
    Dst(Mac),
    Vlan(u16),
    InPort(usize),
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub priority: u16,
    pub condition: Condition,
    pub action: Action,
    pub is_watched: bool,
}

impl Rule {
    pub fn key(&self) -> model::policy::RuleKey {
        let condition = match self.condition {
            Condition::Any => "any".into(),
            Condition::Arp => "eth_type=0x0806".into(),
            Condition::Dst(mac) => format!("eth_dst={mac}"),
            Condition::Vlan(id) => format!("vlan={id}"),
            Condition::InPort(index) => format!("in_port=p{index}"),
        };
        format!("{} {condition}", self.priority).parse().unwrap()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Setup {
    pub fields: &'static str,
    pub layout: Layout,
    pub ports: Vec<Port>,
    /// The routes, by the text of their names.
    pub routes: BTreeMap<String, Action>,
    /// How many names the table has besides, which no frame has.
    pub filler: u32,
    pub rules: Vec<Rule>,
    /// The only member of the pool `up`, if that exists.
    pub member: Option<Hop>,
    /// Whether that pool serves TCP port 80 of the host 1, on both IP versions.
    pub has_services: bool,
    pub learns: bool,
    pub hairpin: bool,
    /// The forwarder's flags, the controller's defaults, and the table-miss flow.
    pub unknown: Option<Action>,
    pub unknown_from_p0: Option<Action>,
    pub no_name: Option<Action>,
    pub default_unknown: Option<Action>,
    pub default_no_name: Option<Action>,
    pub miss: Option<Action>,
    pub is_miss_watched: bool,
}

/// What came of one burst.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    /// The frames and the bytes that the input port counted.
    pub received: [u64; 2],
    /// The frames that have come out of tunnels, and gone into them.
    pub tunnelled: [u64; 2],
    /// The frames that left by each port, in their order.
    pub sent: BTreeMap<usize, Vec<TestFrame>>,
    pub drops: BTreeMap<&'static str, u64>,
    /// How many frames wait for a neighbour.
    pub held: usize,
    /// The frames that the controller got, each with the reason.
    pub punted: Vec<(&'static str, Vec<u8>)>,
    /// The tags of the watched flows that were reported.
    pub used: BTreeSet<u64>,
    /// The VLAN and the MAC of each source that was reported.
    pub learned: BTreeSet<[u8; 8]>,
}
