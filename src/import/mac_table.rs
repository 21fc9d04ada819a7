//! The reader of switches' MAC tables, for any vendor.

use model::name::Field;

use super::columns::{self, Column, Role, Word};
use super::row::{OWN, Read, Row};

/// The limits on the bytes and the words of a line. No real row comes near them.
const MAX_BYTES: usize = 4096;
const MAX_WORDS: usize = 200;

pub struct Reader<'a> {
    vlans: &'a [(String, u16)],
    /// The columns of the last heading.
    columns: Option<Vec<Column>>,
    /// The last two lines that were not rows.
    above: [&'a str; 2],
}

impl<'a> Reader<'a> {
    pub fn new(vlans: &'a [(String, u16)]) -> Self {
        Reader { vlans, columns: None, above: [""; 2] }
    }

    /// Reads one line. A row is added to `rows`, and a heading sets the columns for the next rows.
    pub fn read(&mut self, line: &'a str, number: u32, rows: &mut Vec<(u32, Read)>) {
        if !line.contains(char::is_alphanumeric) {
            return;
        }
        let words = (line.len() <= MAX_BYTES).then(|| columns::words(line));
        let Some(words) = words.filter(|words| words.len() <= MAX_WORDS) else {
            return rows.push((number, Err("a line that is not understood".into())));
        };
        if words.iter().any(|word| columns::has_mac_shape(word.text)) {
            self.above = [""; 2];
            return rows.push((number, self.row(&words)));
        }
        // A long list of ports continues on the next line.
        let is_ports =
            line.starts_with("    ") && words.iter().all(|word| columns::has_port_shape(word.text));
        if let Some((_, Ok(row))) = rows.last_mut().filter(|_| is_ports && self.above[1].is_empty())
        {
            return words
                .iter()
                .for_each(|word| row.action += &format!("+{}", word.text.replace(' ', "")));
        }

        self.above = [self.above[1], line];
        let has_vlan =
            |columns: &Vec<Column>| columns.iter().any(|column| column.role == Role::Vlan);
        let is_tabular =
            |line: &str| line.trim().split("  ").filter(|cell| !cell.is_empty()).count() > 2;
        let stacked = self
            .above
            .iter()
            .all(|line| is_tabular(line))
            .then(|| columns::heading(&self.above))
            .flatten();
        // Prose can have the same words as a heading, but prose also has punctuation.
        let single = columns::heading(&[line]).filter(|_| {
            !line.trim_start_matches([' ', '#']).contains([':', '#', '>', '$'])
                && !line.contains(" - ")
        });
        if let Some(columns) = [stacked, single].into_iter().flatten().max_by_key(has_vlan) {
            self.columns = Some(columns);
        } else if self.columns.is_some() && is_like_a_row(line, &words) {
            rows.push((number, Err("a row with no MAC".into())));
        }
    }

    fn row(&self, words: &[Word]) -> Read {
        // Some vendors put a label before each value, instead of using headings.
        let labelled = |labels: &[&str]| {
            let is_label = |word: &Word| {
                word.text
                    .strip_suffix(':')
                    .is_some_and(|word| labels.contains(&&*word.to_lowercase()))
            };
            words
                .windows(2)
                .find(|pair| is_label(&pair[0]))
                .and_then(|pair| pair[1].text.split('(').next())
        };
        if let (Some(mac), Some(port)) =
            (labelled(&["mac", "address"]), labelled(&["port", "interface"]))
        {
            return self.route(mac, labelled(&["vlan", "vid"]), &[port]);
        }
        let usual = columns::usual();
        let roles = columns::assign(words, self.columns.as_ref().unwrap_or(&usual));
        let cell = |role| {
            words
                .iter()
                .zip(&roles)
                .filter(|&(_, own)| *own == role)
                .map(|(word, _)| word.text)
                .collect::<Vec<_>>()
        };
        let ports = cell(Role::Port);
        // Without a heading, a plain number could be an age as well as a port.
        if self.columns.is_none()
            && !ports.iter().all(|port| columns::has_port_shape(port) || is_own(port))
        {
            return Err("a row whose port cannot be identified without the table's heading".into());
        }
        self.route(
            cell(Role::Mac).first().ok_or("a row with no MAC")?,
            cell(Role::Vlan).last().copied(),
            &ports,
        )
    }

    fn route(&self, mac: &str, vlan: Option<&str>, ports: &[&str]) -> Read {
        let ports = join_ports(ports);
        if ports.is_empty() {
            return Err("a row with no port".into());
        }
        let ports: Vec<_> = ports.into_iter().filter(|port| !is_own(port)).collect();
        if ports.is_empty() {
            return Err(OWN.into());
        }
        let mut row = Row::new(vec![(Field::EthDst, mac.into())], ports.join("+"));
        if row.action.eq_ignore_ascii_case("discard") {
            row.action = "drop".into();
        }
        match vlan.filter(|vlan| {
            vlan.contains(char::is_alphanumeric) && !vlan.eq_ignore_ascii_case("n/a")
        }) {
            Some(all) if all.eq_ignore_ascii_case("all") => {
                return Err("a row for all VLANs at once".into());
            }
            Some(vlan) => {
                let (id, is_guess) = self.vlan_id(vlan);
                row.cells.push((Field::Vlan, id));
                row.caveat = is_guess.then_some(
                    "with VLAN ids guessed from VLAN names; --vlan NAME=ID sets other ids",
                );
            }
            None => {}
        }
        Ok(row)
    }

    /// Returns the id of a VLAN, or its name if no id is known. The flag says whether the id is
    /// guessed from the name.
    fn vlan_id(&self, cell: &str) -> (String, bool) {
        let id = |text: &str| text.parse::<u16>().ok();
        let given = self.vlans.iter().find(|(name, _)| name == cell).map(|&(_, id)| id);
        // Some cells state the id along with other text, as in `10/-/-` and `Default(0001)`.
        let in_brackets = || id(cell.strip_suffix(')')?.rsplit('(').next()?);
        let stated = || cell.split('/').next().and_then(id).or_else(in_brackets);
        let lower = cell.to_lowercase();
        let named = || {
            ["vlan", "vl", "v"]
                .iter()
                .find_map(|start| id(lower.strip_prefix(start)?.trim_start_matches(['-', '_'])))
        };
        match (given.or(id(cell)).or_else(stated), named()) {
            (Some(id), _) => (id.to_string(), false),
            (None, Some(id)) => (id.to_string(), true),
            (None, None) => (cell.into(), false),
        }
    }
}

/// Whether a line below a heading looks like a row: it names a port or starts with a number. Totals
/// and explanations of symbols do neither.
fn is_like_a_row(line: &str, words: &[Word]) -> bool {
    let is_prose = line.contains(['#', '>'])
        || line.contains(": ")
        || line.contains(" : ")
        || line.to_lowercase().contains("entr");
    let has_port = words[1..].iter().any(|word| columns::has_port_shape(word.text));
    !is_prose && (has_port || words[0].text.parse::<u32>().is_ok())
}

/// Joins the words of port names that contain a space, such as `Te 0/1` and `vPC Peer-Link`.
fn join_ports(words: &[&str]) -> Vec<String> {
    let mut ports: Vec<String> = Vec::new();
    for &word in words.iter().filter(|word| word.contains(char::is_alphanumeric)) {
        let is_bare =
            |last: &&mut String| !last.contains(|c: char| c.is_ascii_digit()) && !is_own(last);
        match ports.last_mut().filter(is_bare) {
            Some(last) => *last = format!("{last}-{word}"),
            None => ports.push(word.replace(' ', "")),
        }
    }
    ports
}

/// Whether a port is the switch itself: its CPU, or its interface in a VLAN.
fn is_own(port: &str) -> bool {
    let port = port.to_lowercase();
    let stem = port
        .trim_end_matches("(r)")
        .trim_end_matches(|c: char| c.is_ascii_digit() || "./-".contains(c));
    ["cpu", "router", "switch", "self", "local", "sup-eth", "vl", "vlan", "vlanif", "irb"]
        .contains(&stem)
}
