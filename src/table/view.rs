//! A table with its actions worked out for one switch, as the lcores read it.

use std::sync::Arc;

use anyhow::Result;
use othello::{Answer, Table};

use super::{Groups, Legend, PortId, PortSet, Switch};
use crate::action::{Action, Hop};
use crate::name::{Mac, Match};

/// A [`Hop`] of this switch.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    pub port: PortId,
    pub via: Option<Mac>,
}

/// An [`Action`] of this switch.
#[derive(Clone, Debug)]
pub enum Step {
    Ports(PortSet),
    /// As `Ports` with all of them, but never back, even with `--hairpin`.
    Flood,
    Drop,
    /// One of these, by weight.
    OneOf(Box<[(Exit, u16)]>),
}

/// It never changes: new actions make a new view, perhaps of the same table.
pub struct View {
    pub fields: Match,
    pub groups: Groups,
    pub table: Arc<Table>,
    steps: Vec<Option<Step>>,
    pub unknown: Step,
    pub no_name: Step,
}

impl View {
    pub fn new(legend: &Legend, table: Arc<Table>, switch: &Switch) -> Result<View> {
        let steps = legend
            .actions
            .iter()
            .map(|action| action.as_ref().map(|action| step(action, switch)).transpose());
        Ok(View {
            fields: legend.fields.clone(),
            groups: legend.groups,
            table,
            steps: steps.collect::<Result<_>>()?,
            unknown: step(&switch.unknown, switch)?,
            no_name: step(&switch.no_name, switch)?,
        })
    }

    /// The step of a known name. A number that is no live action's means an unknown one.
    #[inline(always)]
    pub fn step(&self, answer: Answer) -> Option<&Step> {
        self.steps.get(answer.value()? as usize)?.as_ref()
    }
}

fn step(action: &Action, switch: &Switch) -> Result<Step> {
    let member =
        |hop: &Hop, weight| Ok((Exit { port: switch.find(&hop.port)?, via: hop.via }, weight));
    Ok(match action {
        Action::Drop => Step::Drop,
        Action::Flood => Step::Flood,
        Action::Send(hop) if hop.via.is_some() => Step::OneOf([member(hop, 1)?].into()),
        Action::Send(_) | Action::Copies(_) => Step::Ports(
            action.ports().into_iter().map(|port| switch.find(port)).collect::<Result<_>>()?,
        ),
        Action::Group(members) => Step::OneOf(
            members.iter().map(|(hop, weight)| member(hop, *weight)).collect::<Result<_>>()?,
        ),
    })
}
