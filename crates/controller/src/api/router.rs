//! The paths of the HTTP API. The router and the OpenAPI document come from one list of handlers.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use utoipa::OpenApi;
use utoipa::openapi::{ContentBuilder, Ref, RefOr, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::failure::{ErrorBody, Failure};
use super::json::Json;
use super::listing::Format;
use super::request::{Admission, Api, Result};
use super::{defaults, learned, routes, switches};
use crate::handle::Controller;
use crate::status::Status;

#[derive(OpenApi)]
#[openapi(
    info(title = "Concise", description = "The HTTP API of a Concise controller."),
    components(schemas(ErrorBody, Format))
)]
struct Document;

pub fn router(controller: Controller, admission: Option<Admission>) -> Router {
    let (router, document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(status))
        .routes(routes!(routes::list, routes::add, routes::replace))
        .routes(routes!(routes::get, routes::set, routes::remove))
        .routes(routes!(routes::edit))
        .routes(routes!(learned::flush))
        .routes(routes!(defaults::get_defaults, defaults::set_defaults))
        .routes(routes!(switches::list_switches))
        .routes(routes!(switches::add_switch, switches::remove_switch))
        .routes(routes!(switches::adopt))
        .split_for_parts();
    let document = finish(document);
    let not_found =
        async || Failure(StatusCode::NOT_FOUND, "there is no such path; try /v1/status".into());
    let not_allowed = async || {
        Failure(StatusCode::METHOD_NOT_ALLOWED, "this path does not take that method".into())
    };
    router
        .route("/v1/openapi.json", get(async || Json(document)))
        .fallback(not_found)
        .method_not_allowed_fallback(not_allowed)
        .with_state(Api { controller, admission })
}

/// Gives every operation the API's one kind of error and a description of its answer, and spells
/// the router's wildcard as OpenAPI does.
fn finish(mut document: utoipa::openapi::OpenApi) -> utoipa::openapi::OpenApi {
    let body = ContentBuilder::new().schema(Some(Ref::from_schema_name("ErrorBody"))).build();
    let error = ResponseBuilder::new()
        .description("An error. Nothing has changed.")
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
                if let RefOr::T(response) = response {
                    response.description = "The request succeeded.".into();
                }
            }
            operation.responses.responses.insert("default".into(), error.clone().into());
        }
        document.paths.paths.insert(path.replace('*', ""), item);
    }
    document
}

/// Reports on the controller and each of its switches
#[utoipa::path(get, path = "/v1/status", responses((status = OK, body = Status)))]
async fn status(State(api): State<Api>) -> Result<Json<Status>> {
    api.controller.status().await.map(Json).map_err(Failure::internal)
}
