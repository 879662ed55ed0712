//! Calls that a worker makes for an agent with a secret that the agent never sees, and their cost.

use crate::{Breach, SessionId, Spend};
use codec::{Decode, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// The middle of a use-only session's id. No other hash has it there by chance.
const MARK: (usize, &[u8]) = (12, b"use-only");

/// Whether a session's secrets may be used and not read. Its id says so, so that checking a read
/// takes no look at storage.
pub fn is_use_only(id: &SessionId) -> bool {
    id.get(MARK.0..).is_some_and(|rest| rest.starts_with(MARK.1))
}

/// Makes a fresh id that of a use-only session.
#[doc(hidden)]
pub fn mark_use_only(id: &mut SessionId) {
    id.iter_mut().skip(MARK.0).zip(MARK.1).for_each(|(byte, mark)| *byte = *mark);
}

/// A session's cap on cost, and the chain's replay of it. Cost is in a provider's tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType))]
#[non_exhaustive]
pub struct Uses {
    /// The most that its calls may cost in a UTC day.
    pub daily_cost: Option<u32>,
    /// What the calls that have ended cost.
    pub spent: Spend,
    /// How many calls have begun and not ended.
    pub open: u32,
    /// What those reserved, of the ones that began in `stay`.
    reserved: u32,
    stay: [u8; 8],
}

impl Uses {
    /// A session that has made no call.
    pub fn capped(daily_cost: Option<u32>) -> Self {
        Self { daily_cost, ..Self::default() }
    }

    /// A session whose calls have been counted elsewhere, in the default stay.
    pub(crate) fn resumed(daily_cost: Option<u32>, spent: Spend, open: u32, reserved: u32) -> Self {
        Self { daily_cost, spent, open, reserved, ..Self::default() }
    }

    /// Counts a call that began. The cap must have had room for what it `reserved`, beside the other
    /// open calls. One that reserves nothing may begin without room, and must then cost nothing.
    ///
    /// `stay` names the worker, its epoch and the master's latest move. When one of them changes,
    /// the ends of some open calls may never come, so their reservations lapse.
    #[doc(hidden)]
    pub fn begin(&mut self, reserved: u32, stay: [u8; 8], now: u64) -> Result<(), Breach> {
        if self.stay != stay && self.stay != without_room(stay) {
            (self.stay, self.reserved) = (stay, 0);
        }
        // From here on, a cost that is dated yesterday counts today.
        self.spent.add(0, now);
        let taken = self.spent.today(now).saturating_add(self.reserved);
        self.open = self.open.saturating_add(1);
        let room = self.daily_cost.map_or(u32::MAX, |cap| cap.saturating_sub(taken));
        // No more, or one call that is flagged would cover the ends of any number of others.
        self.reserved = self.reserved.saturating_add(reserved.min(room));
        if room == 0 && reserved == 0 {
            self.stay = without_room(stay);
        }
        if room >= reserved { Ok(()) } else { Err(Breach::OverLimit) }
    }

    /// Counts a call that ended, on the day of the latest that began. One that never began took no
    /// token.
    ///
    /// It frees what it `reserved`, but no more than the open calls hold. A provider may charge more
    /// than that, until the day's costs and reservations have passed twice the cap.
    #[doc(hidden)]
    pub fn end(&mut self, cost: u32, reserved: u32, stay: [u8; 8]) -> Result<(), Breach> {
        let taken = self.spent.today(0).saturating_add(self.reserved);
        let is_overdrawn = self.daily_cost.is_some_and(|cap| taken > cap.saturating_mul(2));
        let held = reserved.min(self.reserved);
        self.spent.add(cost, 0);
        self.reserved = self.reserved.saturating_sub(held);
        self.open = self.open.checked_sub(1).ok_or(Breach::OverLimit)?;
        let had_no_room = self.stay == without_room(stay);
        if had_no_room && self.open == 0 {
            self.stay = stay;
        }
        let may_overshoot = !(is_overdrawn || (had_no_room && reserved == 0));
        if cost <= held || may_overshoot { Ok(()) } else { Err(Breach::OverLimit) }
    }
}

/// How a stay is kept while a call that began without room may be open. Released programs decode
/// [`Uses`], so it can have no field for that.
fn without_room(stay: [u8; 8]) -> [u8; 8] {
    stay.map(|byte| !byte)
}
