//! The query table: cells, and what their numbers mean. It holds no names.

mod image;
mod ports;
mod view;

pub use image::{Groups, Image, Legend, check_room, most_actions, put_rules, take_rules};
pub use ports::{MAX_PORTS, PortFacts, PortId, PortSet, Switch, check_ports};
pub use view::{Exit, Step, View};
