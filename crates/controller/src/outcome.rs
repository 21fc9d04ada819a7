//! The answer to an edit, as the API reports it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::counts::EditCounts;

/// What a change did, or in a dry run what it would do.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Outcome {
    pub version: u64,
    #[serde(flatten)]
    pub counts: EditCounts,
    /// The switches on which the change is in effect.
    pub applied: Vec<String>,
    /// The switches that will get the change when they catch up.
    pub pending: Vec<String>,
    /// What may not be as its sender meant, such as a column of a file that was not read.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Some of the routes that would change. Only a dry run has this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub examples: Option<Examples>,
    /// How long the edit took to become durable, and how much longer it took to be applied.
    #[serde(skip)]
    pub times: [Duration; 2],
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Examples {
    pub added: Vec<Example>,
    pub changed: Vec<Example>,
    pub removed: Vec<Example>,
}

/// A route before and after a change, on the first switch on which it changes.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Example {
    pub name: String,
    pub switch: String,
    pub before: Option<String>,
    pub after: Option<String>,
}
