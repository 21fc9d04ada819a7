//! The table that frames are looked up in, with its schema, its image and its FIB. None of these
//! holds any names.

mod fib;
mod flood_limit;
mod image;
mod multicast;
mod resolve;
mod rules;
mod schema;
mod switch;
mod vlans;

pub use fib::Fib;
pub use flood_limit::FloodLimit;
pub use image::{Image, put_flags, take_flags};
pub use multicast::MulticastRoutes;
pub use resolve::{ResolvedAction, ResolvedHop};
pub use rules::{PortRules, ResolvedRule, Rules};
pub use schema::{Defaults, TableSchema, check_capacity, max_actions};
pub use switch::{PortInfo, Switch};
pub use vlans::{Barred, Vlans};
