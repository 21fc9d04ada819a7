//! The bounded queues in which the passes leave things for the management thread. No pass waits for
//! them.

use std::sync::Arc;

use crate::learning::queue::LearnQueue;
use crate::tap::queue::CopyQueue;
use crate::usage::queue::Usage;

#[derive(Default)]
pub struct Queues {
    pub capture: Arc<CopyQueue>,
    pub punt: Arc<CopyQueue>,
    pub learn: LearnQueue,
    pub usage: Usage,
}
