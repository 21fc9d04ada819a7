//! The handlers that read and change routes.

use anyhow::Context;
use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::Response;
use encoding_rs::Encoding;
use model::action::check_ports;
use model::routes::{ReadOptions, Routes};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::body;
use super::failure::Failure;
use super::json::Json;
use super::listing::{self, Format, Route};
use super::request::{Api, Name, Parameters, Result};
use crate::edit::{Edit, Origin, RouteEdit};
use crate::fleet::{self, Fleet, SwitchId};
use crate::handle::{Controller, MAX_LISTINGS};
use crate::outcome::Outcome;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Options {
    /// Confines the request to this switch.
    switch: Option<String>,
    /// In a change: only report what would change.
    dry_run: Option<bool>,
    /// In a listing: its format, which is JSON by default.
    format: Option<Format>,
    /// In a listing: `true` selects only the learned routes, and `false` only the others.
    learned: Option<bool>,
    /// In a load: the code page of a file that is not Unicode.
    encoding: Option<String>,
    /// In a load: the name by which messages refer to the file.
    source: Option<String>,
}

/// What these handlers need: the controller, the query parameters, and the switches that they
/// select.
pub struct Scope {
    controller: Controller,
    switches: Fleet,
    /// `None` means every switch.
    only: Option<SwitchId>,
    options: Options,
}

impl FromRequestParts<()> for Scope {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, (): &()) -> Result<Self> {
        let Parameters::<Options>(options) = Parameters::from_request_parts(parts, &()).await?;
        let api: &Api = parts.extensions.get().expect("the gate has run");
        let switches = api.controller.select(options.switch.as_deref())?;
        let only = options.switch.as_ref().map(|_| switches[0].id);
        Ok(Scope { controller: api.controller.clone(), switches, only, options })
    }
}

impl Scope {
    /// Parses an edit, and refuses it if it names a port that its switch is known to lack.
    fn route_edit(
        &self,
        name: &str,
        switch: Option<&str>,
        action: Option<&str>,
    ) -> anyhow::Result<RouteEdit> {
        let (fields, all) = (self.controller.fields(), self.controller.fleet());
        let own = switch.map(|name| fleet::find(&all, name)).transpose()?;
        let edit = RouteEdit {
            name: fields.parse(name)?,
            switch: own.map(|switch| switch.id).or(self.only),
            action: action.map(str::parse).transpose()?,
            origin: Origin::User,
        };
        for switch in own.map_or(&*self.switches, std::slice::from_ref) {
            if let (Some(action), Some(ports)) = (&edit.action, &switch.ports()) {
                let checked = switch
                    .check_actions(edit.action.iter())
                    .and(check_ports(action, ports))
                    .and(fields.check_in_port(&edit.name, &ports.names));
                checked.with_context(|| format!("switch {}", switch.name()))?;
            }
        }
        Ok(edit)
    }

    async fn submit(&self, edit: Edit) -> Result<Outcome> {
        Ok(match self.options.dry_run {
            Some(true) => self.controller.dry_run(edit).await?,
            _ => self.controller.edit(edit).await?,
        })
    }

    async fn load(self, replace: bool, body: Body) -> Result<Outcome> {
        let encoding = |label: &str| {
            Encoding::for_label_no_replacement(label.as_bytes())
                .context("there is no such encoding")
        };
        let options = ReadOptions {
            encoding: self.options.encoding.as_deref().map(encoding).transpose()?,
            ..self.controller.read_options(&self.switches)
        };
        let (source, switches) =
            (self.options.source.clone().unwrap_or("body".into()), self.switches.clone());
        // A task of its own finishes the load even if the client leaves once its file is sent.
        let load = tokio::spawn(async move {
            let edit = body::receive(body, move |input| {
                Edit::load(Routes::read(input, &source, &options)?, &switches, replace)
            });
            self.submit(edit.await?).await
        });
        load.await.map_err(Failure::internal)?
    }
}

fn no_route(name: &str) -> Failure {
    Failure(StatusCode::NOT_FOUND, format!("there is no route for {name}"))
}

/// Returns the route of a name
#[utoipa::path(get, path = "/v1/routes/{*name}", params(("name" = String, Path), Options), responses((status = OK, body = Route)))]
pub async fn get(Scope { controller, only, .. }: Scope, Name(text): Name) -> Result<Json<Route>> {
    let name = controller.fields().parse(&text)?;
    let route = controller.read(move |rib| {
        let actions = rib.views(only).map(|view| (view.switch().name().as_str(), view.get(&name)));
        Route::new(rib.fields.print(&name), actions)
    });
    route.await.map_err(Failure::internal)?.map(Json).ok_or_else(|| no_route(&text))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewAction {
    action: String,
}

/// Adds a route, or changes its action
#[utoipa::path(put, path = "/v1/routes/{*name}", params(("name" = String, Path), Options), request_body = NewAction, responses((status = OK, body = Outcome)))]
pub async fn set(scope: Scope, Name(name): Name, body: Body) -> Result<Outcome> {
    let NewAction { action } = body::json(body, r#"{"action": "left"}"#).await?;
    scope.submit(Edit::Routes(vec![scope.route_edit(&name, None, Some(&action))?])).await
}

/// Removes a route
#[utoipa::path(delete, path = "/v1/routes/{*name}", params(("name" = String, Path), Options), responses((status = OK, body = Outcome)))]
pub async fn remove(scope: Scope, Name(name): Name) -> Result<Outcome> {
    let outcome = scope.submit(Edit::Routes(vec![scope.route_edit(&name, None, None)?])).await?;
    if outcome.counts.removed == 0 { Err(no_route(&name)) } else { Ok(outcome) }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RouteChange {
    name: String,
    switch: Option<String>,
    /// Null removes the route. The key is required, so that leaving it out by mistake does not
    /// remove a route.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    action: Option<String>,
}

/// Makes all the listed changes, or none of them
#[utoipa::path(post, path = "/v1/edits", params(Options), request_body = Vec<RouteChange>, responses((status = OK, body = Outcome)))]
pub async fn edit(scope: Scope, body: Body) -> Result<Outcome> {
    let items: Vec<RouteChange> =
        body::json(body, r#"[{"name": "02:00:00:00:00:01", "action": "left"}]"#).await?;
    let edit = |(at, item): (usize, RouteChange)| {
        scope
            .route_edit(&item.name, item.switch.as_deref(), item.action.as_deref())
            .with_context(|| format!("item {at}"))
    };
    let edits = items.into_iter().enumerate().map(edit).collect::<anyhow::Result<_>>()?;
    scope.submit(Edit::Routes(edits)).await
}

/// Adds the routes of a routes file
#[utoipa::path(post, path = "/v1/routes", params(Options), request_body(content = String, content_type = "text/csv"), responses((status = OK, body = Outcome)))]
pub async fn add(scope: Scope, body: Body) -> Result<Outcome> {
    scope.load(false, body).await
}

/// Replaces the routes with those of a routes file
#[utoipa::path(put, path = "/v1/routes", params(Options), request_body(content = String, content_type = "text/csv"), responses((status = OK, body = Outcome)))]
pub async fn replace(scope: Scope, body: Body) -> Result<Outcome> {
    scope.load(true, body).await
}

/// Lists every route
#[utoipa::path(get, path = "/v1/routes", params(Options), responses((status = OK, content((Vec<Route> = "application/json"), (String = "text/csv")))))]
pub async fn list(Scope { controller, only, options, .. }: Scope) -> Result<Response> {
    let permit = controller.listings().try_acquire_owned().map_err(|_| {
        let why =
            format!("{MAX_LISTINGS} listings are under way, which is the limit; try again later");
        Failure(StatusCode::SERVICE_UNAVAILABLE, why)
    })?;
    let routes = controller.list().await.map_err(Failure::internal)?;
    Ok(listing::stream(
        controller,
        only,
        (routes, permit),
        options.format.unwrap_or_default(),
        options.learned,
    ))
}
