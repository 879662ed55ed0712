//! OpenAI's Responses API. Its usage has the names of Anthropic's, and a total.

use super::{BASE, Format, Media, Report, openai};

pub const RESPONSES: Format = Format {
    limits: &["max_output_tokens"],
    parts: &["input.content|output"],
    media: &[&[
        ("image_url", Media::Image),
        ("input_audio", Media::Audio),
        ("file_data", Media::DataUrl),
        ("file_id|file_url", Media::Linked),
    ]],
    attached: &[("input.encrypted_content", Media::Opaque), ("input.result", Media::Image)],
    is_response: true,
    ..BASE
};

pub const CACHED: Report =
    Report { parts: &["input_tokens_details.cached_tokens"], ..openai::CACHED };

/// A stream repeats its text in other events, which are left out.
pub const WRITTEN: &[&str] = &["delta", "output.content.text", "output.arguments"];
