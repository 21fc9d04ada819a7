//! The handler that asks a forwarder where a frame goes, and compares its answer with the routes.

use anyhow::{Context, anyhow, bail, ensure};
use axum::Extension;
use model::name::Match;
use protocol::wire::{Features, Probe, Step, Subject, Trace};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::failure::Failure;
use super::json::Json;
use super::request::{Api, Parameters, Result};
use crate::error::ChangeError;

/// The most bytes in a frame.
const MAX_FRAME: usize = 16 << 10;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Question {
    /// The port on which the frame comes in.
    port: String,
    /// The name that the frame has. Give this or `frame`.
    name: Option<String>,
    /// The bytes of the frame, in hex.
    frame: Option<String>,
    /// The switch to ask, if there are several.
    switch: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    pub switch: String,
    /// Whether the forwarder's table gives an action to a name that has no route.
    pub false_match: bool,
    pub steps: Vec<ExplainedStep>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExplainedStep {
    /// What the step is about, such as `vlan`, `route` or `output`.
    pub topic: String,
    pub text: String,
}

fn subject(question: &Question, fields: &Match) -> anyhow::Result<Subject> {
    match (&question.name, &question.frame) {
        (Some(name), None) => Ok(Subject::Name(fields.parse(name)?)),
        (None, Some(frame)) => {
            ensure!(frame.len() <= 2 * MAX_FRAME, "a frame has at most {MAX_FRAME} bytes");
            Ok(Subject::Frame(hex::decode(frame).context("frame")?))
        }
        _ => bail!("give either a name or a frame"),
    }
}

/// Traces a frame through a running forwarder's passes, without sending or counting it
#[utoipa::path(get, path = "/v1/explain", params(Question), responses((status = OK, body = Explanation)))]
pub async fn explain(
    Extension(Api { controller, .. }): Extension<Api>,
    Parameters(question): Parameters<Question>,
) -> Result<Json<Explanation>> {
    let selected = controller.select(question.switch.as_deref())?;
    let [switch] = &*selected else {
        return Err(anyhow!("name the switch to ask, with --switch").into());
    };
    let name = switch.name().to_string();
    if switch.lacks(Features::ROUTER) {
        return Err(
            anyhow!("the forwarder of switch {name} is too old for this; upgrade it").into()
        );
    }
    let probe =
        Probe { port: question.port.parse()?, subject: subject(&question, controller.fields())? };
    let silence = || ChangeError::unavailable(&format!("switch {name} does not answer"));
    let Trace { mut steps, looked_up, error } = switch.trace(probe).await.ok_or_else(silence)?;
    if let Some(error) = error {
        return Err(anyhow!("switch {name}: {error}").into());
    }

    let mut false_match = false;
    if let Some((looked_up, given)) = looked_up {
        let id = switch.id;
        let route =
            controller.read(move |rib| rib.of(id).ok()?.get(&looked_up).map(|own| own.shown()));
        let route = route.await.map_err(Failure::internal)?;
        false_match = route.is_none() && given.is_some();
        let remark = match route {
            _ if false_match => Some("false match: the name has no route".into()),
            Some(route) if Some(&route) != given.as_ref() => {
                Some(format!("the route is `{route}`, which the forwarder has yet to get"))
            }
            _ => None,
        };
        let after = steps.iter().position(|step| step.topic == "route").map_or(0, |at| at + 1);
        steps.splice(after..after, remark.map(|text| Step { topic: "controller".into(), text }));
    }
    let steps = steps.into_iter().map(|Step { topic, text }| ExplainedStep { topic, text });
    Ok(Json(Explanation { switch: name, false_match, steps: steps.collect() }))
}
