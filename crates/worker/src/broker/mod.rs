//! Carries an agent's call to an upstream, with a secret that the agent never sees.

mod guard;

use crate::{Settings, denial::Denial};
use agentkeys_client::api::{Auth, Binding, Code};
use axum::http::Uri;
use guard::Guard;

/// The longest secret that can be bound. Few servers take a longer header.
const MAX_BOUND_BYTES: usize = 8 * 1024;

fn bad_request(message: impl Into<String>) -> Denial {
    Denial::new(Code::BadRequest, message)
}

pub struct Broker {
    guard: Guard,
}

impl Broker {
    pub fn new(settings: &Settings) -> Self {
        Self { guard: Guard(settings.allowed_upstream_networks.clone()) }
    }

    /// Refuses an upstream that this worker would never call.
    pub fn admit(&self, binding: &Binding) -> Result<(), Denial> {
        let uri = Uri::try_from(&binding.upstream)
            .map_err(|error| bad_request(format!("The upstream cannot be called: {error}.")))?;
        let (host, tls) = (uri.host().unwrap_or_default(), uri.scheme_str() == Some("https"));
        self.guard.admit_host(host, tls).map_err(|barred| bad_request(barred.to_string()))
    }
}

/// Refuses a secret that would not reach the upstream as it is.
pub fn sendable(secret: &str, auth: &Auth) -> Result<(), Denial> {
    if secret.len() > MAX_BOUND_BYTES {
        let message = format!("A secret with an upstream has at most {MAX_BOUND_BYTES} bytes.");
        return Err(Denial::new(Code::TooLarge, message));
    }
    let fits_header = secret.trim() == secret && secret.bytes().all(|b| matches!(b, b' '..=b'~'));
    if matches!(auth, Auth::Bearer | Auth::Header(_)) && !fits_header {
        return Err(bad_request(
            "A secret that goes in a header is one line of printable ASCII, with no outer spaces.",
        ));
    }
    Ok(())
}
