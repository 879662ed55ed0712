//! `.env` files. Unlike the usual libraries this never expands `$NAME`, which would quietly change
//! a secret that has a dollar sign in it, and never quotes a line in an error.

use agentkeys_client::pasted::{is_invisible, trim};
use anyhow::{Context, Result, bail, ensure};
use zeroize::Zeroizing;

const SUFFIX: &str = "_API_KEY";

/// The variable that `run` gives a service's secret: `OPEN_ROUTER_API_KEY` for `open-router`.
pub fn variable(service: &str) -> String {
    let name = service
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' });
    name.chain(SUFFIX.chars()).collect()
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

/// Reads a value from the start of `text`, and returns it with what follows its line.
fn value(text: &str) -> Result<(Zeroizing<String>, &str)> {
    let start =
        text.trim_start_matches(|c: char| c != '\n' && (c.is_whitespace() || is_invisible(c)));
    let Some(quote) = start.chars().next().filter(|c| matches!(c, '"' | '\'' | '`')) else {
        let (line, rest) = text.split_once('\n').unwrap_or((text, ""));
        let comment = line
            .match_indices('#')
            .map(|(at, _)| at)
            .find(|at| line[..*at].ends_with(char::is_whitespace));
        let value = trim(&line[..comment.unwrap_or(line.len())]);
        ensure!(
            !value.starts_with(['“', '‘', '„']),
            "the value has typographic quotes; use \" or '"
        );
        return Ok((value.to_owned().into(), rest));
    };
    let (mut value, mut chars) = (Zeroizing::new(String::new()), start[1..].chars());
    loop {
        match chars.next().context("the quote is never closed")? {
            c if c == quote => break,
            '\\' if quote == '"' => match chars.next().context("the quote is never closed")? {
                'n' => value.push('\n'),
                c @ ('"' | '\\' | '$') => value.push(c),
                c => value.extend(['\\', c]),
            },
            c => value.push(c),
        }
    }
    let (tail, rest) = chars.as_str().split_once('\n').unwrap_or((chars.as_str(), ""));
    ensure!(
        trim(tail).is_empty() || trim(tail).starts_with('#'),
        "there is text after the closing quote"
    );
    Ok((value, rest))
}

/// Every `NAME=value`, in order. The text's line endings must be `\n`.
pub fn parse(text: &str) -> Result<Vec<(String, Zeroizing<String>)>> {
    let (mut pairs, mut rest) = (Vec::new(), text);
    while let Some(line) = rest.lines().next() {
        if trim(line).is_empty() || trim(line).starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, after)| after);
            continue;
        }
        let number = || text[..text.len() - rest.len()].matches('\n').count() + 1;
        let written = line.split_once('=').map_or("", |(name, _)| name);
        let name = trim(trim(written).strip_prefix("export ").unwrap_or(written));
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c))
        {
            bail!("line {}: expected NAME=value", number());
        }
        let (value, after) =
            value(&rest[written.len() + 1..]).with_context(|| format!("line {}", number()))?;
        pairs.push((name.to_owned(), value));
        rest = after;
    }
    Ok(pairs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn values_are_taken_literally() {
        let text = "# keys\n\n export A = pa$$w#rd # note\nB='x \\n $Y'\nC=\"one\ntwo\\n\\\"\" # c\nD=\nE= # none\n\u{feff}F=\u{200b}`f`\u{200b}\nG=g\u{200b}";
        let pairs: Vec<_> = parse(text)
            .unwrap()
            .into_iter()
            .map(|(name, value)| format!("{name}:{}", *value))
            .collect();
        assert_eq!(pairs, ["A:pa$$w#rd", "B:x \\n $Y", "C:one\ntwo\n\"", "D:", "E:", "F:f", "G:g"]);
    }

    #[test]
    fn an_error_names_its_line_and_not_the_secret() {
        for text in ["A=1\nhunter2", "A=1\nB=\"hunter2", "A=1\nB='a'hunter2"] {
            let error = format!("{:#}", parse(text).unwrap_err());
            assert!(error.starts_with("line 2") && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn a_service_and_its_variable_map_both_ways() {
        assert_eq!(
            (variable("open-router"), service("OPEN_ROUTER_API_KEY")),
            ("OPEN_ROUTER_API_KEY".into(), "open-router".into())
        );
    }

    proptest! {
        #![proptest_config(agentkeys_fuzz::seeded(256))]

        #[test]
        fn any_quoted_value_comes_back_whole(secret in "[a$#='\" \\\\\né]{0,12}", noise in "[A=\"'# \\\\\né]{0,12}") {
            let quoted = format!("K=\"{}\"\n", secret.replace('\\', "\\\\").replace('"', "\\\""));
            prop_assert_eq!(&*parse(&quoted).unwrap()[0].1, &secret);
            prop_assert!(parse(&(quoted + &noise)).ok().is_none_or(|pairs| *pairs[0].1 == secret));
        }
    }
}
