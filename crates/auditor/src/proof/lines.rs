//! Reads JSON Lines, for exports, daemons' logs and receipts alike.

use crate::Error;
use serde::de::{self, Deserializer, MapAccess};
use serde_json::{Map, Value};
use std::io::{BufRead, Read};

/// Without the line ending, so that changing it changes nothing. A read's answer with the largest
/// secret fits, however it is escaped.
const MAX_LINE_BYTES: usize = 256 << 10;
const BOM: &[u8] = b"\xef\xbb\xbf";

/// The numbered lines of a file that are not blank, without a byte-order mark or outer spaces.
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
            let most = MAX_LINE_BYTES as u64 + 2;
            if self.file.by_ref().take(most).read_until(b'\n', &mut line)? == 0 {
                return Ok(None);
            }
            self.number += 1;
            let text = line.strip_suffix(b"\n").unwrap_or(line.as_slice());
            let text = text.strip_suffix(b"\r").unwrap_or(text);
            if text.len() > MAX_LINE_BYTES {
                return Err(Error::Invalid(format!("line {} is longer than 256 KiB", self.number)));
            }
            let text = text.strip_prefix(BOM).unwrap_or(text).trim_ascii();
            if !text.is_empty() {
                return Ok(Some((self.number, text.to_vec())));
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

/// Whatever JSON a line holds, or null. Only for telling which format the line has.
pub(super) fn loose(line: &[u8]) -> Value {
    serde_json::from_slice(line).unwrap_or_default()
}

/// Refuses a line whose `v` is above `known`, whatever shape the rest of it has.
pub(super) fn refuse_newer(what: &str, line: &Value, known: u64) -> Result<(), Error> {
    match line["v"].as_u64() {
        Some(found) if found > known => Err(Error::Invalid(format!(
            "{what} has format {found}, and this program reads format {known}; upgrade agentkeys"
        ))),
        _ => Ok(()),
    }
}
