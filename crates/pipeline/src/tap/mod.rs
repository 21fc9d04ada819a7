//! Copies of frames for the management thread: those that are punted to the controller, and those
//! that `concise capture` asks for.

pub mod pass;
pub mod queue;
