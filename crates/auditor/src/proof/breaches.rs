//! The breaches at the end of an export. No hash chain covers them, so they are held against the
//! chain's events.

use super::format::Header;
use super::{Problem, lines::object};
use crate::{Error, Filter, History, Kind, Row, rows::Addresses};
use agentkeys_client::{Notation, hex32};
use futures::TryStreamExt;
use serde_json::{Value, json};
use std::collections::{BTreeMap, HashMap};

const KIND: &[u8] = b"\"breach\"";

/// A breach's line: its row with prefix 42, and with its worker even if an old index has none.
fn render(row: Row, generic: &mut Addresses) -> Value {
    let mut row = generic.row(row);
    row.details.insert("worker".into(), row.worker().into());
    json!(row)
}

/// The lines of the breaches in an export's scope, oldest first.
pub(super) async fn fetch(history: &History, header: &Header) -> Result<Vec<Value>, Error> {
    let filter = Filter {
        master: header.master,
        session: header.session.as_ref().map(hex32),
        kind: Some(Kind::Breach),
        to_block: Some(header.block),
        ..Filter::default()
    };
    let mut generic = Addresses::of(&Notation::default());
    history.rows(filter).await?.map_ok(|row| render(row, &mut generic)).try_collect().await
}

/// What a line says, if it is of a breach.
pub(super) fn parse(line: &[u8]) -> Option<Value> {
    let names_it = line.windows(KIND.len()).any(|part| part == KIND);
    names_it.then(|| object(line))?.map(Value::Object).filter(|it| it["kind"] == "breach")
}

/// How the numbered lines of a file differ from the true ones.
pub(super) fn compare(listed: Vec<(u64, Value)>, truth: &[Value]) -> Vec<Problem> {
    let problem = |breach: &Value, line, message: String| {
        let text = |name: &str| breach[name].as_str().map(String::from);
        Problem { session_id: text("session_id"), master: text("master"), line, message }
    };
    let mut unseen: HashMap<_, _> = truth.iter().enumerate().map(|(at, it)| (it, at)).collect();
    let mut problems = Vec::new();
    for (number, breach) in listed {
        if unseen.remove(&breach).is_none() {
            let message = "added or edited: the chain raised no such breach".into();
            problems.push(problem(&breach, Some(number), message));
        }
    }
    let in_order: BTreeMap<_, _> = unseen.into_iter().map(|(breach, at)| (at, breach)).collect();
    problems.extend(in_order.into_values().map(|breach| {
        let kind = breach["breach"].as_str().or(breach["fault"].as_str()).unwrap_or_default();
        let worker = breach["worker"].as_str().unwrap_or_default();
        let block = &breach["block"];
        problem(breach, None, format!("left out: the breach {kind} by {worker} in block {block}"))
    }));
    problems
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{block, breach};

    #[test]
    fn a_breach_that_is_left_out_edited_or_repeated_is_named() {
        let mut generic = Addresses::of(&Notation::default());
        let rows = block(4, 1_000, [breach(1), breach(2)]).rows;
        let truth: Vec<_> = rows.into_iter().map(|row| render(row, &mut generic)).collect();
        let verdict = |lines: &[String]| {
            let listed = (1..).zip(lines.iter().map(|line| parse(line.as_bytes()).unwrap()));
            let problems = compare(listed.collect(), &truth).into_iter();
            Vec::from_iter(problems.map(|it| (it.line, it.message[..8].to_owned())))
        };
        let [first, second] = [0, 1].map(|at| truth[at].to_string());
        let (added, left_out) = ((Some(2), "added or".into()), (None, "left out".into()));
        assert_eq!(verdict(&[first.clone(), second.clone()]), []);
        assert_eq!(verdict(std::slice::from_ref(&second)), std::slice::from_ref(&left_out));
        for wrong in [first.clone(), second.replace("over_limit", "no_bypass")] {
            assert_eq!(verdict(&[first.clone(), wrong]), [added.clone(), left_out.clone()]);
        }
    }
}
