//! The services that a session may ask for, and the misses of reads and calls.

use super::{books::Books, state::Live};
use crate::denial::{Denial, Gauge};
use agentkeys_client::api::Code;
use agentkeys_limits::{Action, Miss};

/// Why there is no credential: as the record has it, and as the agent is told.
pub type Why = (Miss, Denial);

/// The position of `name` in the session's scope.
pub fn in_scope(live: &Live, name: &str) -> Option<u8> {
    live.grant.services.iter().position(|service| service == name)?.try_into().ok()
}

pub fn out_of_scope(live: &Live) -> Why {
    let scope = live.grant.services.join(", ");
    let message = format!("That service is not in this session's scope, which is: {scope}.");
    (Miss::OutOfScope, Denial::new(Code::OutOfScope, message))
}

/// Logs why the vault failed, and tells the agent no more than that it did.
pub fn unreadable(error: &crate::Error) -> Why {
    tracing::error!(%error, "cannot read a credential");
    (Miss::Unreadable, Denial::unavailable("cannot read that credential from its database"))
}

/// Records a request that took a token, which left `gauge`, and got no credential.
pub fn missed(
    books: &mut Books,
    live: &mut Live,
    service: Option<u8>,
    gauge: Gauge,
    (miss, denial): Why,
) -> Denial {
    books.record(Some(live), service, Action::ReadMissed { miss, bypassed: books.bypassed() });
    Denial { gauge: Some(gauge), ..denial }
}
