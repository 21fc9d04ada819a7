//! Responses with a JSON body.

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::outcome::Outcome;

/// A JSON body. Its text ends with a newline, so that a shell's prompt starts on a line of its own.
pub struct Json<T>(pub T);

impl<T: Serialize> Json<T> {
    pub fn to_text(&self) -> String {
        serde_json::to_string(&self.0).expect("every key in a response is a string") + "\n"
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], self.to_text()).into_response()
    }
}

impl IntoResponse for Outcome {
    fn into_response(self) -> Response {
        let [durable, applied] = self.times.map(|time| time.as_secs_f64() * 1000.0);
        let timing = format!("durable;dur={durable:.3}, applied;dur={applied:.3}");
        ([("server-timing", timing)], Json(self)).into_response()
    }
}
