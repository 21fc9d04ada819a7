//! The handlers that report on a controller: its status, and whether it takes changes.

use axum::Extension;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::failure::Failure;
use super::json::Json;
use super::request::{Api, Result};
use crate::role::Role;
use crate::status::{ClusterStatus, Status};

/// Reports on the controller and each of its switches
#[utoipa::path(get, path = "/v1/status", responses((status = OK, body = Status)))]
pub async fn status(
    Extension(api): Extension<Api>,
    Extension(role): Extension<Role>,
) -> Result<Json<Status>> {
    let status = api.controller.status().await.map_err(Failure::internal)?;
    Ok(Json(Status { cluster: role.cluster(), ..status }))
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Health {
    /// Why this controller takes no changes. The key is absent if it takes them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Only a controller on etcd has this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
}

/// Succeeds only if this controller takes changes, for a load balancer
#[utoipa::path(get, path = "/v1/health", responses((status = OK, body = Health), (status = SERVICE_UNAVAILABLE, description = "This controller does not lead.", body = Health)))]
pub async fn health(Extension(role): Extension<Role>) -> (StatusCode, Json<Health>) {
    let cluster = role.cluster();
    let error = cluster.as_ref().filter(|cluster| !cluster.leads).map(ClusterStatus::why_not);
    let status = if error.is_some() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    (status, Json(Health { error, cluster }))
}
