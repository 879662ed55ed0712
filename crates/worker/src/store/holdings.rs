//! What each master keeps in a vault, and the operator's purge. Both work beside a running worker.

use super::Storage;
use super::backend::{Change, Holding};
use crate::Error;
use agentkeys_client::Account;

impl Storage {
    /// What each master keeps, the largest first.
    pub fn holdings(&self) -> Result<Vec<Holding>, Error> {
        self.visit()?.db().holdings()
    }

    /// Deletes every credential of these masters for good, and returns what each had. When it
    /// returns, a running worker has stopped serving them, and has their room again.
    pub fn purge(&self, masters: &[Account]) -> Result<Vec<Holding>, Error> {
        let visit = self.visit()?;
        // A commit for each, so that the worker's own never wait for long.
        let one = |master: &Account| {
            let had = visit.db().holding(*master)?;
            visit.db().revise(Change { deleted: Some((*master, None)), ..Change::default() })?;
            Ok(had)
        };
        let had = masters.iter().map(one).collect();
        std::thread::sleep(visit.db().lag()?);
        had
    }
}
