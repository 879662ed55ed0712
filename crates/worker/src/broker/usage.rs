//! The tokens that a provider reports, in OpenAI's formats and in Anthropic's.

use serde::Deserialize;

/// A `usage` object that is longer than this is not one of theirs.
const MAX_USAGE_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, Default, Deserialize)]
pub struct Usage {
    total_tokens: Option<f64>,
    prompt_tokens: Option<f64>,
    completion_tokens: Option<f64>,
    input_tokens: Option<f64>,
    output_tokens: Option<f64>,
    cache_creation_input_tokens: Option<f64>,
    cache_read_input_tokens: Option<f64>,
}

impl Usage {
    /// A stream's reports are running totals, and a later one may leave a field out.
    pub fn merge(&mut self, later: Self) {
        for (own, later) in [
            (&mut self.total_tokens, later.total_tokens),
            (&mut self.prompt_tokens, later.prompt_tokens),
            (&mut self.completion_tokens, later.completion_tokens),
            (&mut self.input_tokens, later.input_tokens),
            (&mut self.output_tokens, later.output_tokens),
            (&mut self.cache_creation_input_tokens, later.cache_creation_input_tokens),
            (&mut self.cache_read_input_tokens, later.cache_read_input_tokens),
        ] {
            *own = own.iter().copied().chain(later).reduce(f64::max);
        }
    }

    /// OpenAI's input includes its cached tokens, and Anthropic's does not.
    pub fn tokens(&self) -> u32 {
        let sum = |parts: &[Option<f64>]| parts.iter().flatten().map(|n| n.max(0.0)).sum::<f64>();
        let cached = sum(&[self.cache_creation_input_tokens, self.cache_read_input_tokens]);
        let parts = match (self.prompt_tokens, self.total_tokens) {
            (Some(_), _) => sum(&[self.prompt_tokens, self.completion_tokens]),
            (None, Some(_)) => sum(&[self.input_tokens, self.output_tokens]),
            (None, None) => sum(&[self.input_tokens, self.output_tokens]) + cached,
        };
        parts.max(sum(&[self.total_tokens])).ceil() as u32
    }
}

/// What an answer has reported so far.
#[derive(Clone, Copy, Default)]
pub struct Report {
    pub usage: Usage,
    /// Whether no more is to come.
    pub is_final: bool,
}

/// Finds the `usage` at the top of a JSON answer of any length, and keeps none of the rest.
#[derive(Default)]
pub struct Document {
    depth: usize,
    in_string: bool,
    escaped: bool,
    /// The start of the last string at the top level, which before an object is its name.
    name: Vec<u8>,
    usage: Option<Vec<u8>>,
}

impl Document {
    pub fn read(&mut self, chunk: &[u8], report: &mut Report) {
        for &byte in chunk {
            if let Some(usage) = self.usage.as_mut().filter(|usage| usage.len() < MAX_USAGE_BYTES) {
                usage.push(byte);
            }
            match byte {
                b'"' if !self.escaped => {
                    self.in_string = !self.in_string;
                    if self.in_string {
                        self.name.clear();
                    }
                }
                _ if self.in_string => {
                    self.escaped = byte == b'\\' && !self.escaped;
                    if self.depth == 1 && self.name.len() <= b"usage".len() {
                        self.name.push(byte);
                    }
                }
                b'{' | b'[' => {
                    if self.depth == 1 && byte == b'{' && self.name == b"usage" {
                        self.usage = Some(vec![byte]);
                    }
                    self.depth += 1;
                }
                b'}' | b']' => {
                    self.depth = self.depth.saturating_sub(1);
                    let whole = self.usage.take_if(|_| self.depth == 1);
                    if let Some(Ok(usage)) = whole.map(|json| serde_json::from_slice(&json)) {
                        report.usage.merge(usage);
                        report.is_final = true;
                    }
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_counts_its_cached_tokens_once_wherever_the_chunks_break() {
        for usage in [
            r#"{"prompt_tokens":70,"completion_tokens":30,"prompt_tokens_details":{"cached_tokens":50}}"#,
            r#"{"prompt_tokens":100,"total_tokens":100}"#,
            r#"{"input_tokens":70,"input_tokens_details":{"cached_tokens":50},"output_tokens":30,"total_tokens":100}"#,
            r#"{"input_tokens":10,"cache_creation_input_tokens":20,"cache_read_input_tokens":40,"output_tokens":30}"#,
            r#"{"prompt_tokens":70,"completion_tokens":30.0,"cache_read_input_tokens":50,"total_tokens":null}"#,
        ] {
            let decoys = r#""a":"\\\"usage\":{\\","b":[{"usage":{"total_tokens":999}}],"usages":{"total_tokens":999}"#;
            let answer = format!(r#"{{{decoys}, "usage" : {usage},"c":{{"total_tokens":999}}}}"#);
            for size in [1, 7, answer.len()] {
                let (mut document, mut report) = (Document::default(), Report::default());
                answer.as_bytes().chunks(size).for_each(|chunk| document.read(chunk, &mut report));
                assert_eq!((report.usage.tokens(), report.is_final), (100, true), "{usage}");
            }
        }
    }
}
