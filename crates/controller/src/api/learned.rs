//! The handler that forgets learned stations.

use anyhow::{Context, ensure};
use axum::Extension;
use model::action::Action;
use model::name::Field;
use model::port::{PortId, PortName};
use model::station::Station;
use serde::Deserialize;
use utoipa::IntoParams;

use super::request::{Api, Parameters, Result};
use crate::edit::{Edit, Origin, RouteEdit};
use crate::outcome::Outcome;
use crate::rib::{Rib, Route};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// Confines the request to this switch.
    switch: Option<String>,
    /// Confines the request to the stations on this port.
    port: Option<String>,
    /// Confines the request to the stations in this VLAN.
    vlan: Option<u16>,
}

/// Forgets learned stations
#[utoipa::path(delete, path = "/v1/learned", params(Options), responses((status = OK, body = Outcome)))]
pub async fn flush(
    Extension(api): Extension<Api>,
    Parameters(options): Parameters<Options>,
) -> Result<Outcome> {
    let switches = api.controller.select(options.switch.as_deref())?;
    let vlan = options.vlan;
    let port: Option<PortName> = options.port.as_deref().map(str::parse).transpose()?;
    let check = || {
        let fields = api.controller.fields();
        ensure!(vlan.is_none_or(|vlan| vlan < 4096), "a VLAN id is at most 4095");
        ensure!(
            vlan.is_none() || fields.fields().contains(&Field::Vlan),
            "the match is {fields}, so stations are learned without their VLANs"
        );
        let mut ports: Vec<_> = switches.iter().filter_map(|switch| switch.ports()).collect();
        ports.sort_by_key(|ports| port.iter().any(|port| ports.names.contains(port)));
        port.iter()
            .zip(ports.last())
            .try_for_each(|(port, ports)| PortId::find(port, &ports.names).map(drop))
            .context("port")
    };
    check()?;
    let plan = move |rib: &Rib| {
        let mut edits = Vec::new();
        for view in switches.iter().filter_map(|switch| rib.of(switch.id).ok()) {
            let switch = Some(view.switch().id);
            for Route { name, action, .. } in view.routes() {
                if let Action::Learned(own) = action.bare()
                    && port.iter().all(|port| *port == own.port)
                    && vlan.is_none_or(|vlan| vlan == Station::from_name(name).vlan)
                {
                    let name = name.into();
                    edits.push(RouteEdit { name, switch, action: None, origin: Origin::Dynamic });
                }
            }
        }
        Edit::Routes(edits)
    };
    Ok(api.controller.plan(plan).await?)
}
