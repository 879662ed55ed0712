//! Looks into an agent's JSON without building it in memory, and notices what two parsers could
//! read in two ways.

use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use std::fmt;

/// Some fields of an object, each as it was written. One that is `null` is there too.
pub struct Fields<'a, const N: usize> {
    pub values: [Option<&'a RawValue>; N],
    /// One that is there twice, or in another case.
    pub ambiguous: Option<&'static str>,
}

/// Go's parser matches names in any case, and takes the long s and the kelvin sign for s and k.
fn folds_to(key: &str, name: &str) -> bool {
    let fold = |c: char| match c {
        '\u{17f}' => 's',
        '\u{212a}' => 'k',
        _ => c.to_ascii_lowercase(),
    };
    key.chars().map(fold).eq(name.chars())
}

struct Pick<const N: usize>([&'static str; N]);

impl<'a, const N: usize> Visitor<'a> for Pick<N> {
    type Value = Fields<'a, N>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut fields = Fields { values: [None; N], ambiguous: None };
        while let Some((Text(key), value)) = map.next_entry::<Text, &RawValue>()? {
            let slot = self.0.iter().zip(&mut fields.values).find(|(name, _)| folds_to(&key, name));
            if let Some((name, slot)) = slot
                && (slot.replace(value).is_some() || key != *name)
            {
                fields.ambiguous = Some(name);
            }
        }
        Ok(fields)
    }
}

/// The named fields, if `json` is exactly one object.
pub fn fields<'a, const N: usize>(
    json: &'a str,
    names: [&'static str; N],
) -> Option<Fields<'a, N>> {
    let mut parser = serde_json::Deserializer::from_str(json);
    let fields = parser.deserialize_map(Pick(names)).ok()?;
    parser.end().ok().map(|()| fields)
}

struct Each<F>(F);

impl<'a, F: FnMut(&'a RawValue)> Visitor<'a> for Each<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            self.0(item);
        }
        Ok(())
    }
}

/// Visits the items of an array. Anything else has none.
pub fn each<'a>(value: &'a RawValue, visit: impl FnMut(&'a RawValue)) {
    if value.get().starts_with('[') {
        // A raw value has been parsed once already.
        let _ = serde_json::Deserializer::from_str(value.get()).deserialize_seq(Each(visit));
    }
}

/// A string, even one with half of a surrogate pair, which providers take too.
struct Text(String);

impl<'a> serde::Deserialize<'a> for Text {
    fn deserialize<D: Deserializer<'a>>(parser: D) -> Result<Self, D::Error> {
        parser.deserialize_bytes(Text(String::new()))
    }
}

impl Visitor<'_> for Text {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Self, E> {
        Ok(Self(String::from_utf8_lossy(bytes).into()))
    }
}

pub fn text(value: &RawValue) -> Option<String> {
    let string = Some(value.get()).filter(|json| json.starts_with('"'))?;
    serde_json::from_str(string).ok().map(|Text(text)| text)
}

/// A positive number, also in the forms that lenient providers take: `1e3` and `"1000"`.
pub fn count(value: &RawValue) -> Option<u32> {
    let number: f64 = text(value).as_deref().unwrap_or(value.get()).trim().parse().ok()?;
    (number > 0.0).then_some(number.ceil() as u32)
}
