//! The handlers for the default actions, which frames get if they have no route or no name.

use anyhow::{Context, ensure};
use axum::Extension;

use indexmap::IndexMap;
use model::action::{Action, check_ports};
use protocol::wire::Features;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::body::Body;
use super::failure::Failure;
use super::json::Json;
use super::request::{Api, Parameters, Result};
use crate::fleet::Switch;
use crate::outcome::Outcome;
use crate::rib::SwitchView;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// Confines the request to this switch.
    switch: Option<String>,
}

/// Null means that the forwarder's own flag applies.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SwitchDefaults {
    pub unknown: Option<String>,
    pub no_name: Option<String>,
}

/// Returns the default actions of each switch
#[utoipa::path(get, path = "/v1/defaults", params(Options), responses((status = OK, body = IndexMap<String, SwitchDefaults>)))]
pub async fn get_defaults(
    Extension(api): Extension<Api>,
    Parameters(Options { switch }): Parameters<Options>,
) -> Result<Json<IndexMap<String, SwitchDefaults>>> {
    let switches = api.controller.select(switch.as_deref())?;
    let (only, text) = (switch.map(|_| switches[0].id), |action: &Option<Action>| {
        Some(action.as_ref()?.to_string())
    });
    let describe = move |view: SwitchView| {
        let (unknown, no_name) = (text(&view.defaults().unknown), text(&view.defaults().no_name));
        (view.switch().name().to_string(), SwitchDefaults { unknown, no_name })
    };
    let defaults = api.controller.read(move |rib| rib.views(only).map(describe).collect());
    defaults.await.map(Json).map_err(Failure::internal)
}

/// A key that is left out stays as it is. Null goes back to the forwarder's own flag.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewDefaults {
    #[serde(default, deserialize_with = "given")]
    unknown: Option<Option<String>>,
    #[serde(default, deserialize_with = "given")]
    no_name: Option<Option<String>>,
}

fn given<'a, D: Deserializer<'a>>(
    value: D,
) -> std::result::Result<Option<Option<String>>, D::Error> {
    Option::deserialize(value).map(Some)
}

/// Refuses a default action that `switch` is known to be unable to carry out.
fn check(switch: &Switch, action: &Action) -> anyhow::Result<()> {
    ensure!(
        !switch.lacks(Features::DEFAULTS),
        "its forwarder is too old to take default actions; upgrade it"
    );
    switch.check_actions([action].into_iter())?;
    switch.ports().map_or(Ok(()), |ports| check_ports(action, &ports))
}

/// Changes the default actions
#[utoipa::path(patch, path = "/v1/defaults", params(Options), request_body = NewDefaults, responses((status = OK, body = Outcome)))]
pub async fn set_defaults(
    Extension(api): Extension<Api>,
    Parameters(Options { switch }): Parameters<Options>,
    body: Body,
) -> Result<Outcome> {
    let NewDefaults { unknown, no_name } = body.json(r#"{"unknown": "a|b*3"}"#).await?;
    let switches = api.controller.select(switch.as_deref())?;
    let parse = |text: Option<String>| {
        let action = text.map(|text| text.parse::<Action>()).transpose()?;
        for (switch, action) in switches.iter().zip(action.iter().cycle()) {
            check(switch, action).with_context(|| format!("switch {}", switch.name()))?;
        }
        anyhow::Ok(action)
    };
    let (unknown, no_name) = (unknown.map(parse).transpose()?, no_name.map(parse).transpose()?);
    let only = switch.map(|_| switches[0].id);
    let outcome = api.controller.configure(move |writer| {
        writer.set_defaults(only, |defaults| {
            unknown.iter().for_each(|new| defaults.unknown.clone_from(new));
            no_name.iter().for_each(|new| defaults.no_name.clone_from(new));
        })
    });
    Ok(outcome.await?)
}
