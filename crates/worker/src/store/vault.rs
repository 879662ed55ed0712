//! Credentials, encrypted at rest.

use super::room::{Full, Usage};
use super::{Store, connect, holdings};
use crate::Error;
use agentkeys_client::{Account, api::Binding};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use codec::Encode;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::{Connection, OptionalExtension};
use std::{collections::BTreeMap, sync::Arc};
use zeroize::Zeroizing;

const NONCE_BYTES: usize = 24;

/// A secret, and the only place that it may be sent.
pub struct Bound {
    pub secret: Zeroizing<String>,
    pub binding: Binding,
}

/// A secret, and its binding if it has one.
type Entry = (Zeroizing<String>, Option<Binding>);
type Row = (Vec<u8>, Option<String>);

/// A row is a random nonce and then XChaCha20-Poly1305 over the secret, with the master, the
/// service and any binding as associated data. A row that is moved under another name, or aimed at
/// another upstream, does not open.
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
    let size = holdings::row_size(db)?;
    let select = format!("SELECT {size} FROM credentials WHERE owner = ? AND service = ?");
    let bytes = db.query_row(&select, (owner.0, service), |row| row.get(0)).optional()?;
    Ok(bytes.map_or(0, i64::unsigned_abs))
}

fn associated(owner: Account, service: &str, binding: Option<&str>) -> Vec<u8> {
    match binding {
        None => (owner, service).encode(),
        Some(binding) => (owner, service, binding).encode(),
    }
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

    /// A row's sealed secret and its binding, neither of them checked yet.
    fn row(&self, owner: Account, service: &str) -> Result<Option<Row>, Error> {
        let db = self.reader.lock();
        let mut select = db.prepare_cached(
            "SELECT sealed, binding FROM credentials WHERE owner = ? AND service = ?",
        )?;
        Ok(select.query_row((owner.0, service), |row| row.try_into()).optional()?)
    }

    fn unseal(
        &self,
        owner: Account,
        service: &str,
        (sealed, binding): Row,
    ) -> Result<Entry, Error> {
        let open = || {
            let (nonce, msg) = sealed.split_at_checked(NONCE_BYTES)?;
            let payload = Payload { msg, aad: &associated(owner, service, binding.as_deref()) };
            let secret = self.cipher.decrypt(XNonce::from_slice(nonce), payload).ok()?;
            let secret = Zeroizing::new(String::from_utf8(secret).ok()?);
            Some((secret, binding.as_deref().map(serde_json::from_str).transpose().ok()?))
        };
        open().ok_or_else(|| self.store.damaged("a credential does not decrypt"))
    }

    pub fn entry(&self, owner: Account, service: &str) -> Result<Option<Entry>, Error> {
        self.row(owner, service)?.map(|row| self.unseal(owner, service, row)).transpose()
    }

    pub fn get(&self, owner: Account, service: &str) -> Result<Option<Zeroizing<String>>, Error> {
        Ok(self.entry(owner, service)?.map(|(secret, _)| secret))
    }

    /// Nothing if there is no such credential, or if it has no upstream.
    pub fn bound(&self, owner: Account, service: &str) -> Result<Option<Bound>, Error> {
        let row = self.row(owner, service)?.filter(|(_, binding)| binding.is_some());
        let entry = row.map(|row| self.unseal(owner, service, row)).transpose()?;
        Ok(entry.and_then(|(secret, binding)| Some(Bound { secret, binding: binding? })))
    }

    /// Stores or replaces a secret, with no binding.
    #[cfg(test)]
    pub fn put(
        &self,
        owner: Account,
        service: &str,
        secret: &str,
        trusted: bool,
    ) -> Result<Result<(), Full>, Error> {
        self.put_entry(owner, service, (secret, None), trusted)
    }

    /// Stores or replaces a secret and its binding. A full vault still takes a replacement that is
    /// no longer.
    pub fn put_entry(
        &self,
        owner: Account,
        service: &str,
        (secret, binding): (&str, Option<&Binding>),
        trusted: bool,
    ) -> Result<Result<(), Full>, Error> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let binding = binding.map(|binding| serde_json::json!(binding).to_string());
        let aad = &associated(owner, service, binding.as_deref());
        let sealed = self
            .cipher
            .encrypt(&nonce.into(), Payload { msg: secret.as_bytes(), aad })
            .map_err(|error| self.store.damaged(error))?;
        let (mut tally, db) = (self.tally()?, self.store.writer.lock());
        let (held, old) = (holdings::of(&db, owner)?, row_bytes(&db, owner, service)?);
        if old == 0 && held.credentials >= Self::MAX_PER_MASTER as u64 {
            return Ok(Err(Full::Master));
        }
        let labels = owner.0.len() + service.len() + binding.as_ref().map_or(0, String::len);
        let new = (labels + NONCE_BYTES + sealed.len()) as u64;
        let after = (held.bytes + new).saturating_sub(old);
        if let Err(full) = tally.usage.admit(held.bytes, after, trusted, self.max_bytes) {
            return Ok(Err(full));
        }
        db.execute(
            "INSERT OR REPLACE INTO credentials VALUES (?, ?, ?, ?)",
            (owner.0, service, [&nonce[..], &sealed].concat(), binding),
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

    /// A master's bindings, to be shown. Only [`Self::bound`] proves that one is the master's own.
    pub fn bindings(&self, owner: Account) -> Result<BTreeMap<String, Binding>, Error> {
        let db = self.reader.lock();
        let mut select = db.prepare_cached(
            "SELECT service, binding FROM credentials WHERE owner = ? AND binding IS NOT NULL",
        )?;
        let rows = select.query_map([owner.0], |row| row.try_into())?;
        let rows: Vec<(String, String)> = rows.collect::<Result<_, _>>()?;
        let parse = |(name, text): (_, String)| Some((name, serde_json::from_str(&text).ok()?));
        Ok(rows.into_iter().filter_map(parse).collect())
    }

    pub fn services(&self, owner: Account) -> Result<Vec<String>, Error> {
        let db = self.reader.lock();
        let mut select =
            db.prepare_cached("SELECT service FROM credentials WHERE owner = ? ORDER BY service")?;
        Ok(select.query_map([owner.0], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }
}
