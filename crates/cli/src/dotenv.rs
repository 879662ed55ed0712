//! `.env` files, read as python-dotenv and npm's dotenv read them. Where those two differ, the
//! reading comes with a doubt. Neither a doubt nor an error ever quotes a value.

mod hazards;
#[cfg(test)]
mod tests;
mod value;

pub use hazards::is_hazard;

use agentkeys_client::api::is_variable;
use agentkeys_client::pasted::trim;
use agentkeys_worker::MAX_SECRET_BYTES;
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use value::Value;
use zeroize::Zeroizing;

const SUFFIX: &str = "_API_KEY";
/// A master keeps 256 credentials, and may have empty and repeated variables besides.
const MAX_VARIABLES: usize = 1_024;

/// The variable that `run` gives a service's secret: `OPEN_ROUTER_API_KEY` for `open-router`.
pub fn variable(service: &str) -> String {
    let name = service
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' });
    name.chain(SUFFIX.chars()).collect()
}

/// The variable for the path of a service's secret: `KEY_STORE_FILE` for `key-store`.
pub fn file_variable(service: &str) -> String {
    let name = variable(service);
    format!("{}_FILE", name.strip_suffix(SUFFIX).unwrap_or(&name))
}

/// The service that a variable stands for: the other way round.
pub fn service(variable: &str) -> String {
    let upper = variable.to_uppercase();
    upper
        .strip_suffix(SUFFIX)
        .filter(|stem| !stem.is_empty())
        .unwrap_or(&upper)
        .to_lowercase()
        .replace('_', "-")
}

pub type Values = BTreeMap<String, Zeroizing<String>>;

#[derive(Debug, Default)]
pub struct Parsed {
    pub values: Values,
    /// What another program would read differently, each with its line and name.
    pub doubts: Vec<String>,
}

/// The name that a line starts with, and where its value starts.
fn name(line: &str) -> Option<(&str, usize)> {
    let written = &line[..line.find(['=', ':'])?];
    let is_colon = line[written.len()..].starts_with(':');
    if is_colon && !line[written.len() + 1..].starts_with([' ', '\t']) {
        return None;
    }
    let exported = trim(written).strip_prefix("export");
    let name = trim(exported.filter(|rest| rest.starts_with([' ', '\t'])).unwrap_or(written));
    is_variable(name).then_some((name, written.len() + 1))
}

/// The text's line endings must be `\n`.
pub fn parse(text: &str) -> Result<Parsed> {
    let (mut parsed, mut rest, mut number) = (Parsed::default(), text, 1);
    while let Some(line) = rest.lines().next() {
        if trim(line).is_empty() || trim(line).starts_with('#') {
            (rest, number) = (rest.split_once('\n').map_or("", |(_, after)| after), number + 1);
            continue;
        }
        let Some((name, start)) = name(line) else { bail!("line {number}: expected NAME=value") };
        let (Value { text, mut doubts }, after) = value::read(&rest[start..], &parsed.values)
            .with_context(|| format!("line {number}"))?;
        ensure!(
            text.len() <= MAX_SECRET_BYTES,
            "line {number}: {name} is longer than {MAX_SECRET_BYTES} bytes"
        );
        ensure!(!text.contains('\0'), "line {number}: no environment can hold a zero byte");
        if line[..start].ends_with(':') {
            doubts.insert("a colon stands for =, as in npm's dotenv; python-dotenv skips the line");
        }
        if parsed.values.insert(name.into(), text).is_some() {
            doubts.insert("it is given again, and the last value counts");
        }
        ensure!(
            parsed.values.len() <= MAX_VARIABLES,
            "line {number}: a file has at most {MAX_VARIABLES} variables"
        );
        parsed.doubts.extend(doubts.iter().map(|doubt| format!("line {number}, {name}: {doubt}")));
        number += rest[..rest.len() - after.len()].matches('\n').count();
        rest = after;
    }
    Ok(parsed)
}
