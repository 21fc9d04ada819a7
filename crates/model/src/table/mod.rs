//! The table that frames are looked up in, with its schema and its image. None of these holds any
//! names.

mod image;
mod multicast;
mod schema;
mod width;

pub use image::{FORMAT, Image, Preamble};
pub use multicast::MulticastRoutes;
pub use schema::{Defaults, TableSchema, check_capacity, max_actions};
pub use width::{Width, false_match_chance};
