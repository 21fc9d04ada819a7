//! The handlers that list and change pools.

use anyhow::{Context, anyhow, ensure};
use axum::Extension;
use axum::body::Body;
use axum::http::StatusCode;
use futures_util::future::join_all;
use indexmap::IndexMap;
use model::action::{Action, Hop, check_ports};
use model::pool::{Member, member_name, pool_name};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::body;
use super::failure::Failure;
use super::json::Json;
use super::request::{Api, Name, Parameters, Result};
use super::switches::NoOptions;
use crate::edit::{Edit, PoolEdit};
use crate::fleet::Fleet;
use crate::outcome::Outcome;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PoolReport {
    pub members: IndexMap<String, MemberReport>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct MemberReport {
    pub hop: String,
    pub weight: u16,
    /// The switches that send flows to the member, and those that skip it. A switch that does not
    /// answer is in neither list.
    pub up_on: Vec<String>,
    pub down_on: Vec<String>,
    /// What those switches have sent to the member since they started.
    pub packets: u64,
    pub bytes: u64,
}

/// Lists the pools, with the state and the counters of each member
#[utoipa::path(get, path = "/v1/pools", responses((status = OK, body = IndexMap<String, PoolReport>)))]
pub async fn list_pools(
    Extension(api): Extension<Api>,
    _: Parameters<NoOptions>,
) -> Result<Json<IndexMap<String, PoolReport>>> {
    let pools = api.controller.read(|rib| rib.pools.clone()).await.map_err(Failure::internal)?;
    let fleet = api.controller.fleet();
    let all_stats = join_all(fleet.iter().map(|switch| switch.stats())).await;
    let mut reports = IndexMap::new();
    for (pool, members) in pools {
        let mut report = PoolReport { members: IndexMap::new() };
        for (name, Member { hop, weight }) in &*members {
            let mut member = MemberReport {
                hop: hop.to_string(),
                weight: *weight,
                up_on: Vec::new(),
                down_on: Vec::new(),
                packets: 0,
                bytes: 0,
            };
            for (switch, stats) in fleet.iter().zip(&all_stats) {
                let Some(stats) = stats else { continue };
                let own = stats.pools.get(pool.as_str()).and_then(|all| all.get(name.as_str()));
                let own = own.copied().unwrap_or_default();
                let list = if own.up { &mut member.up_on } else { &mut member.down_on };
                list.push(switch.name().to_string());
                member.packets += own.packets;
                member.bytes += own.bytes;
            }
            report.members.insert(name.to_string(), member);
        }
        reports.insert(pool.to_string(), report);
    }
    Ok(Json(reports))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewMember {
    /// A port, perhaps with `via`.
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

fn parse_member(NewMember { hop, weight }: NewMember) -> anyhow::Result<Member> {
    let weight = u16::try_from(weight.unwrap_or(1)).unwrap_or(0);
    ensure!(weight > 0, "a weight is a whole number from 1 to 65535");
    let hop = hop.parse().with_context(|| format!("`{}` is not a hop", hop.escape_debug()))?;
    Ok(Member { hop, weight })
}

/// Adds a member to a pool, or changes it. The first member makes the pool
#[utoipa::path(put, path = "/v1/pools/{pool}/members/{member}", params(("pool" = String, Path), ("member" = String, Path)), request_body = NewMember, responses((status = OK, body = Outcome)))]
pub async fn set_member(
    Extension(api): Extension<Api>,
    Name((pool, name)): Name<(String, String)>,
    _: Parameters<NoOptions>,
    body: Body,
) -> Result<Outcome> {
    let member = parse_member(body::json(body, r#"{"hop": "b via 10.2.0.2"}"#).await?)?;
    check_hop(&api.controller.fleet(), &member.hop)?;
    let edit = PoolEdit::Set(pool_name(&pool)?, member_name(&name)?, member);
    Ok(api.controller.edit(Edit::Pool(edit)).await?)
}

async fn remove(api: Api, pool: &str, member: Option<&str>) -> Result<Outcome> {
    let edit = PoolEdit::Remove(pool_name(pool)?, member.map(member_name).transpose()?);
    let outcome = api.controller.edit(Edit::Pool(edit)).await?;
    if outcome.counts.removed > 0 {
        return Ok(outcome);
    }
    let error = match member {
        Some(member) => anyhow!("there is no member `{member}` in a pool `{pool}`"),
        None => anyhow!("there is no pool `{pool}`"),
    };
    Err(Failure(StatusCode::NOT_FOUND, error.to_string()))
}

/// Removes a member. A pool that routes or defaults use keeps its last one
#[utoipa::path(delete, path = "/v1/pools/{pool}/members/{member}", params(("pool" = String, Path), ("member" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn remove_member(
    Extension(api): Extension<Api>,
    Name((pool, member)): Name<(String, String)>,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    remove(api, &pool, Some(&member)).await
}

/// Removes a pool that no route or default uses
#[utoipa::path(delete, path = "/v1/pools/{pool}", params(("pool" = String, Path)), responses((status = OK, body = Outcome)))]
pub async fn remove_pool(
    Extension(api): Extension<Api>,
    Name(pool): Name,
    _: Parameters<NoOptions>,
) -> Result<Outcome> {
    remove(api, &pool, None).await
}
