//! Credentials, encrypted at rest.

use super::Store;
use super::backend::{Change, REVISION, Sealed};
use super::cache::{Cache, Known};
use super::keys::Keys;
use super::room::{Full, Usage};
use crate::Error;
use agentkeys_client::{Account, api::Binding};
use codec::Encode;
use parking_lot::{Mutex, MutexGuard};
use std::{collections::BTreeMap, sync::Arc};
use zeroize::Zeroizing;

/// A write is tried again if an operator's command came between its look and its commit.
const ATTEMPTS: usize = 100;

/// A secret, and the only place that it may be sent.
pub struct Bound {
    pub secret: Zeroizing<String>,
    pub binding: Binding,
}

/// A secret, and its binding if it has one.
type Entry = (Zeroizing<Vec<u8>>, Option<Binding>);

/// A row is sealed with the master, the service and any binding as associated data. One that is
/// moved under another name, or aimed at another upstream, does not open.
pub struct Vault {
    store: Arc<Store>,
    cache: Mutex<Cache>,
    tally: Mutex<Tally>,
    max_bytes: u64,
}

/// The vault's usage, kept up with each change that this process makes.
#[derive(Default)]
struct Tally {
    usage: Usage,
    /// The revision at the last full count.
    revision: Option<u64>,
}

pub(super) fn associated(owner: Account, service: &str, binding: Option<&str>) -> Vec<u8> {
    match binding {
        None => (owner, service).encode(),
        Some(binding) => (owner, service, binding).encode(),
    }
}

impl Vault {
    /// The most credentials of one master.
    pub const MAX_PER_MASTER: usize = 256;

    pub fn open(store: Arc<Store>, max_bytes: u64) -> Result<Self, Error> {
        Ok(Self { store, cache: Mutex::default(), tally: Mutex::default(), max_bytes })
    }

    /// Locks the tally, and counts it afresh if an operator has been at the database.
    fn tally(&self, keys: &Keys) -> Result<MutexGuard<'_, Tally>, Error> {
        let mut tally = self.tally.lock();
        if tally.revision < Some(keys.revision) {
            let all = self.store.db.holdings()?;
            let usage = all.iter().fold(Usage::default(), |sum, one| sum.with(0, one.bytes));
            *tally = Tally { usage, revision: Some(keys.revision) };
        }
        Ok(tally)
    }

    /// A row, not checked yet.
    fn row(&self, keys: &Keys, owner: Account, service: &str) -> Result<Known, Error> {
        let cached = self.cache.lock().get(keys.revision, owner, service);
        cached.or_else(|changes| {
            let row = self.store.db.credential(owner, service)?.map(Arc::new);
            self.cache.lock().fetched(changes, owner, service, row.clone());
            Ok(row)
        })
    }

    /// Opens a row, if there is one that is `wanted`.
    fn find(
        &self,
        owner: Account,
        service: &str,
        wanted: fn(&Sealed) -> bool,
    ) -> Result<Option<Entry>, Error> {
        let attempt = |keys: &Keys| {
            let Some(row) = self.row(keys, owner, service)?.filter(|row| wanted(row)) else {
                return Ok(None);
            };
            let binding = row.binding.as_deref();
            let open = || {
                let secret = keys.open(&row.secret, &associated(owner, service, binding))?;
                Some((secret, binding.map(serde_json::from_str).transpose().ok()?))
            };
            open().map(Some).ok_or_else(|| self.store.damaged("a credential does not decrypt"))
        };
        // A rotation may have sealed it with a key that this worker has yet to hear of.
        attempt(&*self.store.keys()?).or_else(|error| match error {
            Error::File { .. } => attempt(&*self.store.reload_keys()?),
            error => Err(error),
        })
    }

    pub fn entry(&self, owner: Account, service: &str) -> Result<Option<Entry>, Error> {
        self.find(owner, service, |_| true)
    }

    pub fn get(&self, owner: Account, service: &str) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        Ok(self.entry(owner, service)?.map(|(secret, _)| secret))
    }

    /// Nothing if there is no such credential, or if it has no upstream.
    pub fn bound(&self, owner: Account, service: &str) -> Result<Option<Bound>, Error> {
        let entry = self.find(owner, service, |row| row.binding.is_some())?;
        let Some((secret, Some(binding))) = entry else { return Ok(None) };
        let secret = str::from_utf8(&secret).map_err(|error| self.store.damaged(error))?;
        Ok(Some(Bound { secret: secret.to_owned().into(), binding }))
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
        self.put_entry(owner, service, (secret.as_bytes(), None), trusted)
    }

    /// For a test that edits the database behind the worker's back.
    #[cfg(test)]
    pub fn forget(&self) {
        self.cache.lock().clear();
    }

    /// Stores or replaces a secret and its binding. A full vault still takes a replacement that is
    /// no longer.
    pub fn put_entry(
        &self,
        owner: Account,
        service: &str,
        (secret, binding): (&[u8], Option<&Binding>),
        trusted: bool,
    ) -> Result<Result<(), Full>, Error> {
        let binding = binding.map(|binding| serde_json::json!(binding).to_string());
        let aad = associated(owner, service, binding.as_deref());
        let seal = |keys: &Keys| {
            let (secret, binding) = (keys.cipher.seal(secret, &aad), binding.clone());
            Some(Sealed { owner, service: service.into(), secret, binding })
        };
        Ok(self.replace(owner, service, seal, trusted)?.map(drop))
    }

    /// Returns whether there was one.
    pub fn delete(&self, owner: Account, service: &str) -> Result<bool, Error> {
        Ok(self.replace(owner, service, |_| None, false)? == Ok(true))
    }

    /// Puts a row, or nothing, in another's place, and returns whether there was one.
    fn replace(
        &self,
        owner: Account,
        service: &str,
        seal: impl Fn(&Keys) -> Option<Sealed>,
        trusted: bool,
    ) -> Result<Result<bool, Full>, Error> {
        let (db, mut keys) = (&self.store.db, self.store.keys()?);
        for _ in 0..ATTEMPTS {
            let (mut tally, new) = (self.tally(&keys)?, seal(&keys));
            let (held, old) = (db.holding(owner)?, db.credential(owner, service)?);
            if old.is_none() && new.is_some() && held.credentials >= Self::MAX_PER_MASTER as u64 {
                return Ok(Err(Full::Master));
            }
            let bytes = |row: &Option<Sealed>| row.as_ref().map_or(0, Sealed::bytes);
            let after = (held.bytes + bytes(&new)).saturating_sub(bytes(&old));
            if let Err(full) = tally.usage.admit(held.bytes, after, trusted, self.max_bytes) {
                return Ok(Err(full));
            }
            let made = db.apply(&Change {
                expect: Some((REVISION, keys.revision.encode())),
                stored: new.as_slice(),
                deleted: new.is_none().then_some((owner, Some(service))),
                ..Change::default()
            });
            self.cache.lock().changed(owner, service);
            if made.inspect_err(|_| tally.revision = None)? {
                tally.usage = tally.usage.with(held.bytes, after);
                return Ok(Ok(old.is_some()));
            }
            keys = self.store.reload_keys()?;
        }
        Err(Error::Database("other processes keep changing it".into()))
    }

    /// The part of its room that is used, and the part that is used or set aside.
    pub fn fill(&self) -> Result<(f64, f64), Error> {
        let Usage { bytes, reserved } = self.tally(&*self.store.keys()?)?.usage;
        Ok((bytes as f64 / self.max_bytes as f64, reserved as f64 / self.max_bytes as f64))
    }

    /// A master's bindings, to be shown. Only [`Self::bound`] proves that one is the master's own.
    pub fn bindings(&self, owner: Account) -> Result<BTreeMap<String, Binding>, Error> {
        let parse =
            |(name, text): (_, Option<String>)| Some((name, serde_json::from_str(&text?).ok()?));
        Ok(self.store.db.services(owner)?.into_iter().filter_map(parse).collect())
    }

    pub fn services(&self, owner: Account) -> Result<Vec<String>, Error> {
        Ok(self.store.db.services(owner)?.into_iter().map(|(service, _)| service).collect())
    }
}
