//! The query table: cells, and what their numbers mean. It holds no names.

mod groups;
mod image;
mod legend;
mod ports;
mod switch;
mod view;

pub use groups::Groups;
pub use image::{Image, put_rules, take_rules};
pub use legend::{Legend, check_room, most_actions};
pub use ports::{MAX_PORTS, PortId, PortSet, check_ports};
pub use switch::{PortFacts, Switch};
pub use view::{Exit, Step, View};
