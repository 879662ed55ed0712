//! Slower blocks for a development chain.

use sc_consensus_slots::BackoffAuthoringBlocksStrategy;
use sp_consensus_aura::{Slot, SlotDuration};

/// Authors one block in each run of so many slots, and leaves the others empty. The runtime knows
/// nothing of it, so a chain can change its pace at any start.
pub struct Pacing {
    slots: u64,
}

impl Pacing {
    pub fn new(block_secs: u32, slot: SlotDuration) -> Self {
        Self { slots: (u64::from(block_secs) * 1_000).div_ceil(slot.as_millis().max(1)).max(1) }
    }
}

impl<N> BackoffAuthoringBlocksStrategy<N> for Pacing {
    fn should_backoff(&self, _: N, latest: Slot, _: N, now: Slot, _: &str) -> bool {
        *latest / self.slots == *now / self.slots
    }
}
