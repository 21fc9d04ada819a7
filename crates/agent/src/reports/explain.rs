//! The answer to a request for a trace.

use model::port::PortId;
use pipeline::Fib;
use pipeline::explain::{self, Way};
use protocol::wire::{Probe, Step, Subject, Trace};

/// The way that a frame would take.
pub fn trace(fib: &Fib, probe: &Probe) -> Trace {
    let way =
        PortId::find(&probe.port, &fib.switch.list().names).map_err(|error| error.to_string());
    let way = way.and_then(|from| match &probe.subject {
        _ if !fib.switch.all().contains(from) => Err(format!("port {} is removed", probe.port)),
        Subject::Name(name) => explain::of_name(fib, from, name),
        Subject::Frame(frame) => explain::of_frame(fib, from, frame.clone()),
    });
    match way {
        Ok(Way { steps, looked_up }) => {
            let steps = steps.into_iter().map(|(topic, text)| Step { topic: topic.into(), text });
            Trace { steps: steps.collect(), looked_up, error: None }
        }
        Err(error) => Trace { error: Some(error), ..Trace::default() },
    }
}
