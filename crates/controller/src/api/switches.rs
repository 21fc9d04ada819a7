//! The handlers that list, add, remove and adopt switches.

use anyhow::{Context, anyhow};
use axum::Extension;

use indexmap::IndexMap;
use model::table::Width;
use othello::CellBits;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::body::Body;
use super::failure::Failure;
use super::json::Json;
use super::request::{Admission, Api, Name, Parameters, Result};
use crate::error::ChangeError;
use crate::fleet::SwitchSettings;
use crate::outcome::Outcome;
use crate::rib::Removal;
use crate::status::SwitchReport;

/// Refuses any parameter, so that `?dry_run=true` cannot pass unnoticed.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoOptions {}

fn admission(api: &Api) -> anyhow::Result<&Admission> {
    api.admission.as_ref().context(
        "this controller is built into a forwarder, which is its only switch; run `concise \
         controller` for a fleet",
    )
}

/// Lists the switches, as the status does
#[utoipa::path(get, path = "/v1/switches", responses((status = OK, body = IndexMap<String, SwitchReport>)))]
pub async fn list_switches(
    Extension(api): Extension<Api>,
) -> Result<Json<IndexMap<String, SwitchReport>>> {
    Ok(Json(api.controller.status().await.map_err(Failure::internal)?.switches))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSwitch {
    /// The forwarder's control socket: a path, or host:port.
    address: String,
    /// The default is the controller's `--cell-bits`.
    cell_bits: Option<u32>,
}

/// Adds a switch
#[utoipa::path(put, path = "/v1/switches/{name}", params(("name" = String, Path)), request_body = NewSwitch, responses((status = OK, body = Outcome)))]
pub async fn add_switch(
    Extension(api): Extension<Api>,
    Name(name): Name,
    _: Parameters<NoOptions>,
    body: Body,
) -> Result<Outcome> {
    let NewSwitch { address, cell_bits } = body.json(r#"{"address": "edge1:7000"}"#).await?;
    let Admission { width, check } = admission(&api)?;
    let width = Width(cell_bits.map(CellBits::new).transpose().context("cell_bits")?.or(width.0));
    let settings = SwitchSettings { name: name.parse()?, addr: Some(address.parse()?), width };
    check(api.controller.fields(), &settings)?;
    Ok(api.controller.configure(|writer| writer.add_switch(settings)).await?)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RemovalOptions {
    /// Removes the switch's routes too.
    force: Option<bool>,
    /// Keeps the switch's routes in the state.
    keep_routes: Option<bool>,
}

/// Removes a switch. One that has routes needs `force` or `keep_routes`
#[utoipa::path(delete, path = "/v1/switches/{name}", params(("name" = String, Path), RemovalOptions), responses((status = OK, body = Outcome)))]
pub async fn remove_switch(
    Extension(api): Extension<Api>,
    Name(name): Name,
    Parameters(options): Parameters<RemovalOptions>,
) -> Result<Outcome> {
    let name = name.parse()?;
    admission(&api)?;
    let removal = match [options.force, options.keep_routes].map(Option::unwrap_or_default) {
        [false, false] => Removal::IfEmpty,
        [true, false] => Removal::RemoveRoutes,
        [false, true] => Removal::KeepRoutes,
        [true, true] => Err(anyhow!("give force or keep_routes, not both"))?,
    };
    Ok(api.controller.configure(move |writer| writer.remove_switch(&name, removal)).await?)
}

/// Has a switch take this controller's table, in place of another owner's
#[utoipa::path(post, path = "/v1/switches/{name}/adopt", params(("name" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn adopt(
    Extension(api): Extension<Api>,
    Name(name): Name,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    let switch = api.controller.select(Some(&name)).map_err(ChangeError::missing)?[0].id;
    Ok(api.controller.adopt(switch).await?)
}
