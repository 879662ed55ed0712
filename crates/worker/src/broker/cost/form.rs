//! The parts of a multipart form, in which images and audio go to a model.

use memchr::memmem;

/// Parts after so many are not read.
const MAX_PARTS: usize = 256;

pub struct Part<'a> {
    /// In lower case.
    pub name: String,
    pub is_file: bool,
    /// Whether every parser finds that name in its head, and takes its value as it is.
    is_plain: bool,
    pub value: &'a [u8],
}

/// A parameter of a header such as `form-data; name="a"`.
fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = header.split([';', '\r']).filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
    Some(value.trim().trim_matches('"'))
}

/// The parts of a form, or of its start. Nothing if `kind` is not a form's type.
pub fn parts<'a>(kind: &str, body: &'a [u8]) -> Option<Vec<Part<'a>>> {
    kind.get(..10).filter(|start| start.eq_ignore_ascii_case("multipart/"))?;
    let boundary = format!("\r\n--{}", parameter(kind, "boundary")?);
    let mut rest = &body[memmem::find(body, &boundary.as_bytes()[2..])?..];
    let mut parts = Vec::new();
    while parts.len() < MAX_PARTS
        && let Some(end) = memmem::find(rest, b"\r\n\r\n")
    {
        let head = String::from_utf8_lossy(&rest[..end]);
        let name = parameter(&head, "name").unwrap_or_default().to_ascii_lowercase();
        rest = &rest[end + 4..];
        let value;
        (value, rest) =
            rest.split_at(memmem::find(rest, boundary.as_bytes()).unwrap_or(rest.len()));
        let is_file = parameter(&head, "filename").is_some();
        let head = head.to_ascii_lowercase().replace("filename", "");
        let is_plain = head.matches("name=").count() == 1
            && !head.contains("name*")
            && !name.contains(['\\', '%'])
            && (is_file || !["base64", "quoted-"].iter().any(|coding| head.contains(coding)));
        parts.push(Part { name, is_file, is_plain, value });
    }
    Some(parts)
}

/// Whether no parser could find other `parts` in a whole form.
pub fn is_plain(kind: &str, body: &[u8], parts: &[Part]) -> bool {
    let boundary = format!("--{}", parameter(kind, "boundary").unwrap_or_default());
    kind.split(';').filter(|pair| pair.trim().to_ascii_lowercase().starts_with("boundary")).count()
        == 1
        && memmem::find_iter(body, &boundary).count() == parts.len() + 1
        && parts.iter().all(|part| part.is_plain)
}
