//! What a handler takes from a request: the API's state, the query parameters and the path.

use std::sync::Arc;

use anyhow::anyhow;
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use model::name::Match;
use model::table::Width;
use serde::de::DeserializeOwned;

use super::failure::Failure;
use crate::fleet::SwitchSettings;
use crate::handle::Controller;

pub type Result<T> = std::result::Result<T, Failure>;

/// The terms on which a switch may be added while the controller runs.
#[derive(Clone)]
pub struct Admission {
    /// The cell width of a switch that gives none.
    pub width: Width,
    /// Refuses a switch that the controller's flags do not allow.
    pub check: Arc<Check>,
}

type Check = dyn Fn(&Match, &SwitchSettings) -> anyhow::Result<()> + Send + Sync;

#[derive(Clone)]
pub struct Api {
    pub controller: Controller,
    /// `None` for a forwarder's built-in controller, whose one switch is fixed.
    pub admission: Option<Admission>,
    /// Whether the controller is a standby's copy of the state, which never changes.
    pub is_standby: bool,
}

/// The query parameters. Unlike axum's own extractor, this one fails with the API's JSON.
pub struct Parameters<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<()> for Parameters<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, (): &()) -> Result<Self> {
        Ok(Parameters(
            Query::try_from_uri(&parts.uri).map_err(|error| anyhow!(error.body_text()))?.0,
        ))
    }
}

/// The name in a request's path, or a tuple of several.
pub struct Name<T = String>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<()> for Name<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, (): &()) -> Result<Self> {
        let path = Path::from_request_parts(parts, &()).await;
        Ok(Name(path.map_err(|error| anyhow!(error.body_text()))?.0))
    }
}
