//! The folder's secret, from which the vault's key and the tokens' derive.

use super::{damaged, files::write_whole, get_meta, set_meta};
use crate::Error;
use codec::Encode;
use rusqlite::Connection;
use std::{fs, path::Path};
use zeroize::Zeroizing;

/// The key file is this, then 32 random bytes.
const KEY_HEADER: &[u8] = b"agentkeys-vault-key-v1\n";
/// How the key file of every version begins.
const ANY_HEADER: &[u8] = b"agentkeys-vault-key-v";

/// Loads the key that the database was made with, or makes one for a new database.
pub fn load_secret(db: &Connection, path: &Path) -> Result<Zeroizing<[u8; 32]>, Error> {
    let expected: Option<[u8; 32]> = get_meta(db, "key_check")?;
    if expected.is_none() && !path.exists() {
        write_whole(path, &Zeroizing::new([KEY_HEADER, &rand::random::<[u8; 32]>()].concat()))?;
    }
    let file = Zeroizing::new(fs::read(path).map_err(|error| Error::file(path, error))?);
    if file.starts_with(ANY_HEADER) && !file.starts_with(KEY_HEADER) {
        return Err(Error::file(path, "it is not of version 1; upgrade agentkeys"));
    }
    let secret = file.strip_prefix(KEY_HEADER).and_then(|secret| secret.try_into().ok());
    let secret = Zeroizing::new(secret.ok_or_else(|| damaged(path, "not a vault key"))?);
    match (expected, derive(&secret, "check")) {
        (None, check) => set_meta(db, "key_check", &*check)?,
        (Some(expected), check) if expected == *check => {}
        _ => return Err(Error::file(path, "it is not the key of this database")),
    }
    Ok(secret)
}

pub fn derive(secret: &[u8; 32], purpose: &str) -> Zeroizing<[u8; 32]> {
    Zeroizing::new(agentkeys_client::blake2_256(&Zeroizing::new((purpose, secret).encode())))
}
