//! The paths of the HTTP API, and the handler for each.

use anyhow::{Context, anyhow};
use axum::Router;
use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use encoding_rs::Encoding;
use indexmap::IndexMap;
use model::routes::{ReadOptions, Routes};
use protocol::stats::TableStats;
use serde::Deserialize;
use serde_json::{Value, json};

use super::body;
use super::failure::Failure;
use super::json::Json;
use super::listing::{self, Format};
use crate::edit::{Edit, Origin, RouteEdit, SwitchId};
use crate::handle::{Controller, MAX_LISTINGS, Outcome};

type Result<T> = std::result::Result<T, Failure>;

pub fn router(controller: Controller) -> Router {
    let not_found =
        async || Failure(StatusCode::NOT_FOUND, "there is no such path; try /v1/status".into());
    let not_allowed = async || {
        Failure(StatusCode::METHOD_NOT_ALLOWED, "this path does not take that method".into())
    };
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/routes", get(list).post(load).put(load))
        .route("/v1/routes/{*name}", get(get_route).put(set_route).delete(remove_route))
        .route("/v1/edits", axum::routing::post(edit_routes))
        .fallback(not_found)
        .method_not_allowed_fallback(not_allowed)
        .with_state(controller)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Parameters {
    switch: Option<String>,
    #[serde(default)]
    format: Format,
    encoding: Option<String>,
    /// The name by which error messages refer to the uploaded file.
    source: Option<String>,
    /// `true` lists only the learned routes, and `false` lists only the others.
    learned: Option<bool>,
}

/// What most handlers need: the controller, the query parameters, and the switch that they name.
struct Scope {
    controller: Controller,
    /// `None` means every switch.
    only: Option<SwitchId>,
    parameters: Parameters,
}

impl FromRequestParts<Controller> for Scope {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, controller: &Controller) -> Result<Self> {
        let Query::<Parameters>(parameters) =
            Query::try_from_uri(&parts.uri).map_err(|error| anyhow!(error.body_text()))?;
        let only = parameters.switch.as_deref().map(|name| controller.switch(name)).transpose()?;
        Ok(Scope { controller: controller.clone(), only, parameters })
    }
}

/// The name in a request's path.
struct Name(String);

impl FromRequestParts<Controller> for Name {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, controller: &Controller) -> Result<Self> {
        let path = Path::from_request_parts(parts, controller).await;
        Ok(Name(path.map_err(|error| anyhow!(error.body_text()))?.0))
    }
}

impl Scope {
    fn route_edit(
        &self,
        name: &str,
        switch: Option<&str>,
        action: Option<&str>,
    ) -> anyhow::Result<RouteEdit> {
        let edit = RouteEdit {
            name: self.controller.fields().parse(name)?,
            switch: switch.map(|name| self.controller.switch(name)).transpose()?.or(self.only),
            action: action.map(str::parse).transpose()?,
            origin: Origin::User,
        };
        self.controller.check(&edit).map(|()| edit)
    }
}

fn no_route(name: &str) -> Failure {
    Failure(StatusCode::NOT_FOUND, format!("there is no route for {name}"))
}

impl IntoResponse for Outcome {
    fn into_response(self) -> Response {
        let [durable, applied] = self.times.map(|time| time.as_secs_f64() * 1000.0);
        (
            [("server-timing", format!("durable;dur={durable:.3}, applied;dur={applied:.3}"))],
            Json(self),
        )
            .into_response()
    }
}

async fn status(State(controller): State<Controller>) -> Result<Json<Value>> {
    let tables = controller.tables().await.map_err(Failure::internal)?;
    let switch = |(switch, table): (usize, &TableStats)| {
        let status = controller.status(switch);
        let ports =
            status.ports.map(|ports| ports.iter().map(ToString::to_string).collect::<Vec<_>>());
        let status = json!({
            "connected": status.connected,
            "applied_version": status.applied,
            "error": status.error,
            "ports": ports,
            "table": table,
        });
        (controller.switches()[switch].as_str(), status)
    };
    let switches: IndexMap<_, _> = tables.iter().enumerate().map(switch).collect();
    Ok(Json(json!({
        "match": controller.fields().to_string(),
        "version": tables[0].version,
        "switches": switches,
    })))
}

async fn get_route(Scope { controller, only, .. }: Scope, Name(text): Name) -> Result<Json<Value>> {
    let name = controller.fields().parse(&text)?;
    let printed = controller.fields().print(&name);
    let actions = controller.read(move |rib| rib.get(&name)).await.map_err(Failure::internal)?;
    let actions = controller
        .selected(only)
        .map(|switch| (controller.switches()[switch].as_str(), actions[switch].as_ref()));
    listing::route_json(&printed, actions).map(Json).ok_or_else(|| no_route(&text))
}

async fn set_route(scope: Scope, Name(name): Name, body: Body) -> Result<Outcome> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Set {
        action: String,
    }
    let Set { action } = body::json(body, r#"{"action": "left"}"#).await?;
    Ok(scope
        .controller
        .edit(Edit::Routes(vec![scope.route_edit(&name, None, Some(&action))?]))
        .await?)
}

async fn remove_route(scope: Scope, Name(name): Name) -> Result<Outcome> {
    let outcome =
        scope.controller.edit(Edit::Routes(vec![scope.route_edit(&name, None, None)?])).await?;
    if outcome.counts.removed == 0 { Err(no_route(&name)) } else { Ok(outcome) }
}

async fn edit_routes(scope: Scope, body: Body) -> Result<Outcome> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Item {
        name: String,
        switch: Option<String>,
        /// `null` removes the route. The key is required, so that leaving it out by mistake does
        /// not remove a route.
        #[serde(deserialize_with = "Option::deserialize")]
        action: Option<String>,
    }
    let items: Vec<Item> =
        body::json(body, r#"[{"name": "02:00:00:00:00:01", "action": "left"}]"#).await?;
    let edit = |(at, item): (usize, Item)| {
        scope
            .route_edit(&item.name, item.switch.as_deref(), item.action.as_deref())
            .with_context(|| format!("item {at}"))
    };
    let edits = items.into_iter().enumerate().map(edit).collect::<anyhow::Result<_>>()?;
    Ok(scope.controller.edit(Edit::Routes(edits)).await?)
}

async fn load(
    Scope { controller, only, parameters }: Scope,
    method: Method,
    body: Body,
) -> Result<Outcome> {
    let encoding = |label: &str| {
        Encoding::for_label_no_replacement(label.as_bytes()).context("there is no such encoding")
    };
    let options = ReadOptions {
        encoding: parameters.encoding.as_deref().map(encoding).transpose()?,
        ..controller.read_options(only)
    };
    let (source, loader) = (parameters.source.unwrap_or("body".into()), controller.clone());
    let edit = body::receive(body, move |input| {
        loader.load(Routes::read(input, &source, &options)?, only, method == Method::PUT)
    });
    Ok(controller.edit(edit.await?).await?)
}

async fn list(Scope { controller, only, parameters }: Scope) -> Result<Response> {
    let permit = controller.listings().try_acquire_owned().map_err(|_| {
        let why =
            format!("{MAX_LISTINGS} listings are under way, which is the limit; try again later");
        Failure(StatusCode::SERVICE_UNAVAILABLE, why)
    })?;
    let routes = controller.read(|rib| (rib.list(), permit)).await;
    let routes = routes.map_err(Failure::internal)?;
    Ok(listing::stream(controller, only, routes, parameters.format, parameters.learned))
}
