//! Ports as routes refer to them: by name, by index, and in sets.

mod capture_filter;
mod list;
mod name;
mod set;
mod settings;
pub(crate) mod vlan_mode;

pub use capture_filter::CaptureFilter;
pub use list::PortList;
pub use name::PortName;
pub use set::{MAX_PORTS, PortId, PortSet};
pub use settings::{PortSettings, SettingsChange};
pub use vlan_mode::{VlanMode, vlan_id};
