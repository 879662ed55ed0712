//! Copies of a worker's data. A backup is always a folder with a SQLite file.

use super::RESTORED;
use super::backend::Backend;
use super::files::{Locked, lock, private_dir, private_file, rename, write_whole};
use super::keys::Keys;
use super::migrate::{copy, occupied, reserve};
use super::postgres::Postgres;
use super::sqlite::Sqlite;
use super::storage::{DATABASE, KEY, MOVED, Move, Storage, Visit};
use crate::Error;
use codec::Encode;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A database file in the making, in a locked folder. It is removed unless it is kept.
struct Draft {
    path: PathBuf,
    _lock: Locked,
}

impl Draft {
    fn new(dir: &Path) -> Result<Self, Error> {
        private_dir(dir)?;
        let draft = Self { path: dir.join("worker.partial"), _lock: lock(dir)? };
        draft.remove();
        private_file(&draft.path).map_err(|error| Error::file(&draft.path, error))?;
        Ok(draft)
    }

    fn remove(&self) {
        for suffix in ["", "-wal", "-shm"] {
            let _ = fs::remove_file(beside(&self.path, suffix));
        }
    }

    /// Takes the database of another folder, in which it changes nothing. SQLite would want to
    /// write beside that file even to read it, so unless a worker has it open, its bytes are copied.
    fn take(&self, from: &Storage) -> Result<(), Error> {
        let (source, lock) = (from.file(), File::open(from.data_dir.join("lock")).map(Locked));
        if let Ok(Err(fs::TryLockError::WouldBlock)) =
            lock.as_ref().map(|lock| lock.0.try_lock_shared())
        {
            return from.visit_folder()?.snapshot(&self.path);
        }
        for suffix in ["", "-wal"] {
            let (source, target) = (beside(&source, suffix), beside(&self.path, suffix));
            if suffix.is_empty() || source.exists() {
                let mut file = File::open(&source).map_err(|error| Error::file(&source, error))?;
                private_file(&target)
                    .and_then(|mut copy| std::io::copy(&mut file, &mut copy).and(copy.sync_all()))
                    .map_err(|error| Error::file(&target, error))?;
            }
        }
        Ok(())
    }

    /// Opens it as a copy: the original may go on to use numbers that it has never heard of.
    fn open_as_copy(&self, name: &Path) -> Result<Sqlite, Error> {
        let db = Sqlite::open(&self.path, name)?;
        if db.is_empty() {
            return Err(Error::file(name, "it holds no worker's data"));
        }
        let meta = vec![(RESTORED, true.encode()), (MOVED, None::<Move>.encode())];
        (&db as &dyn Backend).set_meta(meta)?;
        Ok(db)
    }

    /// Every connection must be closed, so that the one file is whole.
    fn keep(self) -> Result<(), Error> {
        let target = self.path.with_file_name(DATABASE);
        // SQLite would play the log of a database that is gone into this one.
        let _ = fs::remove_file(beside(&target, "-wal"));
        rename(&self.path, &target).map_err(|error| Error::file(&target, error))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.remove();
    }
}

fn in_use(dir: &Path) -> Error {
    Error::file(dir, "it holds a worker's data already; move that away first")
}

impl Storage {
    /// Copies the data, as of one moment, into the new folder `to`. Unless `vault_key` keeps the key
    /// apart, the copy holds that too, so guard it like the secrets themselves.
    pub fn backup(&self, to: &Path) -> Result<(), Error> {
        let visit = self.visit()?;
        let read_key = || self.key.is_none().then(|| self.key_file().bytes()).transpose();
        let (key, draft) = (read_key()?, Draft::new(to)?);
        if to.join(DATABASE).exists() || to.join(KEY).exists() {
            return Err(in_use(to));
        }
        match &visit {
            Visit::Folder(db) => db.snapshot(&draft.path)?,
            Visit::Shared(db) => {
                let mut file = Sqlite::open(&draft.path, &draft.path)?;
                file.upgrade()?;
                db.transaction(|| copy(db, &file))?;
            }
        }
        let copy = draft.open_as_copy(&draft.path)?;
        if read_key()? != key {
            return Err(Error::file(to, "the vault's key was rotated meanwhile; try again"));
        }
        // A standby's file may be from before a rotation.
        if key.is_some() && self.database.is_some() {
            Keys::load(&copy, &self.key_file())?;
        }
        drop(copy);
        key.map_or(Ok(()), |key| write_whole(&to.join(KEY), &key))?;
        draft.keep()
    }

    /// Fills an empty folder or database from a backup, which it only reads. The worker must be
    /// stopped, and opens a new epoch when it next starts.
    pub fn restore(&self, from: &Path) -> Result<(), Error> {
        let backup = Self::folder(from).in_enclave(self.enclave.clone());
        if backup.file().try_exists().is_ok_and(|exists| !exists) {
            return Err(Error::file(
                from,
                format!("it is not a backup, since it has no {DATABASE}"),
            ));
        }
        let shared =
            self.database.as_ref().map(|url| reserve(Postgres::visit(url)?)).transpose()?;
        match &shared {
            Some(db) if !db.is_empty()? => return Err(occupied(db)),
            _ => {}
        }
        let draft = Draft::new(&self.data_dir)?;
        if shared.is_none() && self.file().exists() {
            return Err(in_use(&self.data_dir));
        }
        draft.take(&backup)?;
        let source = draft.open_as_copy(&backup.file())?;
        self.take_key(&backup, &source)?;
        let Some(db) = shared else {
            drop(source);
            return draft.keep();
        };
        db.transaction(|| db.upgrade().and_then(|()| copy(&source, &db)))
    }

    /// Sees to it that the key file opens a backup. One that is there is never overwritten.
    fn take_key(&self, backup: &Self, db: &dyn Backend) -> Result<(), Error> {
        let (ours, theirs) = (self.key_file(), backup.key_file());
        if ours.path.exists() {
            return Keys::load(db, &ours).map(drop);
        }
        if !theirs.path.exists() {
            let why = format!("it holds no key; put the vault's key at {}", ours.path.display());
            return Err(Error::file(&backup.data_dir, why));
        }
        ours.write_bytes(&theirs.bytes()?)
    }
}

/// [`Storage::backup`] for a worker that keeps everything in one folder.
pub fn backup(data_dir: &Path, to: &Path) -> Result<(), Error> {
    Storage::folder(data_dir).backup(to)
}

/// [`Storage::restore`] for a worker that keeps everything in one folder.
pub fn restore(from: &Path, data_dir: &Path) -> Result<(), Error> {
    Storage::folder(data_dir).restore(from)
}
