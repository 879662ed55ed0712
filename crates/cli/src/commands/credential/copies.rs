//! Telling the values that a bundle keeps as copies of its own from those that it shares.

use crate::dotenv;
use agentkeys_client::api::copy_stem;

/// Whether a bundle's member, a variable with the name that holds its value, is a copy of `service`.
pub fn is_copy(bundle: &str, (variable, name): (&str, &str), service: &str) -> bool {
    let Some(rest) = name.strip_prefix(copy_stem(bundle, service).as_str()) else { return false };
    let is_numbered = rest.strip_prefix('.').is_some_and(|number| number.parse::<u32>().is_ok());
    // The variable `db.2` has a service of its own.
    rest.is_empty() || is_numbered && name != copy_stem(bundle, &dotenv::service(variable))
}
