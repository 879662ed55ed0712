//! The sliding window behind quotas.

use crate::{Quota, Wait};
use alloc::collections::VecDeque;
use codec::{Decode, Encode};

/// Uses are merged into this many slots per window, which bounds memory at any limit.
const SLOTS: u64 = 600;

/// Recent uses of a [`Quota`]. No interval of the quota's length ever holds more than its limit.
///
/// A slot lapses with its latest use, so a use is remembered for at most 1/600 of the window
/// longer than it had to be, and never for less.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Window {
    /// The time of each slot's latest use and its total, oldest first.
    slots: VecDeque<(u64, u32)>,
    /// The sum over the slots.
    total: u64,
}

impl Window {
    /// What the window holds at `now`.
    pub fn used(&mut self, quota: Quota, now: u64) -> u32 {
        let lapsed = |&(at, _): &(u64, u32)| at.saturating_add(quota.window_ms()) <= now;
        while let Some((_, amount)) = self.slots.pop_front_if(|slot| lapsed(slot)) {
            self.total = self.total.saturating_sub(amount.into());
        }
        u32::try_from(self.total).unwrap_or(u32::MAX)
    }

    /// What would be left after using `amount`, or the wait until it fits. An amount above the
    /// limit never fits, and is told to wait a whole window.
    pub fn peek(&mut self, quota: Quota, amount: u32, now: u64) -> Result<u32, Wait> {
        let mut held = self.used(quota, now);
        let whole = Wait::from_millis(quota.window_ms());
        let room = quota.limit.checked_sub(amount).ok_or(whole)?;
        room.checked_sub(held).ok_or_else(|| {
            let frees_enough = self.slots.iter().find(|(_, lapsing)| {
                held = held.saturating_sub(*lapsing);
                held <= room
            });
            frees_enough.map_or(whole, |(at, _)| {
                Wait::from_millis(at.saturating_add(quota.window_ms()).saturating_sub(now))
            })
        })
    }

    /// Uses `amount` if it fits, and returns what is left. A refusal consumes nothing.
    pub fn take(&mut self, quota: Quota, amount: u32, now: u64) -> Result<u32, Wait> {
        let left = self.peek(quota, amount, now)?;
        self.add(quota, amount, now);
        Ok(left)
    }

    /// Counts `amount` whether or not it fits.
    pub fn add(&mut self, quota: Quota, amount: u32, now: u64) {
        let slot = |time: u64| time.checked_div(quota.window_ms() / SLOTS).unwrap_or(time);
        let added = match self.slots.back_mut() {
            _ if amount == 0 => 0,
            Some((at, held)) if slot(now) <= slot(*at) => {
                let added = amount.min(u32::MAX.saturating_sub(*held));
                (*at, *held) = (now.max(*at), held.saturating_add(added));
                added
            }
            _ => {
                self.used(quota, now);
                self.slots.push_back((now, amount));
                amount
            }
        };
        self.total = self.total.saturating_add(added.into());
    }
}
