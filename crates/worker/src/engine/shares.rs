//! Each master's share of the outbox, so that one that floods it is the only one refused.
//!
//! A share is a part of the room that is still free. It shrinks as the outbox fills, so any number
//! of flooders level out beside each other and leave room for those who have little waiting.

use super::Engine;
use super::state::{Terms, User, World};
use crate::denial::Denial;
use agentkeys_client::api::Code;
use agentkeys_limits::{MINUTE_MS, Subject};

/// One part in this many of the outbox is kept for masters that have little waiting.
const KEPT_PART: u64 = 4;
/// Little is one part in this many of the free room.
const LITTLE_PART: u64 = 64;

/// The most records that one master may have waiting, when `depth` wait and `room` may.
fn share(room: u64, kept: u64, depth: u64) -> u64 {
    let free = room.saturating_sub(depth);
    free.saturating_sub(kept).max(free.div_ceil(LITTLE_PART))
}

impl Terms {
    /// The most records that may wait, however rich the worker is.
    pub fn outbox_limit(&self) -> u64 {
        self.max_outbox + self.overdraft
    }
}

impl Engine {
    /// Refuses a master that has its share of the outbox.
    pub(super) fn check_share(
        &self,
        terms: &Terms,
        user: &mut User,
        now: u64,
    ) -> Result<(), Denial> {
        let (depth, most) = (self.outbox.depth(), terms.max_outbox);
        let by_size = share(terms.outbox_limit(), most / KEPT_PART, depth);
        let by_funds = share(terms.affordable, terms.affordable / KEPT_PART, depth);
        let (share, waiting) = (by_size.min(by_funds), &mut user.waiting);
        if depth < share {
            return Ok(());
        }
        let records = waiting.after(self.outbox.landed());
        if records < share {
            return Ok(());
        }
        let room = if by_funds < by_size { "what the worker's funds cover" } else { "the outbox" };
        if waiting.logged_at.is_none_or(|at| now >= at + MINUTE_MS) {
            waiting.logged_at = Some(now);
            let master = self.notation.address(user.account);
            tracing::warn!(%master, records, "refusing a master that has its share of {room}");
        }
        Err(Denial::new(
            Code::AuditUnavailable,
            format!(
                "This master has {records} audit records that are not final yet, which is its share of {room}. Slow down, and try again once some have landed."
            ),
        ))
    }

    /// Counts what the last run left in the outbox against its masters. If that reaches into the
    /// part that is kept, as after `max_outbox` was lowered, that part goes on top until it lands.
    pub(super) fn inherit_outbox(&self, world: &mut World) {
        for (number, subject) in std::mem::take(&mut world.saved_records) {
            let owner = match subject {
                Subject::User(owner) => Some(owner),
                Subject::Session(id) => world.directory.get(&id).map(|listing| listing.owner),
            };
            if let Some(tenant) = owner.and_then(|owner| world.tenants.get_mut(&owner)) {
                tenant.get_mut().user.waiting.add(number, 1);
            }
        }
        let most = world.terms.max_outbox;
        let excess = self.outbox.depth().saturating_sub(most - most / KEPT_PART);
        world.terms.overdraft = world.terms.overdraft.min(excess);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOM: u64 = 200_000;

    fn share_at(depth: u64) -> u64 {
        share(ROOM, ROOM / KEPT_PART, depth)
    }

    #[test]
    fn a_lone_master_gets_three_eighths() {
        assert_eq!((0..).find(|own| *own >= share_at(*own)), Some(ROOM * 3 / 8));
    }

    #[test]
    fn a_hundred_flooders_in_turn_leave_room_on_a_chain_that_takes_nothing() {
        let flood = |depth| depth + (0..).find(|own| *own >= share_at(depth + own)).unwrap();
        assert!(share_at((0..100).fold(0, |depth, _| flood(depth))) > 150);
    }

    #[test]
    fn a_thousand_flooders_at_once_leave_an_equal_share() {
        let each = (0..).find(|each| *each >= share_at(each * 1_000)).unwrap();
        assert!(each < ROOM / 1_000 && share_at(each * 1_000) > 150);
    }
}
