//! Whether this client can work with a runtime, from its metadata.

use crate::Error;
use scale_decode::visitor::{IgnoreVisitor, decode_with_visitor};
use subxt::Metadata;

/// How long the key of `System.Account` is, found by decoding one from zeros.
fn account_bytes(metadata: &Metadata) -> Option<usize> {
    let accounts = metadata.pallet_by_name("System")?.storage()?.entry_by_name("Account")?;
    let (kind, zeros) = (accounts.keys().next()?.key_id, [0; 256]);
    let rest = &mut &zeros[..];
    decode_with_visitor(rest, kind, metadata.types(), IgnoreVisitor::new()).ok()?;
    Some(zeros.len() - rest.len())
}

/// Refuses a runtime whose accounts are not 32 bytes.
pub(crate) fn check_accounts(metadata: &Metadata) -> Result<(), Error> {
    match account_bytes(metadata) {
        Some(32) | None => Ok(()),
        Some(bytes) => Err(Error::Unsupported(format!(
            "it has {bytes}-byte accounts, and they need 32-byte ones"
        ))),
    }
}
