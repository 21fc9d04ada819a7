//! The handlers that list and change pools.

use anyhow::{Context, anyhow, ensure};
use axum::Extension;
use axum::http::StatusCode;
use indexmap::IndexMap;
use model::action::{Action, Hop, check_ports};
use model::pool::{MemberName, PoolName, member_name, pool_name};
use serde::Deserialize;
use utoipa::ToSchema;

use crate::api::body::Body;
use crate::api::failure::Failure;
use crate::api::json::Json;
use crate::api::request::{Api, Name, Parameters, Result};
use crate::api::switches::NoOptions;
use crate::balancer::check::Check;
use crate::balancer::health::address_of;
use crate::balancer::report::{PoolReport, Survey};
use crate::edit::{Edit, PoolEdit};
use crate::fleet::Fleet;
use crate::outcome::Outcome;

/// Lists the pools, with the state and the counters of each member
#[utoipa::path(get, path = "/v1/pools", responses((status = OK, body = IndexMap<String, PoolReport>)))]
pub async fn list_pools(
    Extension(api): Extension<Api>,
    _: Parameters<NoOptions>,
) -> Json<IndexMap<String, PoolReport>> {
    Json(Survey::take(&api.controller, &api.controller.fleet()).await.pools())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewMember {
    /// A port, perhaps with `via`, `ipip` or `to`.
    hop: String,
    /// From 1 to 65535. The default is 1.
    weight: Option<u32>,
}

/// Refuses a hop that every switch is known to be unable to use. A switch skips such a member.
fn check_hop(fleet: &Fleet, hop: &Hop) -> anyhow::Result<()> {
    let action = Action::Send(hop.clone());
    let mut first_error = None;
    for switch in &**fleet {
        let Some(Err(error)) = switch.ports().map(|ports| check_ports(&action, &ports)) else {
            return Ok(());
        };
        first_error.get_or_insert(error.context(format!("switch {}", switch.name())));
    }
    first_error.map_or(Ok(()), Err)
}

fn parse_member(NewMember { hop, weight }: NewMember) -> anyhow::Result<(Hop, u16)> {
    let weight = u16::try_from(weight.unwrap_or(1)).unwrap_or(0);
    ensure!(weight > 0, "a weight is a whole number from 1 to 65535");
    let hop = hop.parse().with_context(|| format!("`{}` is not a hop", hop.escape_debug()))?;
    Ok((hop, weight))
}

/// Makes an edit, and warns of the members that the pool's check cannot probe.
async fn edit_and_warn(api: &Api, pool: PoolName, edit: PoolEdit) -> Result<Outcome> {
    let mut outcome = api.controller.edit(Edit::Pool(pool.clone(), edit)).await?;
    let setup = api.controller.setup();
    let members = setup.pools.get(&pool).filter(|_| setup.checks.contains_key(&pool));
    let unchecked = members.into_iter().flat_map(|members| members.iter());
    for (name, _) in unchecked.filter(|(_, member)| address_of(member).is_none()) {
        outcome
            .warnings
            .push(format!("member {name} is not checked, because its hop has no address to probe"));
    }
    Ok(outcome)
}

/// Adds a member to a pool, or changes it. The first member makes the pool
#[utoipa::path(put, path = "/v1/pools/{pool}/members/{member}", params(("pool" = String, Path), ("member" = String, Path)), request_body = NewMember, responses((status = OK, body = Outcome)))]
pub async fn set_member(
    Extension(api): Extension<Api>,
    Name((pool, name)): Name<(String, String)>,
    _: Parameters<NoOptions>,
    body: Body,
) -> Result<Outcome> {
    let (hop, weight) = parse_member(body.json(r#"{"hop": "b via 10.2.0.2"}"#).await?)?;
    check_hop(&api.controller.fleet(), &hop)?;
    edit_and_warn(&api, pool_name(&pool)?, PoolEdit::Set(member_name(&name)?, hop, weight)).await
}

async fn edit_member(
    api: Api,
    pool: &str,
    member: &str,
    edit: fn(MemberName) -> PoolEdit,
) -> Result<Outcome> {
    let (pool, member) = (pool_name(pool)?, member_name(member)?);
    if !api.controller.setup().pools.get(&pool).is_some_and(|members| members.contains_key(&member))
    {
        let error = format!("there is no member `{member}` in a pool `{pool}`");
        return Err(Failure(StatusCode::NOT_FOUND, error));
    }
    Ok(api.controller.edit(Edit::Pool(pool, edit(member))).await?)
}

/// Gives a member no new connections, and lets its open ones finish
#[utoipa::path(put, path = "/v1/pools/{pool}/members/{member}/drain", params(("pool" = String, Path), ("member" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn drain(
    Extension(api): Extension<Api>,
    Name((pool, member)): Name<(String, String)>,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    edit_member(api, &pool, &member, PoolEdit::Drain).await
}

/// Gives a draining member new connections again
#[utoipa::path(delete, path = "/v1/pools/{pool}/members/{member}/drain", params(("pool" = String, Path), ("member" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn undrain(
    Extension(api): Extension<Api>,
    Name((pool, member)): Name<(String, String)>,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    edit_member(api, &pool, &member, PoolEdit::Undrain).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewCheck {
    /// `tcp:PORT` or `http:PORT/PATH`.
    probe: String,
    /// The seconds between two probes, which is also their timeout. The default is 2.
    interval: Option<f64>,
    /// How many probes in a row must pass to bring a member back. The default is 2.
    rise: Option<u32>,
    /// How many probes in a row must fail to take a member out. The default is 3.
    fall: Option<u32>,
}

/// Has the controller probe each member of a pool
#[utoipa::path(put, path = "/v1/pools/{pool}/check", params(("pool" = String, Path)), request_body = NewCheck, responses((status = OK, body = Outcome)))]
pub async fn set_check(
    Extension(api): Extension<Api>,
    Name(pool): Name,
    _: Parameters<NoOptions>,
    body: Body,
) -> Result<Outcome> {
    let NewCheck { probe, interval, rise, fall } =
        body.json(r#"{"probe": "http:80/healthz"}"#).await?;
    let check = Check::new(&probe, interval, rise, fall)?;
    edit_and_warn(&api, pool_name(&pool)?, PoolEdit::Check(Some(check))).await
}

/// Removes a pool's check, so that all its members count as healthy
#[utoipa::path(delete, path = "/v1/pools/{pool}/check", params(("pool" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn remove_check(
    Extension(api): Extension<Api>,
    Name(pool): Name,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    let outcome = api.controller.edit(Edit::Pool(pool_name(&pool)?, PoolEdit::Check(None))).await?;
    if outcome.counts.removed == 0 {
        return Err(Failure(
            StatusCode::NOT_FOUND,
            format!("there is no check of a pool `{pool}`"),
        ));
    }
    Ok(outcome)
}

async fn remove(api: Api, pool: &str, member: Option<&str>) -> Result<Outcome> {
    let edit = PoolEdit::Remove(member.map(member_name).transpose()?);
    let outcome = api.controller.edit(Edit::Pool(pool_name(pool)?, edit)).await?;
    if outcome.counts.removed > 0 {
        return Ok(outcome);
    }
    let error = match member {
        Some(member) => anyhow!("there is no member `{member}` in a pool `{pool}`"),
        None => anyhow!("there is no pool `{pool}`"),
    };
    Err(Failure(StatusCode::NOT_FOUND, error.to_string()))
}

/// Removes a member. A pool that routes, defaults or services use keeps its last one
#[utoipa::path(delete, path = "/v1/pools/{pool}/members/{member}", params(("pool" = String, Path), ("member" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn remove_member(
    Extension(api): Extension<Api>,
    Name((pool, member)): Name<(String, String)>,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    remove(api, &pool, Some(&member)).await
}

/// Removes a pool that no route, default or service uses
#[utoipa::path(delete, path = "/v1/pools/{pool}", params(("pool" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn remove_pool(
    Extension(api): Extension<Api>,
    Name(pool): Name,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    remove(api, &pool, None).await
}
