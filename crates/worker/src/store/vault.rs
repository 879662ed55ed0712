//! Credentials, encrypted at rest.

use super::{Store, connect};
use crate::Error;
use agentkeys_client::Account;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use codec::Encode;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use std::sync::Arc;
use zeroize::Zeroizing;

const NONCE_BYTES: usize = 24;

/// A row is a random nonce and then XChaCha20-Poly1305 over the secret, with the master and the
/// service as associated data. A row that is moved under another name does not open.
pub struct Vault {
    store: Arc<Store>,
    reader: Mutex<Connection>,
    cipher: XChaCha20Poly1305,
    /// The bytes that the rows take, and the most that they may.
    bytes: (Mutex<u64>, u64),
}

/// What has no room for a credential.
#[derive(Debug, PartialEq)]
pub enum Full {
    Master,
    Vault,
}

/// What a row counts towards the vault's size.
const ROW_BYTES: &str = "length(owner) + octet_length(service) + length(sealed)";

/// The size of one row: zero if there is none.
fn row_bytes(db: &Connection, owner: Account, service: &str) -> rusqlite::Result<u64> {
    let select = format!("SELECT {ROW_BYTES} FROM credentials WHERE owner = ? AND service = ?");
    let bytes = db.query_row(&select, (owner.0, service), |row| row.get(0)).optional()?;
    Ok(bytes.map_or(0, i64::unsigned_abs))
}

impl Vault {
    /// The most credentials of one master.
    pub const MAX_PER_MASTER: usize = 256;

    pub fn open(store: Arc<Store>, max_bytes: u64) -> Result<Self, Error> {
        let cipher = XChaCha20Poly1305::new((&*store.key_for("vault")).into());
        let reader = connect(&store.path)?;
        let sum = format!("SELECT coalesce(sum({ROW_BYTES}), 0) FROM credentials");
        let used = reader.query_row(&sum, [], |row| row.get(0)).map(i64::unsigned_abs)?;
        Ok(Self { reader: Mutex::new(reader), cipher, store, bytes: (used.into(), max_bytes) })
    }

    pub fn get(&self, owner: Account, service: &str) -> Result<Option<Zeroizing<String>>, Error> {
        let db = self.reader.lock();
        let mut select =
            db.prepare_cached("SELECT sealed FROM credentials WHERE owner = ? AND service = ?")?;
        let sealed =
            select.query_row((owner.0, service), |row| row.get::<_, Vec<u8>>(0)).optional()?;
        let open = |sealed: Vec<u8>| {
            let (nonce, msg) = sealed.split_at_checked(NONCE_BYTES)?;
            let payload = Payload { msg, aad: &(owner, service).encode() };
            let secret = self.cipher.decrypt(XNonce::from_slice(nonce), payload).ok()?;
            String::from_utf8(secret).ok().map(Zeroizing::new)
        };
        sealed
            .map(|sealed| {
                open(sealed).ok_or_else(|| self.store.damaged("a credential does not decrypt"))
            })
            .transpose()
    }

    /// Stores or replaces a secret. A full vault still takes a replacement that is no longer.
    pub fn put(
        &self,
        owner: Account,
        service: &str,
        secret: &str,
    ) -> Result<Result<(), Full>, Error> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let payload = Payload { msg: secret.as_bytes(), aad: &(owner, service).encode() };
        let sealed = self
            .cipher
            .encrypt(&nonce.into(), payload)
            .map_err(|error| self.store.damaged(error))?;
        let (mut used, db) = (self.bytes.0.lock(), self.store.writer.lock());
        let new = (owner.0.len() + service.len() + NONCE_BYTES + sealed.len()) as u64;
        let after = (*used + new).saturating_sub(row_bytes(&db, owner, service)?);
        if after > self.bytes.1.max(*used) {
            return Ok(Err(Full::Vault));
        }
        let stored = db.execute(
            "INSERT OR REPLACE INTO credentials SELECT ?1, ?2, ?3
             WHERE (SELECT count(*) FROM credentials WHERE owner = ?1 AND service != ?2) < ?4",
            (owner.0, service, [&nonce[..], &sealed].concat(), Self::MAX_PER_MASTER as i64),
        )?;
        if stored == 0 {
            return Ok(Err(Full::Master));
        }
        *used = after;
        Ok(Ok(()))
    }

    /// Returns whether there was one.
    pub fn delete(&self, owner: Account, service: &str) -> Result<bool, Error> {
        let (mut used, db) = (self.bytes.0.lock(), self.store.writer.lock());
        let freed = row_bytes(&db, owner, service)?;
        db.execute("DELETE FROM credentials WHERE owner = ? AND service = ?", (owner.0, service))?;
        *used = used.saturating_sub(freed);
        Ok(freed > 0)
    }

    /// The part of its room that is used.
    pub fn fill(&self) -> f64 {
        *self.bytes.0.lock() as f64 / self.bytes.1 as f64
    }

    pub fn services(&self, owner: Account) -> Result<Vec<String>, Error> {
        let db = self.reader.lock();
        let mut select =
            db.prepare_cached("SELECT service FROM credentials WHERE owner = ? ORDER BY service")?;
        Ok(select.query_map([owner.0], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }
}
