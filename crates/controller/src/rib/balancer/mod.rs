//! The pools, their checks and the services in the RIB: how they are edited, stored, recorded in the
//! history and rolled back.

mod pool_edit;
pub mod record;
mod rollback;
mod service_edit;
pub mod stored;
