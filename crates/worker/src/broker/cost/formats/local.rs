//! The formats of Ollama and llama.cpp that are their own.

use super::{BASE, Comes, Format, IN_AND_OUT, Media, Report, Streams};

pub const OLLAMA: Format = Format {
    limits: &["options.num_predict"],
    attached: &[("images", Media::Image), ("messages.images", Media::Image)],
    streams: Streams::UnlessDeclined,
    ..BASE
};
pub const LLAMA: Format =
    Format { said: &["prompt", "input_prefix"], limits: &["n_predict|max_tokens"], ..BASE };

pub const OLLAMA_USAGE: Report = Report {
    at: "",
    parts: &["prompt_eval_count", "eval_count"],
    kinds: IN_AND_OUT,
    comes: Comes::Last,
};
pub const LLAMA_USAGE: Report = Report {
    at: "",
    parts: &["tokens_evaluated", "tokens_predicted"],
    kinds: IN_AND_OUT,
    comes: Comes::Running,
};

pub const WRITTEN: &[&str] = &[
    "message.content",
    "message.thinking",
    "message.tool_calls.",
    "response",
    "thinking",
    "content",
];
