//! A table and its legend as bytes: an image file, and the snapshot that a controller sends.
//! docs/formats.md gives the layout.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut};
use othello::{CellBits, Table};

use crate::action::Action;
use crate::codec::{put_text, take_text};
use crate::name::{Field, Mac, Match};

const MAGIC: &[u8; 8] = b"CONCISE\0";
const FORMAT: u8 = 1;
const MAX_ACTIONS: usize = 1 << 20;

/// Whether some route's `eth_dst` is multicast, and whether one is broadcast. Frames to a kind that
/// has no route are flooded without a lookup, so that no false match can misdirect them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Groups {
    pub multicast: bool,
    pub broadcast: bool,
}

/// The `eth_dst` of a name, or zero.
fn destination(fields: &Match, name: &[u8]) -> Mac {
    fields
        .value(name, Field::EthDst)
        .and_then(|dst| dst.try_into().ok())
        .map_or(Mac::default(), Mac)
}

impl Groups {
    /// The kind of `name`'s destination, if it is one.
    pub fn of(fields: &Match, name: &[u8]) -> Groups {
        let dst = destination(fields, name);
        Groups {
            multicast: dst.is_group() && dst != Mac::BROADCAST,
            broadcast: dst == Mac::BROADCAST,
        }
    }

    pub fn or(self, other: Groups) -> Groups {
        Groups {
            multicast: self.multicast | other.multicast,
            broadcast: self.broadcast | other.broadcast,
        }
    }

    #[inline]
    pub fn admit_name(self, fields: &Match, name: &[u8]) -> bool {
        match (fields.fields(), name.first_chunk()) {
            ([Field::EthDst], Some(&dst)) => self.admit(Mac(dst)),
            (all, _) => !all.contains(&Field::EthDst) || self.admit(destination(fields, name)),
        }
    }

    /// Whether a frame to `dst` may have a route.
    #[inline]
    pub fn admit(self, dst: Mac) -> bool {
        !dst.is_group() || if dst == Mac::BROADCAST { self.broadcast } else { self.multicast }
    }
}

/// A byte of flags and any action for misses, as both an image and a delta begin.
pub fn put_rules(out: &mut Vec<u8>, groups: Groups, miss: Option<&Action>) {
    out.put_u8(
        u8::from(groups.multicast)
            | u8::from(groups.broadcast) << 1
            | u8::from(miss.is_some()) << 2,
    );
    miss.iter().for_each(|miss| put_text(out, &miss.to_string()));
}

pub fn take_rules(bytes: &mut &[u8]) -> Result<(Groups, Option<Action>)> {
    let flags = bytes.try_get_u8()?;
    ensure!(flags < 8, "it has flags that this release does not know");
    let miss = (flags & 4 != 0).then(|| take_text(bytes)?.parse()).transpose()?;
    Ok((Groups { multicast: flags & 1 != 0, broadcast: flags & 2 != 0 }, miss))
}

/// What a table's names and numbers mean.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Legend {
    pub fields: Match,
    pub groups: Groups,
    /// What every frame without a route gets, in place of the forwarder's own rules.
    pub miss: Option<Action>,
    /// By id. An id that no name uses has none.
    pub actions: Vec<Option<Action>>,
}

pub struct Image {
    pub legend: Legend,
    pub table: Table,
}

/// The different actions that a table of such cells can have.
pub fn most_actions(bits: CellBits) -> usize {
    MAX_ACTIONS.min(bits.values() as usize)
}

/// Refuses more actions than the cells can number.
pub fn check_room(actions: usize, bits: CellBits) -> Result<()> {
    ensure!(
        actions <= MAX_ACTIONS,
        "there are {actions} different actions, and a table has at most {MAX_ACTIONS}"
    );
    let needed = (usize::BITS - actions.saturating_sub(1).leading_zeros()).next_power_of_two();
    let most = most_actions(bits);
    ensure!(
        actions <= most,
        "there are {actions} different actions, but {bits}-bit cells hold {most}; use --cell-bits {needed} or more"
    );
    Ok(())
}

impl Legend {
    pub fn define(&mut self, id: u32, action: Option<Action>) {
        self.actions.resize(self.actions.len().max(id as usize + 1), None);
        self.actions[id as usize] = action;
    }

    /// A line for the log.
    pub fn describe(&self, table: &Table) -> String {
        let (actions, bits) = (self.actions.iter().flatten().count(), table.cell_bits());
        let strangers = match 2f64.powi(bits.get() as i32) / actions as f64 {
            _ if actions == 0 => "every name is unknown".into(),
            odds if odds < 10.0 => format!("{:.0}% of unknown names pass for known", 100.0 / odds),
            odds => format!("1 unknown name in {odds:.0} passes for known"),
        };
        let miss = self
            .miss
            .as_ref()
            .map(|miss| format!("; OpenFlow gives frames without a route `{miss}`"))
            .unwrap_or_default();
        format!(
            "{} names ({}) with {actions} actions in {} bytes; {strangers}{miss}",
            table.len(),
            self.fields,
            table.size()
        )
    }

    /// The image of `table` under this legend.
    pub fn image(&self, table: &Table) -> Vec<u8> {
        let mut legend = Vec::new();
        put_rules(&mut legend, self.groups, self.miss.as_ref());
        put_text(&mut legend, &self.fields.to_string());
        for action in &self.actions {
            put_text(&mut legend, &action.as_ref().map(Action::to_string).unwrap_or_default());
        }
        let mut image = [&MAGIC[..], &[FORMAT]].concat();
        image.put_u32_le(legend.len() as u32);
        image.put_slice(&legend);
        image.put_u32_le(crc32c::crc32c(&image));
        image.put_slice(&table.to_bytes());
        image
    }
}

impl Image {
    /// An image that knows no name.
    pub fn empty(fields: Match) -> Image {
        let table =
            othello::Builder::new().build([("", 0); 0]).expect("there is nothing to refuse");
        Image { legend: Legend { fields, ..Legend::default() }, table }
    }

    pub fn read(path: &Path) -> Result<Image> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Image::from_bytes(&bytes).with_context(|| {
            format!("{} is no usable image (`concise build` makes one)", path.display())
        })
    }

    pub fn from_bytes(image: &[u8]) -> Result<Image> {
        let cut = "it is damaged: cut short";
        let mut rest =
            image.strip_prefix(MAGIC).context("it is damaged, or another kind of file")?;
        let format = rest.try_get_u8().ok().context(cut)?;
        ensure!(
            format <= FORMAT,
            "it has image format {format}, which only a newer release can read"
        );
        let len = rest.try_get_u32_le().ok().context(cut)?;
        let mut legend = rest.split_off(..len as usize).context(cut)?;
        let sum = crc32c::crc32c(&image[..image.len() - rest.len()]);
        ensure!(
            rest.try_get_u32_le().ok().context(cut)? == sum,
            "it is damaged: its checksum is wrong"
        );

        let (groups, miss) = take_rules(&mut legend)?;
        let fields = take_text(&mut legend)?.parse()?;
        let mut actions = Vec::new();
        while !legend.is_empty() {
            let action = take_text(&mut legend)?;
            actions.push(if action.is_empty() { None } else { Some(Action::decode(action)?) });
        }
        let table = Table::from_bytes(rest).map_err(|error| match error {
            othello::Error::Damaged(how) => anyhow::anyhow!("its table is damaged: {how}"),
            other => other.into(),
        })?;
        Ok(Image { legend: Legend { fields, groups, miss, actions }, table })
    }

    /// The number of `name`'s action, unless it is unknown.
    pub fn get(&self, name: &[u8]) -> Option<usize> {
        let Legend { fields, groups, .. } = &self.legend;
        if !groups.admit_name(fields, name) {
            return None;
        }
        Some(self.table.get(name)? as usize)
    }
}
