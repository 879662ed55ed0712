//! The memory that calls may take, of which no master gets all.

use crate::denial::Denial;
use agentkeys_client::{Account, api::Code};
use parking_lot::Mutex;
use std::{collections::HashMap, sync::Arc};

const TOTAL_BYTES: usize = 512 << 20;
const MASTER_BYTES: usize = 128 << 20;

#[derive(Default)]
struct Taken {
    total: usize,
    by_master: HashMap<Account, usize>,
}

#[derive(Clone, Default)]
pub struct Room(Arc<Mutex<Taken>>);

/// A part of the room, which is free again when this is dropped.
pub struct Lease {
    room: Room,
    master: Account,
    bytes: usize,
}

impl Room {
    pub fn lease(&self, master: Account, bytes: usize) -> Result<Lease, Denial> {
        let mut lease = Lease { room: self.clone(), master, bytes: 0 };
        lease.grow(bytes).map(|()| lease)
    }
}

impl Lease {
    pub fn grow(&mut self, bytes: usize) -> Result<(), Denial> {
        let Taken { total, by_master } = &mut *self.room.0.lock();
        let own = by_master.entry(self.master).or_default();
        let whose = match () {
            () if *own + bytes > MASTER_BYTES => "this master's share of the worker's memory",
            () if *total + bytes > TOTAL_BYTES => "the worker's memory",
            () => {
                (*own, *total, self.bytes) = (*own + bytes, *total + bytes, self.bytes + bytes);
                return Ok(());
            }
        };
        let message = format!("The calls under way fill {whose}. Try again shortly.");
        let mut denial = Denial::new(Code::AuditUnavailable, message);
        denial.refusal.retry_after_secs = Some(1);
        Err(denial)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Taken { total, by_master } = &mut *self.room.0.lock();
        *total -= self.bytes;
        match by_master.get_mut(&self.master) {
            Some(own) if *own > self.bytes => *own -= self.bytes,
            _ => drop(by_master.remove(&self.master)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_master_fills_only_its_share_and_all_of_it_comes_back() {
        let room = Room::default();
        let share = |master| room.lease(Account([master; 32]), MASTER_BYTES);
        let mut leases = vec![share(0).unwrap()];
        assert!(leases[0].grow(1).unwrap_err().refusal.message.contains("share"));
        leases.extend((1..9).filter_map(|master| share(master).ok()));
        assert_eq!(leases.len(), TOTAL_BYTES / MASTER_BYTES);
        leases.clear();
        let taken = room.0.lock();
        assert_eq!((taken.total, taken.by_master.len()), (0, 0));
    }
}
