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
}

impl Vault {
    /// The most credentials of one master.
    pub const MAX_PER_MASTER: usize = 256;

    pub fn open(store: Arc<Store>) -> Result<Self, Error> {
        let cipher = XChaCha20Poly1305::new((&*store.key_for("vault")).into());
        Ok(Self { reader: Mutex::new(connect(&store.path)?), cipher, store })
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

    /// Stores or replaces a secret. Returns false, and stores nothing, if the master has no room.
    pub fn put(&self, owner: Account, service: &str, secret: &str) -> Result<bool, Error> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let payload = Payload { msg: secret.as_bytes(), aad: &(owner, service).encode() };
        let sealed = self
            .cipher
            .encrypt(&nonce.into(), payload)
            .map_err(|error| self.store.damaged(error))?;
        let stored = self.store.writer.lock().execute(
            "INSERT OR REPLACE INTO credentials SELECT ?1, ?2, ?3
             WHERE (SELECT count(*) FROM credentials WHERE owner = ?1 AND service != ?2) < ?4",
            (owner.0, service, [&nonce[..], &sealed].concat(), Self::MAX_PER_MASTER as i64),
        )?;
        Ok(stored > 0)
    }

    /// Returns whether there was one.
    pub fn delete(&self, owner: Account, service: &str) -> Result<bool, Error> {
        let delete = "DELETE FROM credentials WHERE owner = ? AND service = ?";
        Ok(self.store.writer.lock().execute(delete, (owner.0, service))? > 0)
    }

    pub fn services(&self, owner: Account) -> Result<Vec<String>, Error> {
        let db = self.reader.lock();
        let mut select =
            db.prepare_cached("SELECT service FROM credentials WHERE owner = ? ORDER BY service")?;
        Ok(select.query_map([owner.0], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }
}
