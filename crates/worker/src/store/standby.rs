//! Waiting for a turn at a shared database.

use super::backend::Backend;
use super::keys::{KEY_CHECK, Keys};
use super::postgres::{Lock, Postgres};
use super::{Hold, Storage, Store};
use crate::{Database, Error};
use std::sync::Arc;

pub struct Standby {
    storage: Storage,
    database: Database,
    session: Option<Postgres>,
    /// Whether it has seen another worker serve, or has served itself.
    is_established: bool,
}

impl Standby {
    /// Nothing unless the storage is shared.
    pub fn new(storage: &Storage) -> Option<Self> {
        let database = storage.database.clone()?;
        Some(Self { storage: storage.clone(), database, session: None, is_established: false })
    }

    /// Whether its settings have worked, so that an error now is no reason to give up.
    pub fn is_established(&self) -> bool {
        self.is_established
    }

    /// The store, if no other worker has it. It blocks, and must be asked several times a second.
    pub fn try_take(&mut self) -> Result<Option<Store>, Error> {
        // An error drops the session, and with it the lock if that was taken.
        let session = self.session.take().map_or_else(|| Postgres::stand_by(&self.database), Ok)?;
        let (db, key_file): (&dyn Backend, _) = (&session, self.storage.key_file());
        // A worker that could not open the vault must not keep out one that can.
        if !session.is_empty()? && db.read_meta()?.get::<[u8; 32]>(KEY_CHECK)?.is_some() {
            Keys::load(db, &key_file)?;
            session.announce(&key_file.newest_id()?)?;
        }
        if !session.try_lock(Lock::Serving)? {
            (self.session, self.is_established) = (Some(session), true);
            return Ok(None);
        }
        if session.is_empty()? {
            if self.storage.file().exists() {
                let folder = self.storage.data_dir.display();
                let why = format!("it is empty; move {folder} into it with `agentkeys migrate`");
                return Err(Error::file(db.name(), why));
            }
            self.storage.refuse_if_keyed(db.name())?;
        }
        session.upgrade()?;
        let key_id = key_file.newest_id().unwrap_or_default();
        let db = Arc::new(session.take_turn(&key_id)?);
        let hold = Hold::Turn { db: db.clone(), takes_over: self.is_established };
        let store = Store::over(db, &self.storage, hold)?;
        self.is_established = true;
        Ok(Some(store))
    }
}
