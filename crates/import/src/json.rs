//! The reader of tables in JSON.
//!
//! Every object that has a MAC or an IP address is an entry, however deep it lies, and its keys are
//! read as headings. The text is walked as it arrives, so only one entry is held as JSON at a time.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, Read};

use anyhow::{Error, Result, anyhow, bail};
use model::name::{Field, Match};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::choices::suggest;
use super::dump::Dump;
use super::entry::{Cell, Entry};
use super::lines;
use super::paste::{self, Line};
use super::row::{Kind, Row};
use super::vocabulary::{self, Role};
use super::words::{self, Shape};

/// Whether a JSON array or object begins at the start of `line`. Prompts such as `{master:0}` and
/// `[edit]` do not count.
pub fn begins(line: &[u8]) -> bool {
    let [b'[' | b'{', rest @ ..] = line.trim_ascii_start() else { return false };
    rest.trim_ascii_start().first().is_none_or(|next| b"{[\"]}".contains(next))
}

/// Reads the JSON values that begin with the line `first`. Prompts may stand between and after
/// them. `fields` is the match of a listing of Concise's own routes.
pub fn read(
    first: Line,
    lines: impl Iterator<Item = io::Result<Line>>,
    fields: Option<&Match>,
    dump: &mut Dump,
) -> Result<()> {
    const MIXED: &str = "the file has both JSON and rows of text; import them separately";
    let mut text = Text { lines, number: first.number, rest: first.text.into_bytes().into() };
    if !dump.rows.is_empty() {
        bail!("line {}: {MIXED}", text.number);
    }
    dump.is_json = true;
    let mut entries = Entries { dump, fields, refusal: None };
    loop {
        if begins(text.rest.make_contiguous()) {
            let mut parser = serde_json::Deserializer::from_reader(&mut text);
            if let Err(error) =
                (Walk { entries: &mut entries, vlan: None, key: "" }).deserialize(&mut parser)
            {
                return Err(entries.refusal.unwrap_or_else(|| explain(error, text.number)));
            }
            continue;
        }
        let rest = String::from_utf8_lossy(text.rest.make_contiguous());
        if words::has(&words::words(&rest), Shape::Mac) && !paste::is_prompt(&rest) {
            bail!("line {}: {MIXED}", text.number);
        }
        if !text.next_line()? {
            return Ok(());
        }
    }
}

fn explain(error: serde_json::Error, line: u32) -> Error {
    if error.is_io() {
        return io::Error::from(error).into();
    }
    if error.is_eof() {
        return anyhow!("line {line}: the JSON is cut short; save the whole of it");
    }
    // The parser counts lines from the start of the value, and not from the start of the file.
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or(&message);
    anyhow!("line {line}: the JSON is damaged ({cause}); save it again, without wrapping its lines")
}

/// The lines of a dump as one stream of bytes.
struct Text<I> {
    lines: I,
    /// The number of the current line, and its bytes that have not been read.
    number: u32,
    rest: VecDeque<u8>,
}

impl<I: Iterator<Item = io::Result<Line>>> Text<I> {
    fn next_line(&mut self) -> io::Result<bool> {
        let Some(line) = self.lines.next().transpose()? else { return Ok(false) };
        (self.number, self.rest) = (line.number, line.text.into_bytes().into());
        Ok(true)
    }
}

impl<I: Iterator<Item = io::Result<Line>>> Read for Text<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.rest.is_empty() {
            self.next_line()?;
        }
        self.rest.read(buffer)
    }
}

/// The members of an object whose values are plain, each with its value as text.
struct Members(Vec<(String, String)>);

impl Members {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == key).map(|(_, value)| &**value)
    }

    /// Returns the line that `bridge fdb` or `ip neigh` prints for this object without `-j`.
    fn as_linux_line(&self) -> Option<String> {
        let (first, keys) = match (self.get("mac"), self.get("dst")) {
            (Some(mac), _) if self.get("ifname").or(self.get("master")).is_some() => {
                (mac, &["ifname", "dev", "vlan", "dst", "vni", "src_vni", "nhid", "master"][..])
            }
            (None, Some(ip)) => (ip, &["dev", "lladdr"][..]),
            _ => return None,
        };
        let pair = |&key: &&str| {
            let value = self.get(key).filter(|value| value.split_whitespace().count() == 1)?;
            Some(format!("{} {value} ", if key == "ifname" { "dev" } else { key }))
        };
        let pairs: String = keys.iter().filter_map(pair).collect();
        let flags =
            [self.get("flags").unwrap_or_default(), self.get("state")?].join(" ").replace(',', " ");
        Some(format!("{first} {pairs}{flags}"))
    }
}

/// The maker of rows from objects.
struct Entries<'a, 'b> {
    dump: &'a mut Dump<'b>,
    fields: Option<&'a Match>,
    /// The reason why the walk was stopped. The parser's errors cannot carry it.
    refusal: Option<Error>,
}

impl Entries<'_, '_> {
    fn role(&self, key: &str, value: &str) -> Role {
        let role = match vocabulary::exact_role(key) {
            Some(Role::Address) if words::ip(value).is_some() => Role::Ip,
            role => role.unwrap_or(Role::Unknown),
        };
        self.dump.choices.overrule(key, role)
    }

    /// Adds an object's row, if the object is an entry. `vlan` is the VLAN of an object around it.
    fn add(&mut self, members: &Members, vlan: Option<&Cell>) -> Result<()> {
        let number = self.dump.rows.len() as u32 + 1;
        if let (Some(name), Some(action)) = (members.get("name"), members.get("action")) {
            return self.add_route(number, name, action);
        }
        let line = members.as_linux_line().filter(|_| self.dump.choices.0.is_empty());
        if let Some((kind, _, read)) =
            line.and_then(|line| lines::read(&line, self.dump.given.port))
        {
            let form = match kind {
                Kind::Macs => "any vlan from `vlan`, the mac from `mac` and the port from `ifname`",
                _ => "the ip from `dst`, the mac from `lladdr` and the port from `dev`",
            };
            self.dump.add_row(number, (kind, form, read));
            return Ok(());
        }
        let mut cells = Vec::new();
        for (key, value) in &members.0 {
            let role = self.role(key, value);
            cells
                .extend(words::words(value).into_iter().map(|word| Cell::of_word(role, key, word)));
        }
        let has = |role, shape| {
            cells.iter().any(|cell| cell.role == role && words::shape(&cell.text) == shape)
        };
        let has_port = cells.iter().any(|cell| Role::PORTS.contains(&cell.role));
        if !(has(Role::Mac, Shape::Mac) || has(Role::Ip, Shape::Ip) && has_port) {
            return Ok(());
        }
        if !has(Role::Ip, Shape::Ip)
            && !self.dump.choices.covers(Role::Ip)
            && let Some(stray) = cells
                .iter()
                .find(|cell| cell.role == Role::Unknown && words::ip(&cell.text).is_some())
        {
            bail!(
                "entry {number}: cannot tell whether `{}` is a neighbour's IP address; say so \
                 with {}, or --column ip=none",
                stray.title,
                suggest("ip", &stray.title)
            );
        }
        if cells.iter().all(|cell| cell.role != Role::Vlan) {
            cells.extend(vlan.cloned());
        }
        self.dump.add_entry(number, &Entry::new(cells))
    }

    /// Adds a route from Concise's own API, whose listing does not say what the match is.
    fn add_route(&mut self, number: u32, name: &str, action: &str) -> Result<()> {
        let (fields, form) = match self.fields {
            Some(fields) => {
                (fields.fields(), "the fields of --match from `name`, and the action from `action`")
            }
            None if words::shape(name) == Shape::Mac => (
                &[Field::EthDst][..],
                "the MAC in `name` taken for eth_dst, because the listing names no match; --match \
                 gives another",
            ),
            None => bail!(
                "entry {number}: the listing names no match, and `{name}` is not a bare MAC; give \
                 the controller's match with --match, such as --match vlan,eth_dst"
            ),
        };
        let values = Vec::from_iter(name.splitn(fields.len(), ',').map(String::from));
        let read = if action.is_empty() {
            Err("a route whose action differs between switches; list one with ?switch=NAME".into())
        } else if values.len() < fields.len() {
            Err("a name with fewer fields than --match has".into())
        } else {
            Ok(Row::new(fields.iter().copied().zip(values).collect(), action))
        };
        self.dump.add_row(number, (Kind::Routes, form, read));
        Ok(())
    }
}

/// A walk over one JSON value. It adds the entries in the value, and gives the value's text if the
/// value is plain or is a list of plain values.
struct Walk<'a, 'b, 'c> {
    entries: &'a mut Entries<'b, 'c>,
    /// The VLAN that an enclosing object has named.
    vlan: Option<&'a Cell>,
    /// The key of the value. FRR has each entry's MAC there.
    key: &'a str,
}

impl<'de> DeserializeSeed<'de> for Walk<'_, '_, '_> {
    type Value = Option<String>;

    fn deserialize<D: de::Deserializer<'de>>(self, json: D) -> Result<Self::Value, D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_, '_, '_> {
    type Value = Option<String>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Some(String::new()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Some(value.to_string()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self::Value, E> {
        Ok(Some(value.to_string()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self::Value, E> {
        Ok(Some(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self::Value, E> {
        Ok(Some(value.to_string()))
    }

    fn visit_str<E>(self, value: &str) -> Result<Self::Value, E> {
        Ok(Some(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut values = Vec::new();
        while let Some(value) =
            list.next_element_seed(Walk { entries: self.entries, vlan: self.vlan, key: "" })?
        {
            values.extend(value);
        }
        Ok(Some(values.join(",")))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let (mut members, mut vlan) = (Members(Vec::new()), None);
        while let Some(key) = object.next_key::<String>()? {
            let walk = Walk { entries: self.entries, vlan: vlan.as_ref().or(self.vlan), key: &key };
            let Some(value) = object.next_value_seed(walk)? else { continue };
            if !value.is_empty() && self.entries.role(&key, &value) == Role::Vlan {
                vlan = Some(Cell::new(Role::Vlan, &key, &value));
            }
            members.0.push((key, value));
        }
        // Junos wraps each value in an object, under the key `data`.
        if let Some(data) = members.get("data")
            && members.0.len() == 1
        {
            return Ok(Some(data.into()));
        }
        let has_mac =
            members.0.iter().any(|(key, value)| self.entries.role(key, value) == Role::Mac);
        if !has_mac && words::shape(self.key) == Shape::Mac {
            members.0.push(("mac".into(), self.key.into()));
        }
        self.entries.add(&members, self.vlan).map(|()| None).map_err(|refusal| {
            self.entries.refusal = Some(refusal);
            de::Error::custom("refused")
        })
    }
}
