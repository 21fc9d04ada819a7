//! What `explain` says of a frame that needs a neighbour.

use super::inbox::{Lane, Topic};
use super::neighbor::Reach;
use crate::switch::Switch;

/// The step that names the neighbour for which the frame was held, if it was. Nothing else has been
/// put into the inbox of `switch`.
pub fn wait(switch: &Switch) -> Option<(&'static str, String)> {
    let report = switch.inbox.take(Lane::Unresolved)?;
    let (Topic::Unresolved { neighbor: key, .. } | Topic::Wrapped { neighbor: key }) = report.topic
    else {
        return None;
    };
    let neighbor = format!("{} on port {}", key.address, switch.ports[key.port.index()].name);
    if switch.neighbors.snapshot().get(key).is_some_and(|own| own.reach() == Reach::Failed) {
        Some(("dropped", format!("no_neighbor, because {neighbor} does not answer")))
    } else {
        Some(("held", format!("until {neighbor} answers")))
    }
}
