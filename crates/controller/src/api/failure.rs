//! The API's errors, and the HTTP status that each one gets.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::json::Json;
use crate::error::{Cause, ChangeError};

/// Every release says this, and so a client knows one that is too old for its request.
pub const NO_SUCH_PATH: &str = "there is no such path; try /v1/status";

/// The JSON body of every error response.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    pub error: String,
}

pub struct Failure(pub StatusCode, pub String);

impl Failure {
    pub fn internal(error: impl std::fmt::Display) -> Failure {
        Failure(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
    }
}

/// An error that a handler passes on with `?` counts as the client's fault, and gets the status
/// 400.
impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Failure(StatusCode::BAD_REQUEST, format!("{error:#}"))
    }
}

impl From<ChangeError> for Failure {
    fn from(error: ChangeError) -> Self {
        let ChangeError::Refused(cause, error) = error else {
            let doubt = "the store did not say whether it took the change, so the change may or may not have been made";
            return Failure(StatusCode::GATEWAY_TIMEOUT, doubt.into());
        };
        let status = match cause {
            Cause::Invalid => StatusCode::BAD_REQUEST,
            Cause::Missing => StatusCode::NOT_FOUND,
            Cause::Outdated => StatusCode::PRECONDITION_FAILED,
            Cause::Forgotten => StatusCode::GONE,
            Cause::Excessive => StatusCode::CONFLICT,
            Cause::KeyReused => StatusCode::UNPROCESSABLE_ENTITY,
            Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Cause::OutOfSpace | Cause::Failed => {
                log::error!("{error:#}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Failure(status, format!("{error:#}"))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(ErrorBody { error: self.1 })).into_response()
    }
}
