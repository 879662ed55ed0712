//! The lines of an export. Each is accepted only if rendering what it says gives the same line
//! again, so a line cannot show anything that the hash does not cover.

use crate::{Error, Row};
use agentkeys_client::{Account, hex32, parse_hex32};
use agentkeys_limits::{Link, SessionId};
use serde::de::{self, Deserializer, MapAccess};
use serde_json::{Map, Value, json};
use std::io::{BufRead, Read};

const NAME: &str = "agentkeys-audit-export";
const VERSION: u64 = 1;
const MAX_LINE_BYTES: u64 = 64 << 10;

/// The numbered lines of a file that are not blank.
pub(super) struct Lines<R> {
    file: R,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    pub fn new(file: R) -> Self {
        Self { file, number: 0 }
    }

    pub fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>, Error> {
        loop {
            let mut line = Vec::new();
            let length =
                self.file.by_ref().take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut line)?;
            self.number += 1;
            if length as u64 > MAX_LINE_BYTES {
                return Err(Error::Invalid(format!("line {} is longer than 64 KiB", self.number)));
            }
            if length == 0 || !line.trim_ascii().is_empty() {
                return Ok((length > 0).then_some((self.number, line)));
            }
        }
    }
}

struct UniqueKeys;

impl<'de> de::Visitor<'de> for UniqueKeys {
    type Value = Map<String, Value>;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut fields = Map::new();
        while let Some((name, value)) = entries.next_entry::<String, Value>()? {
            if value.is_object() || fields.insert(name, value).is_some() {
                return Err(de::Error::custom("a field is nested or repeated"));
            }
        }
        Ok(fields)
    }
}

/// A flat JSON object. One with a repeated key is refused, since readers disagree on what it says.
pub(super) fn object(line: &[u8]) -> Option<Map<String, Value>> {
    let mut parser = serde_json::Deserializer::from_slice(line);
    parser.deserialize_map(UniqueKeys).ok().filter(|_| parser.end().is_ok())
}

/// An export's first line.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub genesis: [u8; 32],
    pub block: u64,
    pub block_hash: [u8; 32],
    pub master: Option<Account>,
    /// Set only together with the master.
    pub session: Option<SessionId>,
}

impl Header {
    pub fn scope(&self) -> String {
        match (self.master, self.session) {
            (_, Some(session)) => format!("session {}", hex32(&session)),
            (Some(master), None) => format!("master {master}"),
            (None, None) => "all".into(),
        }
    }

    pub fn render(&self) -> Value {
        json!({
            "format": NAME, "v": VERSION, "genesis": hex32(&self.genesis), "block": self.block,
            "block_hash": hex32(&self.block_hash), "scope": self.scope(), "master": self.master,
        })
    }

    pub fn parse(line: &[u8]) -> Result<Self, Error> {
        let invalid = |why: &str| Error::Invalid(why.into());
        let fields = object(line).map(Value::Object).filter(|fields| fields["format"] == NAME);
        let fields = fields.ok_or_else(|| {
            invalid("the file starts with neither an export's header nor a line of a daemon's log")
        })?;
        if let Some(version) = fields["v"].as_u64().filter(|version| *version != VERSION) {
            return Err(invalid(&format!(
                "the export has format {version}, and this program reads format {VERSION}"
            )));
        }
        let hash = |name: &str| parse_hex32(fields[name].as_str()?).ok();
        let read = || {
            let master = fields["master"].as_str().and_then(|master| master.parse().ok());
            let session =
                fields["scope"].as_str()?.strip_prefix("session ").filter(|_| master.is_some());
            let session = session.and_then(|id| parse_hex32(id).ok());
            let (genesis, block_hash) = (hash("genesis")?, hash("block_hash")?);
            Some(Self { genesis, block: fields["block"].as_u64()?, block_hash, master, session })
        };
        read()
            .filter(|header| header.render() == fields)
            .ok_or_else(|| invalid("the export's header was altered"))
    }
}

/// A link's line: its row without what the hash does not cover, and its place in its chain.
pub(super) fn render(link: &Link<Account>, position: u64) -> Map<String, Value> {
    let Value::Object(mut fields) = json!(Row::of_link(link)) else { return Map::new() };
    let closing = matches!(link, Link::Closed { .. });
    let only_of_records = ["timestamp", "service", "count", "attempted_rate", "agent", "audit_id"];
    fields.retain(|name, _| {
        name != "event" && !(closing && only_of_records.contains(&name.as_str()))
    });
    fields.insert("position".into(), position.into());
    fields
}

/// The link that a line shows, and its place in its chain.
pub(super) fn parse(fields: &Map<String, Value>) -> Option<(Link<Account>, u64)> {
    let mut row = fields.clone();
    let position = row.remove("position")?.as_u64()?;
    for (name, blank) in
        [("event", json!(0)), ("timestamp", json!(0)), ("service", json!("")), ("count", json!(1))]
    {
        row.entry(name).or_insert(blank);
    }
    let link = serde_json::from_value::<Row>(row.into()).ok()?.link()?;
    (render(&link, position) == *fields).then_some((link, position))
}
