//! Credentials, encrypted at rest.

use super::holdings::{self, ROW_BYTES};
use super::room::{Full, Usage};
use super::{Store, connect};
use crate::Error;
use agentkeys_client::Account;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use codec::Encode;
use parking_lot::{Mutex, MutexGuard};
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
    tally: Mutex<Tally>,
    max_bytes: u64,
}

/// The vault's usage, kept up with each change that this process makes.
#[derive(Default)]
struct Tally {
    usage: Usage,
    /// The writer's `data_version` at the last full count. Another process's commit changes it.
    version: Option<i64>,
}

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
        let reader = Mutex::new(connect(&store.path)?);
        let vault = Self { reader, cipher, store, tally: Mutex::default(), max_bytes };
        drop(vault.tally()?);
        Ok(vault)
    }

    /// Locks the tally, and counts it afresh if a purge has been at the database.
    fn tally(&self) -> Result<MutexGuard<'_, Tally>, Error> {
        let mut tally = self.tally.lock();
        let version =
            self.store.writer.lock().query_row("PRAGMA data_version", [], |row| row.get(0))?;
        if tally.version != Some(version) {
            // On a connection of its own, so that no read or commit waits for it.
            let all = holdings::all(&connect(&self.store.path)?)?;
            let usage = all.iter().fold(Usage::default(), |sum, one| sum.with(0, one.bytes));
            *tally = Tally { usage, version: Some(version) };
        }
        Ok(tally)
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
        trusted: bool,
    ) -> Result<Result<(), Full>, Error> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let payload = Payload { msg: secret.as_bytes(), aad: &(owner, service).encode() };
        let sealed = self
            .cipher
            .encrypt(&nonce.into(), payload)
            .map_err(|error| self.store.damaged(error))?;
        let (mut tally, db) = (self.tally()?, self.store.writer.lock());
        let (held, old) = (holdings::of(&db, owner)?, row_bytes(&db, owner, service)?);
        if old == 0 && held.credentials >= Self::MAX_PER_MASTER as u64 {
            return Ok(Err(Full::Master));
        }
        let new = (owner.0.len() + service.len() + NONCE_BYTES + sealed.len()) as u64;
        let after = (held.bytes + new).saturating_sub(old);
        if let Err(full) = tally.usage.admit(held.bytes, after, trusted, self.max_bytes) {
            return Ok(Err(full));
        }
        db.execute(
            "INSERT OR REPLACE INTO credentials VALUES (?, ?, ?)",
            (owner.0, service, [&nonce[..], &sealed].concat()),
        )?;
        tally.usage = tally.usage.with(held.bytes, after);
        Ok(Ok(()))
    }

    /// Returns whether there was one.
    pub fn delete(&self, owner: Account, service: &str) -> Result<bool, Error> {
        let (mut tally, db) = (self.tally()?, self.store.writer.lock());
        let (held, freed) = (holdings::of(&db, owner)?, row_bytes(&db, owner, service)?);
        db.execute("DELETE FROM credentials WHERE owner = ? AND service = ?", (owner.0, service))?;
        tally.usage = tally.usage.with(held.bytes, held.bytes.saturating_sub(freed));
        Ok(freed > 0)
    }

    /// The part of its room that is used, and the part that is used or set aside.
    pub fn fill(&self) -> Result<(f64, f64), Error> {
        let (Usage { bytes, reserved }, most) = (self.tally()?.usage, self.max_bytes as f64);
        Ok((bytes as f64 / most, reserved as f64 / most))
    }

    pub fn services(&self, owner: Account) -> Result<Vec<String>, Error> {
        let db = self.reader.lock();
        let mut select =
            db.prepare_cached("SELECT service FROM credentials WHERE owner = ? ORDER BY service")?;
        Ok(select.query_map([owner.0], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }
}
