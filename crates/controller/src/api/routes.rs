//! The handlers that read and change routes.

use anyhow::Context;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use encoding_rs::Encoding;
use model::action::{Action, check_ports};
use model::routes::{ReadOptions, Routes};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::body::Body;
use super::etag;
use super::failure::Failure;
use super::json::Json;
use super::listing::{self, Format, Route, Selection};
use super::request::{Api, Name, Parameters, Result};
use crate::edit::{Edit, Origin, RouteEdit};
use crate::fleet::{self, Fleet, SwitchId};
use crate::handle::{Controller, MAX_LISTINGS};
use crate::outcome::Outcome;
use crate::rib::Rib;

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
    /// In a listing: selects the routes that have this action on some switch.
    action: Option<String>,
    /// In a listing: selects only so many routes, from the lowest name on.
    limit: Option<usize>,
    /// In a listing: selects the names after this one.
    after: Option<String>,
    /// In a load: the most routes that it may remove, as a number or as a share such as `10%`.
    max_remove: Option<String>,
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

    /// Sets or removes one route. A precondition is then about that route alone.
    async fn submit_one(mut self, name: &str, action: Option<&str>) -> Result<Outcome> {
        let edit = self.route_edit(name, None, action)?;
        if let Some(precondition) = &mut self.controller.terms.precondition {
            precondition.route = Some(edit.name.clone());
            precondition.switch = self.options.switch.clone();
        }
        self.submit(Edit::Routes(vec![edit])).await
    }

    async fn load(mut self, replace: bool, body: Body) -> Result<Outcome> {
        let max_remove = self.options.max_remove.as_deref().map(str::parse).transpose();
        self.controller.terms.max_remove = max_remove.context("max_remove")?;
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
            let edit = body.receive(move |input| {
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
pub async fn get(
    Scope { controller, only, .. }: Scope,
    Name(text): Name,
    headers: HeaderMap,
) -> Result<Response> {
    let name = controller.fields().parse(&text)?;
    // The tag is read first, so that it never stands for a later change than the route shows.
    let recorded = controller.history().latest();
    let found = controller.read(move |rib| {
        let actions = rib.views(only).map(|view| (view.switch().name().as_str(), view.get(&name)));
        let is_dynamic = actions.clone().filter_map(|(_, action)| action).any(Action::is_dynamic);
        let route = Route::new(rib.fields.print(&name), actions)?;
        Some((route, etag::tag(recorded, is_dynamic.then_some(rib.version))))
    });
    let (route, tag) = found.await.map_err(Failure::internal)?.ok_or_else(|| no_route(&text))?;
    Ok(match etag::shortcut(&headers, &tag)? {
        Some(status) => etag::without_body(tag, status),
        None => etag::tagged(tag, Json(route)),
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewAction {
    action: String,
}

/// Adds a route, or changes its action
#[utoipa::path(put, path = "/v1/routes/{*name}", params(("name" = String, Path), Options), request_body = NewAction, responses((status = OK, body = Outcome)))]
pub async fn set(scope: Scope, Name(name): Name, body: Body) -> Result<Outcome> {
    let NewAction { action } = body.json(r#"{"action": "left"}"#).await?;
    scope.submit_one(&name, Some(&action)).await
}

/// Removes a route
#[utoipa::path(delete, path = "/v1/routes/{*name}", params(("name" = String, Path), Options), responses((status = OK, body = Outcome)))]
pub async fn remove(scope: Scope, Name(name): Name) -> Result<Outcome> {
    let outcome = scope.submit_one(&name, None).await?;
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
        body.json(r#"[{"name": "02:00:00:00:00:01", "action": "left"}]"#).await?;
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
pub async fn list(
    Scope { controller, only, options, .. }: Scope,
    headers: HeaderMap,
) -> Result<Response> {
    let after = options.after.map(|name| controller.fields().parse(&name)).transpose();
    let selection = Selection {
        switch: only,
        learned: options.learned,
        action: options.action.map(|text| text.parse()).transpose().context("action")?,
        after: after.context("after")?,
        limit: options.limit,
    };
    let permit = controller.listings().try_acquire_owned().map_err(|_| {
        let why =
            format!("{MAX_LISTINGS} listings are under way, which is the limit; try again later");
        Failure(StatusCode::SERVICE_UNAVAILABLE, why)
    })?;
    let history = controller.history().clone();
    let copy = move |rib: &Rib| {
        let has_learned = options.learned != Some(false) && rib.has_learned();
        let tag = etag::tag(history.latest(), has_learned.then_some(rib.version));
        let routes = etag::shortcut(&headers, &tag)?.map_or_else(|| Ok(rib.list()), Err);
        anyhow::Ok((tag, routes))
    };
    let (tag, routes) = controller.between_commits(copy).await.map_err(Failure::internal)??;
    let format = options.format.unwrap_or_default();
    Ok(match routes {
        Ok(routes) => {
            etag::tagged(tag, listing::stream(controller, (routes, permit), format, selection))
        }
        Err(status) => etag::without_body(tag, status),
    })
}
