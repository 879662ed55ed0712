//! One value of a `.env` file: its quotes, its escapes and the variables that it names.

use super::Values;
use agentkeys_client::pasted::{is_invisible, trim};
use agentkeys_worker::MAX_SECRET_BYTES;
use anyhow::{Result, bail, ensure};
use std::collections::BTreeSet;
use zeroize::Zeroizing;

const HASH: &str = "a # is kept, as in python-dotenv; npm's dotenv ends the value there. Quote it";
const BACKTICKS: &str = "backticks are quotes, as in npm's dotenv; python-dotenv keeps them";
const STRAY: &str = "backticks are kept, as in python-dotenv; npm's dotenv may take them as quotes";
const ESCAPE: &str = "a backslash escapes what follows, as in python-dotenv; npm's dotenv keeps it";
const DOLLAR: &str =
    "\\$ keeps its backslash, as in python-dotenv and npm's dotenv; a shell drops it";
const LAST_BACKSLASH: &str =
    "a last backslash is kept, as in npm's dotenv; python-dotenv cannot read the line";
const BEFORE_NEXT: &str =
    "a last backslash is kept; libraries may read it as an escape, and lose the next variable";
const RUNS_ON: &str = "the quote after a backslash does not end the value, so it takes in later lines; to end it there, double the backslash";
const INVISIBLE: &str = "an invisible character around the value is dropped; libraries keep it";
const EXPANDED: &str = "${…} is expanded, as in python-dotenv; npm's dotenv keeps it as it is";
const QUOTED: &str =
    "${…} is kept in these quotes, as in npm's dotenv and a shell; python-dotenv expands it";
const UNKNOWN: &str = "${…} names no earlier variable and is kept, as in npm's dotenv; python-dotenv looks in the environment";
const BARE: &str =
    "$NAME is kept, as in python-dotenv and npm's dotenv; to expand it, write ${NAME}";

#[derive(Default)]
pub struct Value {
    pub text: Zeroizing<String>,
    pub doubts: BTreeSet<&'static str>,
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

fn ends_line(text: &str) -> bool {
    let tail = trim(split_line(text).0);
    tail.is_empty() || tail.starts_with('#')
}

/// Where the first quote is that no backslash escapes.
fn closing(text: &str, quote: char) -> Option<usize> {
    let mut chars = text.char_indices();
    loop {
        match chars.next()? {
            (at, c) if c == quote => return Some(at),
            (_, '\\') if quote != '`' => drop(chars.next()),
            _ => {}
        }
    }
}

/// Whether the quote at `at` seems to open a value that starts with `#`.
fn opens_value(text: &str, at: usize) -> bool {
    text[..at].trim_end().ends_with(['=', ':']) && text[at + 1..].starts_with('#')
}

fn escaped(quote: char, c: char) -> Option<char> {
    Some(match (quote, c) {
        ('"' | '\'', '\\' | '\'') | ('"', '"') => c,
        ('"', 'n') => '\n',
        ('"', 'r') => '\r',
        ('"', 't') => '\t',
        ('"', 'a') => '\x07',
        ('"', 'b') => '\x08',
        ('"', 'v') => '\x0b',
        ('"', 'f') => '\x0c',
        _ => return None,
    })
}

impl Value {
    fn doubt_if(&mut self, applies: bool, doubt: &'static str) {
        self.doubts.extend(applies.then_some(doubt));
    }

    fn unquoted<'a>(&mut self, text: &'a str) -> Result<&'a str> {
        let (line, rest) = split_line(text);
        let mut hashes = line.match_indices('#').map(|(at, _)| at);
        let comment = hashes.find(|at| line[..*at].ends_with(char::is_whitespace));
        let written = &line[..comment.unwrap_or(line.len())];
        let value = trim(written);
        ensure!(
            !value.starts_with(['“', '‘', '„']),
            "the value has typographic quotes; use \" or '"
        );
        self.doubt_if(value.contains('#'), HASH);
        self.doubt_if(value.starts_with('`') && text.matches('`').nth(1).is_some(), STRAY);
        self.doubt_if(value != written.trim(), INVISIBLE);
        self.text.push_str(value);
        Ok(rest)
    }

    fn unescape(&mut self, written: &str, quote: char) {
        let mut chars = written.chars().peekable();
        while let Some(c) = chars.next() {
            let next = chars.peek().copied().filter(|_| c == '\\');
            let meant = next.and_then(|next| escaped(quote, next));
            if meant.is_some() {
                self.doubt_if(!matches!(chars.next(), Some('n' | 'r')), ESCAPE);
            }
            self.doubt_if(quote == '"' && next == Some('$'), DOLLAR);
            self.text.push(meant.unwrap_or(c));
        }
    }

    /// Takes `written` with its backslashes as they are, and returns its length.
    fn keep(&mut self, written: &str, doubt: &'static str) -> usize {
        self.doubts.insert(doubt);
        self.text.push_str(written);
        written.len()
    }

    /// `text` starts after the opening quote.
    fn quoted<'a>(&mut self, text: &'a str, quote: char) -> Result<&'a str> {
        let ends_line = |at: &usize| ends_line(&text[at + 1..]);
        // Whether an escaped quote ends a line, and the value goes on below it.
        let runs_on =
            |first: usize, end: usize| ends_line(&first) && text[first..end].contains('\n');
        let end = match (closing(text, quote).filter(ends_line), text.find(quote)) {
            // Such as 'C:\folder\' before a line with COLOUR='#fff'.
            (Some(next), Some(end)) if runs_on(end, next) && opens_value(text, next) => {
                self.keep(&text[..end], BEFORE_NEXT)
            }
            (Some(end), first) => {
                self.doubt_if(first.is_some_and(|first| runs_on(first, end)), RUNS_ON);
                self.unescape(&text[..end], quote);
                end
            }
            // Such as 'C:\folder\'.
            (None, Some(end)) if ends_line(&end) => self.keep(&text[..end], LAST_BACKSLASH),
            _ if closing(text, quote).is_some() => bail!("there is text after the closing quote"),
            _ => bail!("the quote is never closed"),
        };
        self.doubt_if(quote == '`', BACKTICKS);
        Ok(split_line(&text[end..]).1)
    }

    /// Replaces `${NAME}` and `${NAME:-default}`. The master's own environment is never read, since
    /// a file could then send any of it to an agent.
    fn expand(&mut self, earlier: &Values) {
        let written = std::mem::take(&mut self.text);
        let mut rest = written.as_str();
        // The caller refuses a value that is too long, and need not see how long it would get.
        while self.text.len() <= MAX_SECRET_BYTES
            && let Some((before, reference)) = rest.split_once("${")
            && let Some((inside, after)) = reference.split_once('}')
        {
            let (name, default) =
                inside.split_once(":-").map_or((inside, None), |(name, or)| (name, Some(or)));
            let meant = earlier.get(name).map(|value| value.as_str()).or(default);
            self.doubts.insert(if meant.is_some() { EXPANDED } else { UNKNOWN });
            self.text.push_str(before);
            self.text.push_str(meant.unwrap_or(&rest[before.len()..rest.len() - after.len()]));
            rest = after;
        }
        self.text.push_str(rest);
    }

    fn names_bare(&self, earlier: &Values) -> bool {
        let is_outside = |c: char| !c.is_ascii_alphanumeric() && c != '_';
        let mut names =
            self.text.split('$').skip(1).filter_map(|rest| rest.split(is_outside).next());
        names.any(|name| earlier.contains_key(name))
    }
}

/// Reads a value from the start of `text`, and returns it with what follows its line.
pub fn read<'a>(text: &'a str, earlier: &Values) -> Result<(Value, &'a str)> {
    let start =
        text.trim_start_matches(|c: char| c != '\n' && (c.is_whitespace() || is_invisible(c)));
    let quote = start.chars().next().filter(|c| matches!(c, '"' | '\'' | '`'));
    // A backtick that quotes nothing is part of the value.
    let quote =
        quote.filter(|c| *c != '`' || start[1..].split_once('`').is_some_and(|it| ends_line(it.1)));
    let mut value = Value::default();
    let rest = match quote {
        Some(quote) => value.quoted(&start[1..], quote)?,
        None => value.unquoted(text)?,
    };
    if matches!(quote, Some('\'' | '`')) {
        let refers = value.text.split_once("${").is_some_and(|(_, rest)| rest.contains('}'));
        value.doubt_if(refers, QUOTED);
    } else {
        value.doubt_if(value.names_bare(earlier), BARE);
        value.expand(earlier);
    }
    Ok((value, rest))
}
