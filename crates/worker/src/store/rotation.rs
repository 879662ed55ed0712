//! Replacing the vault's key beside a running worker.
//!
//! Each step is one durable write, and after any of them the key file opens the whole database:
//! the new key joins the file, the database switches to it, the credentials are sealed anew, and
//! only then does the old key leave the file. Running it again takes up where it stopped.

use super::backend::{Backend, Change, Sealed};
use super::files::Locked;
use super::keys::{FORMER_CHECK, HERITAGE, KEY_CHECK, KeyFile, Keys, Secret};
use super::postgres::{Lock, Postgres};
use super::records::{PROGRESS, Progress};
use super::storage::{Storage, Visit};
use super::vault::associated;
use crate::Error;
use agentkeys_limits::MINUTE_MS;
use codec::Encode;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{fs::File, path::PathBuf, thread::sleep};

/// The credentials in one commit, few enough that a worker's own never wait for long.
const PAGE: u32 = 64;
/// How long workers have to notice a new key in their files.
const NOTICE: Duration = Duration::from_secs(5);

/// What becomes of the bearer tokens from before a rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OldTokens {
    /// They last until they expire. Until then, the old key can also forge them.
    Keep,
    /// Their holders must log in again.
    Revoke,
}

/// What a rotation did.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Rotation {
    /// The new key's id, which is no secret.
    pub key: String,
    /// How many credentials were sealed anew.
    pub resealed: u64,
    /// How many neither key opens. They were damaged before, and are left as they are.
    pub unreadable: u64,
    /// Where the old key is kept, if backups were made without it.
    pub retired: Option<PathBuf>,
}

/// Called after each durable step. An error stops the rotation there.
type Stepped<'a> = &'a mut dyn FnMut() -> Result<(), Error>;

fn await_workers(db: &Postgres, file: &KeyFile, key: &Secret) -> Result<(), Error> {
    let began = Instant::now();
    loop {
        let lacking = db.lacking(&key.id())?;
        if lacking.is_empty() {
            return Ok(());
        }
        if began.elapsed() > NOTICE {
            return Err(Error::Settings(format!(
                "the new key is in {} and not in use yet, because a worker lacks it. Copy that file \
                 over the key file of the worker at {}, and run this again",
                file.path.display(),
                lacking.join(" and at ")
            )));
        }
        sleep(Duration::from_millis(100));
    }
}

/// Returns how many credentials it sealed anew, and how many it could not open.
fn reseal(db: &dyn Backend, keys: &Keys, stepped: Stepped) -> Result<(u64, u64), Error> {
    let (mut last, mut done, mut unreadable): (Option<Sealed>, _, _) = (None, 0, 0);
    loop {
        let page = db.credentials(last.as_ref(), PAGE)?;
        let Some(end) = page.last() else { return Ok((done, unreadable)) };
        last = Some(end.clone());
        let mut resealed = Vec::new();
        for row in page {
            let aad = associated(row.master, &row.service, row.binding.as_deref());
            match keys.former.as_ref().and_then(|former| former.open(&row.secret, &aad)) {
                Some(secret) => resealed.push((row, keys.cipher.seal(&secret, &aad))),
                None => unreadable += u64::from(keys.cipher.open(&row.secret, &aad).is_none()),
            }
        }
        db.apply(&Change { resealed: &resealed, ..Change::default() })?;
        done += resealed.len() as u64;
        stepped()?;
    }
}

impl Storage {
    /// Replaces the vault's key, and seals every credential with the new one. If it is interrupted,
    /// or a worker's own file lacks the new key, the next call finishes the same rotation.
    pub fn rotate_key(&self, tokens: OldTokens) -> Result<Rotation, Error> {
        self.rotate_in_steps(tokens, &mut || Ok(()))
    }

    pub(crate) fn rotate_in_steps(
        &self,
        tokens: OldTokens,
        stepped: Stepped,
    ) -> Result<Rotation, Error> {
        let (visit, file) = (self.visit()?, self.key_file());
        let (db, _lock) = (visit.db(), exclude_others(&visit, &file)?);
        let (keys, mut ring) = (Keys::load(db, &file)?, file.read()?);
        if keys.former.is_none() {
            if ring.last().is_some_and(|newest| newest.check() == keys.current.check()) {
                ring.push(Secret::random());
                file.write(&ring)?;
                stepped()?;
            }
            let next = &ring[ring.len() - 1];
            if let Visit::Shared(db) = &visit {
                await_workers(db, &file, next)?;
            }
            self.switch(db, &keys, next)?;
            stepped()?;
        }

        let keys = Keys::load(db, &file)?;
        let (resealed, unreadable) = reseal(db, &keys, stepped)?;
        let suffix = format!("before-{}", keys.current.id());
        let retired = self.key.as_ref().map(|path| path.with_added_extension(suffix));
        if let Some(path) = retired.clone() {
            // With the new key too, which a backup from the middle of the rotation also needs.
            KeyFile { path, ..file.clone() }.write(&ring)?;
            stepped()?;
        }
        let mut heritage = keys.heritage.clone();
        if tokens == OldTokens::Revoke {
            heritage.tokens.clear();
        }
        let meta = vec![
            (FORMER_CHECK, None::<[u8; 32]>.encode()),
            (HERITAGE, heritage.seal(&keys.current).encode()),
        ];
        db.revise(Change { meta, ..Change::default() })?;
        stepped()?;
        file.write(std::slice::from_ref(&keys.current))?;
        db.compact()?;
        sleep(db.lag()?);
        Ok(Rotation { key: keys.current.id(), resealed, unreadable, retired })
    }

    /// From this commit on, the database takes no credential that is sealed with the old key.
    fn switch(&self, db: &dyn Backend, keys: &Keys, next: &Secret) -> Result<(), Error> {
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let workers = db.read_meta()?.get::<Progress>(PROGRESS)?.unwrap_or_default().time;
        let now = workers.max(wall.as_millis() as u64);
        let mut heritage = keys.heritage.clone();
        heritage.tokens.retain(|(_, until)| *until > now);
        // A worker makes tokens with the old key until it notices.
        heritage.tokens.push((*keys.tokens().current, now + self.token_ms + MINUTE_MS));
        let meta = vec![
            (KEY_CHECK, next.check().encode()),
            (FORMER_CHECK, Some(keys.current.check()).encode()),
            (HERITAGE, heritage.seal(next).encode()),
        ];
        db.revise(Change { meta, ..Change::default() })
    }
}

/// Two rotations at once could write a file without the key that the other has switched to.
fn exclude_others(visit: &Visit, file: &KeyFile) -> Result<Locked, Error> {
    let is_free = match visit {
        Visit::Folder(db) if !db.has_bindings() => {
            return Err(Error::file(db.name(), "it is in an older format; start the worker once"));
        }
        Visit::Folder(_) => true,
        Visit::Shared(db) => db.lock_soon(Lock::Rotating)?,
    };
    file.bytes()?;
    let folder = file.path.canonicalize().and_then(|path| File::open(path.with_file_name(".")));
    let folder = folder.map_err(|error| Error::file(&file.path, error))?;
    if !is_free || matches!(folder.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
        return Err(Error::Duplicate("another rotation is under way; let it finish".into()));
    }
    Ok(Locked(folder))
}
