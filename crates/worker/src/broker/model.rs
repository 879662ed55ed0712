//! What a request says about its cost: whether it calls a model, and for how many tokens at most.

use super::json::{self, Fields};
use super::{bad_request, conversation::NewText, headers};
use crate::{denial::Denial, engine::Estimate};
use axum::http::HeaderMap;
use bytes::Bytes;
use serde_json::value::RawValue;
use std::ops::Range;

/// What is reserved for an answer whose request sets no limit.
const DEFAULT_MAX_TOKENS: u32 = 16_384;
/// These take a model's request, are free, and report no usage.
const FREE: [&str; 3] = ["/messages/count_tokens", "/responses/input_tokens", "/moderations"];
const INCLUDE_USAGE: &str = r#""include_usage":true"#;

/// A call to a model.
pub struct ModelCall {
    pub estimate: Estimate,
    /// The user's new text.
    pub text: Option<String>,
    pub streams: bool,
    /// The body to send instead, if the agent's does not ask for a stream's usage.
    pub asking_usage: Option<Bytes>,
}

fn estimate(body: &[u8], max_tokens: Option<u32>, answers: u32) -> Estimate {
    let bytes = u32::try_from(body.len()).unwrap_or(u32::MAX);
    let output = |default| max_tokens.unwrap_or(default).saturating_mul(answers);
    Estimate {
        least: (bytes / 4).saturating_add(output(1)),
        most: bytes.saturating_add(output(DEFAULT_MAX_TOKENS)),
    }
}

fn ambiguous(name: &str) -> Denial {
    bad_request(format!(
        "The body has `{name}` twice or in another case, so its cost cannot be told."
    ))
}

/// Where in `whole` its slice `part` lies.
fn place(whole: &str, part: &str) -> Range<usize> {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}

/// The body with `stream_options.include_usage` set and no other byte changed, unless it is set.
fn ask_usage(body: &str, options: Option<&RawValue>) -> Result<Option<Bytes>, Denial> {
    let inside = |object: &str| {
        let start = place(body, object.trim_start()).start + 1;
        start..start
    };
    let options = options.map(|json| (json.get(), json::fields(json.get(), ["include_usage"])));
    let (old, new) = match options {
        None => (inside(body), format!(r#""stream_options":{{{INCLUDE_USAGE}}},"#)),
        Some((_, Some(Fields { ambiguous: Some(name), .. }))) => return Err(ambiguous(name)),
        Some((_, Some(Fields { values: [Some(set)], .. }))) => match set.get() {
            "true" => return Ok(None),
            other => (place(body, other), "true".into()),
        },
        Some((others, Some(_))) if others.contains('"') => {
            (inside(others), format!("{INCLUDE_USAGE},"))
        }
        Some((nothing, _)) => (place(body, nothing), format!("{{{INCLUDE_USAGE}}}")),
    };
    Ok(Some([&body[..old.start], &new, &body[old.end..]].concat().into()))
}

/// Whether some parser could take a body for a JSON object, in any of Unicode's encodings.
fn may_be_json(headers: &HeaderMap, body: &[u8]) -> bool {
    headers::is_encoded(headers) || body.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{')
}

/// Reads a request to `path`, whose last segment is `endpoint`. Nothing if it calls no model.
pub fn read(
    (path, endpoint): (&str, &str),
    headers: &HeaderMap,
    body: &[u8],
) -> Result<Option<ModelCall>, Denial> {
    // Other kinds of API have messages and responses too.
    let is_sure = matches!(endpoint, "completions" | "embeddings");
    let is_likely = is_sure || matches!(endpoint, "messages" | "responses");
    if FREE.iter().any(|free| path.ends_with(free)) && !path.contains(['%', ';']) {
        return Ok(None);
    }
    let names = [
        "model",
        "messages",
        "input",
        "prompt",
        "stream",
        "stream_options",
        "n",
        "best_of",
        "max_tokens",
        "max_completion_tokens",
        "max_output_tokens",
    ];
    let source = std::str::from_utf8(body).ok().filter(|_| !headers::is_encoded(headers));
    let source = source.map(|text| text.trim_start_matches('\u{feff}')).unwrap_or_default();
    let Some(Fields { values, ambiguous: twice }) = json::fields(source, names) else {
        if is_likely && may_be_json(headers, body) {
            return Err(bad_request(
                "A model's request is one JSON object, in UTF-8 and not compressed, so that its cost can be told.",
            ));
        }
        let estimate = estimate(body, None, 1);
        return Ok(is_sure.then_some(ModelCall {
            estimate,
            text: None,
            streams: false,
            asking_usage: None,
        }));
    };
    let [model, messages, input, prompt, stream, options, n, best_of, limits @ ..] = values;
    let said = [messages, input, prompt];
    let signs = [is_likely, model.is_some(), said.iter().any(Option::is_some)];
    let has_limit = limits.iter().any(Option::is_some);
    if !is_sure && signs.iter().filter(|sign| **sign).count() < 2 && !(signs[2] && has_limit) {
        return Ok(None);
    }

    let mut text = NewText::default();
    if endpoint != "embeddings" {
        said.into_iter().flatten().for_each(|field| text.read(field));
    }
    if let Some(name) = twice.or(text.ambiguous) {
        return Err(ambiguous(name));
    }
    // A limit that the endpoint ignores must not shrink the reservation.
    let limits = match endpoint {
        "responses" => &limits[2..],
        "messages" => &limits[..1],
        _ => &limits[..2],
    };
    let greatest =
        |of: &[Option<&RawValue>]| of.iter().flatten().filter_map(|n| json::count(n)).max();
    let mut prompts = 0u32;
    if let Some(prompt) = prompt {
        json::each(prompt, |one| prompts += u32::from(one.get().starts_with(['"', '['])));
    }
    let answers = greatest(&[n, best_of]).unwrap_or(1).saturating_mul(prompts.max(1));
    let most_output = if endpoint == "embeddings" { Some(0) } else { greatest(limits) };
    let streams = stream.is_some_and(|stream| !matches!(stream.get(), "false" | "null"));
    Ok(Some(ModelCall {
        estimate: estimate(body, most_output, answers),
        text: text.into_text(),
        streams,
        // The other formats report a stream's usage unasked.
        asking_usage: match endpoint {
            "completions" if streams => ask_usage(source, options)?,
            _ => None,
        },
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::broker::target::last_segment;

    fn call(path: &str, body: impl AsRef<[u8]>) -> Result<Option<ModelCall>, Denial> {
        read((path, &last_segment(path).unwrap()), &HeaderMap::new(), body.as_ref())
    }

    #[test]
    fn a_model_call_reserves_its_body_and_every_answer() {
        for (path, body, output) in [
            ("/chat/completions", r#"{"max_tokens":90}"#, (90, 90)),
            ("/chat/%43ompletions;a/", r#"{"max_completion_tokens":"1e2","n":3}"#, (300, 300)),
            ("/completions", r#"{"prompt":["a","b"],"max_tokens":5,"best_of":2}"#, (20, 20)),
            ("/completions", r#"{"max_tokens":-1,"max_output_tokens":1}"#, (1, 16_384)),
            ("/responses", r#"{"input":"a","max_output_tokens":7,"max_tokens":1}"#, (7, 7)),
            ("/messages", r#"{"model":"m","max_tokens":8}"#, (8, 8)),
            ("/other", r#"{"model":"m","messages":[]}"#, (1, 16_384)),
            ("/completions%3f/moderations", r#"{"model":"m","input":""}"#, (1, 16_384)),
            ("/embeddings", r#"{"input":"a"}"#, (0, 0)),
            ("/embeddings", "input=a", (1, 16_384)),
        ] {
            let Estimate { least, most } = call(path, body).unwrap().expect(body).estimate;
            let bytes = body.len() as u32;
            assert_eq!((least - bytes / 4, most - bytes), output, "{body}");
        }
    }

    #[test]
    fn other_calls_are_left_alone() {
        for (path, body) in [
            ("/cars", r#"{"model":"T","model":"A"}"#),
            ("/channels/1/messages", r#"{"content":"hi"}"#),
            ("/Messages.json", "To=1"),
            ("/messages/count_tokens", r#"{"model":"m","messages":[]}"#),
            ("/files", "{broken"),
        ] {
            assert!(call(path, body).unwrap().is_none(), "{path}");
        }
    }

    #[test]
    fn a_body_that_can_be_read_in_two_ways_is_refused() {
        for body in [
            r#"{"stream":false,"stre\u0061m":true}"#,
            r#"{"max_tokens":1,"MAX_TOKENS":9999}"#,
            r#"{"ſtream":true}"#,
            r#"{"stream":true,"stream_options":{"include_usage":true,"include_usage":false}}"#,
            r#"{"messages":[{"role":"user","content":"a","content":"b"}]}"#,
            r#"{"stream":true,"a":NaN}"#,
            r#"{"stream":true} {}"#,
            "\0{\0}",
        ] {
            assert!(call("/chat/completions", body).is_err(), "{body}");
        }
    }

    #[test]
    fn a_stream_is_made_to_report_its_usage_and_nothing_else_changes() {
        let sent = |body: &str| call("/completions", body).unwrap().unwrap().asking_usage;
        let with =
            |options: &str| format!(r#" {{"stream_options":{options},"stream":1, "x":1.0}}"#);
        let asking = r#"{"include_usage":true}"#;
        for options in ["null", "{ }", r#"{"include_usage":false}"#, r#"{"include_usage":"true"}"#]
        {
            assert_eq!(sent(&with(options)).unwrap(), with(asking));
        }
        assert_eq!(sent(r#" {"stream":1, "x":1.0}"#).unwrap(), with(asking));
        assert_eq!(sent(&with(r#"{"a":1}"#)).unwrap(), with(r#"{"include_usage":true,"a":1}"#));
        assert_eq!((sent(&with(asking)), sent(r#"{"stream":false}"#)), (None, None));
    }
}
