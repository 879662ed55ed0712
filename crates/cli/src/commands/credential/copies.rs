//! The name under which a bundle keeps a value of its own: `BUNDLE/SERVICE`, with `.2`, `.3` and so
//! on if that is taken. The worker names the copies that it makes in the same way.

use crate::dotenv;

/// It leaves room for a number.
const MAX_STEM_BYTES: usize = 250;

fn stem(bundle: &str, service: &str) -> String {
    let mut stem = format!("{bundle}/{service}");
    stem.truncate(stem.floor_char_boundary(MAX_STEM_BYTES));
    stem
}

pub fn free_name(bundle: &str, service: &str, is_taken: impl Fn(&String) -> bool) -> String {
    let (mut name, mut number) = (stem(bundle, service), 1);
    while is_taken(&name) {
        number += 1;
        name = format!("{}.{number}", stem(bundle, service));
    }
    name
}

/// Whether a bundle's member, a variable with the name that holds its value, is a copy of `service`.
pub fn is_copy(bundle: &str, (variable, name): (&str, &str), service: &str) -> bool {
    let Some(rest) = name.strip_prefix(stem(bundle, service).as_str()) else { return false };
    let is_numbered = rest.strip_prefix('.').is_some_and(|number| number.parse::<u32>().is_ok());
    // The variable `db.2` has a service of its own.
    rest.is_empty() || is_numbered && name != stem(bundle, &dotenv::service(variable))
}
