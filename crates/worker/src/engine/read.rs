//! A read: a token from the bucket, then the scope, then the vault.

use super::path::Request;
use super::scope::{in_scope, missed, out_of_scope, unreadable};
use super::{Engine, books::Books, bucket::take_token, release::Asks, state::Live};
use crate::auth::Grant;
use crate::denial::{Denial, Gauge};
use agentkeys_client::api::{Code, Served};
use agentkeys_limits::{Action, Meter, Miss, is_use_only};
use zeroize::Zeroizing;

fn admit(
    books: &mut Books,
    live: &mut Live,
    name: &str,
) -> Result<(Zeroizing<Vec<u8>>, Gauge), Denial> {
    let service = in_scope(live, name);
    let gauge = take_token(books, live, service)?;
    let why = match service {
        None => out_of_scope(live),
        Some(_) if is_use_only(&live.id) => {
            let message = "This session is use-only, so its secrets cannot be read. Make the call through `agentkeys run` or /v1/use.";
            (Miss::OutOfScope, Denial::new(Code::OutOfScope, message))
        }
        Some(_) => match crate::catalogue::read(&books.engine.vault, books.user.account, name) {
            Ok(Some(secret)) => {
                books.record(Some(live), service, Action::Read { bypassed: books.bypassed() });
                return Ok((secret, gauge));
            }
            Ok(None) => {
                let message = format!(
                    "The master has stored no credential for {name}. It can, with `agentkeys store`."
                );
                (Miss::NotFound, Denial::new(Code::NotFound, message))
            }
            Err(error) => unreadable(&error),
        },
    };
    Err(missed(books, live, service, gauge, why))
}

impl Engine {
    /// Serves a credential once its record is on disk or, with `sync_audit`, final on chain.
    pub async fn read(
        &self,
        grant: &Grant,
        name: &str,
        asks: Asks,
    ) -> Result<(Served, Gauge), Denial> {
        let request =
            Request { grant, about: (Meter::Read, name), screened: None, secret: Some(asks) };
        let ((secret, gauge), recorded) =
            self.serve(request, |_, _| Ok(()), |books, live, _| admit(books, live, name)).await?;
        let mut served = Served::new(name.into(), secret, recorded.audit_id);
        served.receipt = recorded.receipt;
        Ok((served, gauge))
    }
}
