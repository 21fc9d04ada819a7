//! Images: a table and its schema as bytes, in a file or in the snapshot that a controller sends.
//! docs/formats.md gives the layout.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut};

use super::multicast::MulticastRoutes;
use super::schema::{Defaults, MAX_ACTIONS, TableSchema};
use crate::action::Action;
use crate::codec::{put_text, take_text};
use crate::layout::{Layout, Table, TableRef};
use crate::name::Match;
use crate::policy::Policy;
use crate::pool::{self, Pools};
use crate::service::{self, Services};

const MAGIC: &[u8; 8] = b"CONCISE\0";

/// The latest format. An image is written in the oldest format that can hold it, so that as many
/// releases as possible read it.
pub const FORMAT: u8 = 3;

pub struct Image {
    pub schema: TableSchema,
    pub table: Table,
}

/// What an image's schema and a delta both start with.
#[derive(Default)]
pub struct Preamble {
    /// Whether the table has multicast or broadcast routes.
    pub multicast_routes: MulticastRoutes,
    /// The action for every frame that has no route.
    pub miss: Option<Action>,
    /// A delta has a policy or the services only if they change, and only the pools that change.
    pub policy: Option<Policy>,
    pub pools: Pools,
    pub services: Option<Services>,
}

impl Preamble {
    pub fn put(&self, out: &mut Vec<u8>) {
        out.put_u8(
            u8::from(self.multicast_routes.multicast)
                | u8::from(self.multicast_routes.broadcast) << 1
                | u8::from(self.miss.is_some()) << 2
                | u8::from(self.policy.is_some()) << 3
                | u8::from(!self.pools.is_empty()) << 4
                | u8::from(self.services.is_some()) << 5,
        );
        if let Some(miss) = &self.miss {
            put_text(out, &miss.to_string());
        }
        if let Some(policy) = &self.policy {
            policy.put(out);
        }
        if !self.pools.is_empty() {
            pool::put(out, &self.pools);
        }
        if let Some(services) = &self.services {
            service::put(out, services);
        }
    }

    pub fn take(bytes: &mut &[u8]) -> Result<Preamble> {
        let flags = bytes.try_get_u8()?;
        ensure!(flags < 64, "it has flags that this release does not know");
        let has = |bit: u8| flags >> bit & 1 == 1;
        Ok(Preamble {
            multicast_routes: MulticastRoutes { multicast: has(0), broadcast: has(1) },
            miss: has(2).then(|| take_text(bytes)?.parse()).transpose()?,
            policy: has(3).then(|| Policy::take(bytes)).transpose()?,
            pools: has(4).then(|| pool::take(bytes)).transpose()?.unwrap_or_default(),
            services: has(5).then(|| service::take(bytes)).transpose()?,
        })
    }
}

/// Reads an action, for which an empty text means none.
fn take_action(bytes: &mut &[u8]) -> Result<Option<Action>> {
    Some(take_text(bytes)?).filter(|text| !text.is_empty()).map(Action::decode).transpose()
}

impl TableSchema {
    /// The oldest format of an image that can hold this schema, with a table of this `layout`.
    pub fn format(&self, layout: Layout) -> u8 {
        self.format_with(
            layout,
            self.actions.iter().flatten().map(Action::format).max().unwrap_or(1),
        )
    }

    /// The same, for a caller that knows the format that the actions of the routes need.
    pub fn format_with(&self, layout: Layout, of_routes: u8) -> u8 {
        let balances = !self.pools.is_empty() || !self.services.is_empty();
        let least = if balances || self.fields.format() == 3 {
            3
        } else if self.defaults.is_set() || layout != Layout::Othello || !self.policy.is_empty() {
            2
        } else {
            1
        };
        self.other_actions().map(Action::format).fold(least.max(of_routes), u8::max)
    }

    /// Encodes `table` and this schema as an image.
    pub fn image(&self, table: TableRef) -> Vec<u8> {
        let mut schema = Vec::new();
        let preamble = Preamble {
            multicast_routes: self.multicast_routes,
            miss: self.miss.clone(),
            policy: Some(self.policy.clone()).filter(|policy| !policy.is_empty()),
            pools: self.pools.clone(),
            services: Some(self.services.clone()).filter(|services| !services.is_empty()),
        };
        preamble.put(&mut schema);
        put_text(&mut schema, &self.fields.to_string());
        let format = self.format(table.layout());
        let defaults = [&self.defaults.unknown, &self.defaults.no_name];
        for action in defaults.into_iter().filter(|_| format > 1).chain(&self.actions) {
            put_text(&mut schema, &action.as_ref().map(Action::to_string).unwrap_or_default());
        }
        let mut image = [&MAGIC[..], &[format]].concat();
        image.put_u32_le(schema.len() as u32);
        image.put_slice(&schema);
        image.put_u32_le(crc32c::crc32c(&image));
        image.put_slice(&table.to_bytes());
        image
    }
}

impl Image {
    /// An image in which every name is unknown.
    pub fn empty(fields: Match) -> Image {
        let table =
            othello::Builder::new().build([("", 0); 0]).expect("an empty table always builds");
        Image {
            schema: TableSchema { fields, ..TableSchema::default() },
            table: Table::Othello(table),
        }
    }

    pub fn read(path: &Path) -> Result<Image> {
        let read = || {
            let (mut file, mut bytes) = (File::open(path)?, Vec::new());
            // The magic is read first, because another kind of file may be endless, as a device can
            // be.
            file.by_ref().take(MAGIC.len() as u64).read_to_end(&mut bytes)?;
            if bytes == MAGIC {
                file.read_to_end(&mut bytes)?;
            }
            std::io::Result::Ok(bytes)
        };
        let bytes = read().with_context(|| format!("cannot read {}", path.display()))?;
        Image::from_bytes(&bytes).with_context(|| {
            format!("{} is not a usable image (`concise build` makes one)", path.display())
        })
    }

    pub fn from_bytes(image: &[u8]) -> Result<Image> {
        let truncated = "it is damaged: cut short";
        let mut rest =
            image.strip_prefix(MAGIC).context("it is damaged, or another kind of file")?;
        let format = rest.try_get_u8().ok().context(truncated)?;
        ensure!(
            format <= FORMAT,
            "it has image format {format}, which only a newer release can read"
        );
        ensure!(format > 0, "it is damaged: there is no format 0");
        let len = rest.try_get_u32_le().ok().context(truncated)?;
        let mut schema = rest.split_off(..len as usize).context(truncated)?;
        let sum = crc32c::crc32c(&image[..image.len() - rest.len()]);
        ensure!(
            rest.try_get_u32_le().ok().context(truncated)? == sum,
            "it is damaged: its checksum is wrong"
        );

        let Preamble { multicast_routes, miss, policy, mut pools, services } =
            Preamble::take(&mut schema)?;
        pools.retain(|_, pool| !pool.is_empty());
        let fields = take_text(&mut schema)?.parse()?;
        let mut default = || if format > 1 { take_action(&mut schema) } else { Ok(None) };
        let defaults = Defaults { unknown: default()?, no_name: default()? };
        let mut actions = Vec::new();
        while !schema.is_empty() {
            ensure!(actions.len() < MAX_ACTIONS, "it has over {MAX_ACTIONS} actions");
            actions.push(take_action(&mut schema)?);
        }
        let table = Table::from_bytes(rest).map_err(|error| match error {
            othello::Error::Damaged(how) => anyhow::anyhow!("its table is damaged: {how}"),
            other => other.into(),
        })?;
        Ok(Image {
            schema: TableSchema {
                fields,
                multicast_routes,
                miss,
                defaults,
                policy: policy.unwrap_or_default(),
                pools,
                services: services.unwrap_or_default(),
                actions,
            },
            table,
        })
    }

    /// The id of `name`'s action, or `None` if the name is unknown.
    pub fn get(&self, name: &[u8]) -> Option<usize> {
        let TableSchema { fields, multicast_routes, .. } = &self.schema;
        if !multicast_routes.admit_name(fields, name) {
            return None;
        }
        Some(self.table.get(name)? as usize)
    }
}
