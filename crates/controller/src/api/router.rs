//! The paths of the HTTP API. The router and the OpenAPI document come from one list of handlers.

use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::get;
use axum::{Extension, Router};
use utoipa::OpenApi;
use utoipa::openapi::{ContentBuilder, Ref, RefOr, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::failure::{ErrorBody, Failure, NO_SUCH_PATH};
use super::json::Json;
use super::listing::Format;
use super::request::Admission;
use super::{balancer, body, defaults, explain, gate, health, history, learned, routes, switches};
use crate::role::Role;

#[derive(OpenApi)]
#[openapi(
    info(title = "Concise", description = "The HTTP API of a Concise controller."),
    components(schemas(ErrorBody, Format))
)]
struct Document;

pub fn router(role: Role, admission: Option<Admission>) -> Router {
    let (router, document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(health::status))
        .routes(routes!(routes::list, routes::add, routes::replace))
        .routes(routes!(routes::get, routes::set, routes::remove))
        .routes(routes!(routes::edit))
        .routes(routes!(learned::flush))
        .routes(routes!(history::log))
        .routes(routes!(history::change))
        .routes(routes!(history::roll_back))
        .routes(routes!(history::changes))
        .routes(routes!(explain::explain))
        .routes(routes!(defaults::get_defaults, defaults::set_defaults))
        .merge(balancer::paths())
        .routes(routes!(switches::list_switches))
        .routes(routes!(switches::add_switch, switches::remove_switch))
        .routes(routes!(switches::adopt))
        .route_layer(from_fn_with_state((role.clone(), admission), gate::gate))
        .routes(routes!(health::health))
        .split_for_parts();
    let document = finish(document);
    let not_found = async || Failure(StatusCode::NOT_FOUND, NO_SUCH_PATH.into());
    let not_allowed = async || {
        Failure(StatusCode::METHOD_NOT_ALLOWED, "this path does not take that method".into())
    };
    router
        .route("/v1/openapi.json", get(async || Json(document)))
        .fallback(not_found)
        .method_not_allowed_fallback(not_allowed)
        .layer(Extension(role))
        .layer(from_fn(body::keep))
}

/// Gives every operation the API's one kind of error and a description of its answer, and spells
/// the router's wildcard as OpenAPI does.
fn finish(mut document: utoipa::openapi::OpenApi) -> utoipa::openapi::OpenApi {
    let body = ContentBuilder::new().schema(Some(Ref::from_schema_name("ErrorBody"))).build();
    let error = ResponseBuilder::new()
        .description("An error. Nothing has changed, unless the status is 504.")
        .content("application/json", body)
        .build();
    for (path, mut item) in std::mem::take(&mut document.paths.paths) {
        for operation in
            [&mut item.get, &mut item.put, &mut item.post, &mut item.patch, &mut item.delete]
                .into_iter()
                .flatten()
        {
            operation.tags = None;
            for response in operation.responses.responses.values_mut() {
                if let RefOr::T(response) = response
                    && response.description.is_empty()
                {
                    response.description = "The request succeeded.".into();
                }
            }
            operation.responses.responses.insert("default".into(), error.clone().into());
        }
        document.paths.paths.insert(path.replace('*', ""), item);
    }
    document
}
