//! The table that frames are looked up in, with its schema and its image. None of these holds any
//! names.

mod image;
mod multicast;
mod schema;

pub use image::{Image, put_flags, take_flags};
pub use multicast::MulticastRoutes;
pub use schema::{Defaults, TableSchema, check_capacity, max_actions};
