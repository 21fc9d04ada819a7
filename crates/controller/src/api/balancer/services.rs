//! The handlers that list and change services.

use anyhow::{Context, anyhow};
use axum::Extension;
use axum::http::StatusCode;
use indexmap::IndexMap;
use model::pool::pool_name;
use model::service::{MAX_IDLE, Protocol, ServiceKey};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::api::body::Body;
use crate::api::failure::Failure;
use crate::api::json::Json;
use crate::api::request::{Api, Name, Parameters, Result};
use crate::api::switches::NoOptions;
use crate::balancer::report::{ServiceReport, Survey};
use crate::edit::{Edit, ServiceEdit};
use crate::fleet::{Fleet, Switch};
use crate::outcome::Outcome;

/// The path of a service is its name, whose slash stands before the protocol.
fn key((endpoint, protocol): (String, String)) -> anyhow::Result<ServiceKey> {
    format!("{endpoint}/{protocol}").parse()
}

fn no_service(key: ServiceKey) -> Failure {
    Failure(StatusCode::NOT_FOUND, format!("there is no service {key}"))
}

/// Lists the services, with their pins, their traffic and the time that a change has left
#[utoipa::path(get, path = "/v1/services", responses((status = OK, body = IndexMap<String, ServiceReport>)))]
pub async fn list_services(
    Extension(api): Extension<Api>,
    _: Parameters<NoOptions>,
) -> Json<IndexMap<String, ServiceReport>> {
    Json(Survey::take(&api.controller, &api.controller.fleet()).await.services())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewService {
    pool: String,
    /// For how many seconds a silent connection is kept through a change. The default is 900 for
    /// TCP, and 30 for UDP.
    idle: Option<u32>,
}

/// Adds a service, or changes its idle time
#[utoipa::path(put, path = "/v1/services/{endpoint}/{protocol}", params(("endpoint" = String, Path), ("protocol" = String, Path)), request_body = NewService, responses((status = OK, body = Outcome)))]
pub async fn set_service(
    Extension(api): Extension<Api>,
    Name(path): Name<(String, String)>,
    _: Parameters<NoOptions>,
    body: Body,
) -> Result<Outcome> {
    let NewService { pool, idle } = body.json(r#"{"pool": "web"}"#).await?;
    let key = key(path)?;
    let idle = idle.unwrap_or(if key.protocol == Protocol::Tcp { 900 } else { 30 });
    if !(1..=MAX_IDLE).contains(&idle) {
        return Err(anyhow!("an idle time is from 1 to {MAX_IDLE} seconds").into());
    }
    let fleet = api.controller.fleet();
    for switch in &*fleet {
        let features = switch.status.borrow().features;
        let checked = features.map_or(Ok(()), |features| features.check_format(3));
        checked.with_context(|| format!("switch {}", switch.name()))?;
    }
    let edit = ServiceEdit::Set(key, pool_name(&pool)?, idle);
    let mut outcome = api.controller.edit(Edit::Service(edit)).await?;
    let is_unrouted =
        |switch: &Switch| switch.ports().is_some_and(|ports| ports.addressings.is_empty());
    for switch in fleet.iter().filter(|switch| is_unrouted(switch)) {
        let name = switch.name();
        outcome
            .warnings
            .push(format!("switch {name} balances nothing until a port has an --address"));
    }
    Ok(outcome)
}

/// Removes a service, which ends its connections
#[utoipa::path(delete, path = "/v1/services/{endpoint}/{protocol}", params(("endpoint" = String, Path), ("protocol" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn remove_service(
    Extension(api): Extension<Api>,
    Name(path): Name<(String, String)>,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    let key = key(path)?;
    let outcome = api.controller.edit(Edit::Service(ServiceEdit::Remove(key))).await?;
    if outcome.counts.removed == 0 { Err(no_service(key)) } else { Ok(outcome) }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct HealthOptions {
    /// The switch that must also answer, and reach some member.
    switch: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct ServiceHealth {
    /// Why the service cannot serve. The key is absent if it can.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// Succeeds only if the service can serve, for a routing daemon that announces its address
#[utoipa::path(get, path = "/v1/services/{endpoint}/{protocol}/health", params(("endpoint" = String, Path), ("protocol" = String, Path), HealthOptions), responses((status = OK, body = ServiceHealth), (status = SERVICE_UNAVAILABLE, description = "The service cannot serve.", body = ServiceHealth)))]
pub async fn service_health(
    Extension(api): Extension<Api>,
    Name(path): Name<(String, String)>,
    Parameters(options): Parameters<HealthOptions>,
) -> Result<(StatusCode, Json<ServiceHealth>)> {
    let key = key(path)?;
    let setup = api.controller.setup();
    let service = setup.services.get(&key).ok_or_else(|| no_service(key))?;
    let asked = match &options.switch {
        Some(name) => api.controller.select(Some(name))?,
        None => Fleet::default(),
    };
    let survey = Survey::take(&api.controller, &asked).await;
    let silent = options.switch.filter(|name| !survey.has_answer_from(name));
    let error = silent
        .map(|name| format!("switch {name} does not answer"))
        .or(survey.trouble(key, service));
    let status = if error.is_some() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    Ok((status, Json(ServiceHealth { error })))
}
