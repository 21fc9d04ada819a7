//! The paths for pools and services.

mod pools;
mod services;

use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub fn paths() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(pools::list_pools))
        .routes(routes!(pools::remove_pool))
        .routes(routes!(pools::set_member, pools::remove_member))
        .routes(routes!(pools::drain, pools::undrain))
        .routes(routes!(pools::set_check, pools::remove_check))
        .routes(routes!(services::list_services))
        .routes(routes!(services::set_service, services::remove_service))
        .routes(routes!(services::service_health))
}
