//! The history: the latest changes, each with what it replaced, so that it can be shown, followed
//! and undone. Learned routes, pins and the verdicts of health checks stay out of it.

mod entry;
mod kept;
mod page;
mod report;

pub use entry::{Described, Entry, Recording};
pub use kept::{DEFAULT_LIMIT, Historian, History, Turn};
pub use page::{Kind, Page, PageWriter, Row};
pub use report::{Item, Line, Log, Summary};
