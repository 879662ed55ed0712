//! What the admin changes: the rules for everybody, and overrides for one user.

use crate::{ActiveRules, Config, Error, Event, Pallet, PastOverrides, Standings, Text};
use crate::{past::Overrides, sessions::millis};
use agentkeys_limits::{Ladder, Override, Restriction, Rules, Standing};
use frame_support::pallet_prelude::*;
use frame_system::pallet_prelude::OriginFor;

fn pardon(standing: &mut Standing) {
    standing.ladder = Ladder::default();
    standing.pardons = standing.pardons.saturating_add(1);
}

impl<T: Config> Pallet<T> {
    /// The admin behind `origin`, who must have given a reason.
    #[doc(hidden)]
    pub fn admin(origin: OriginFor<T>, reason: &[u8]) -> Result<T::AccountId, DispatchError> {
        let admin = T::AdminOrigin::ensure_origin(origin)?;
        ensure!(!reason.trim_ascii().is_empty(), Error::<T>::EmptyReason);
        Ok(admin)
    }

    pub(crate) fn do_set_rules(
        admin: T::AccountId,
        rules: Rules,
        reason: Text<T>,
    ) -> DispatchResult {
        ensure!(rules.is_valid(), Error::<T>::InvalidRules);
        ActiveRules::<T>::put(rules);
        Self::deposit_event(Event::RulesSet { admin, rules, reason });
        Ok(())
    }

    pub(crate) fn do_override_user(
        admin: T::AccountId,
        user: T::AccountId,
        change: Override,
        reason: Text<T>,
    ) -> DispatchResult {
        let (mut standing, now) = (Standings::<T>::get(&user), Self::now());
        let mut past = Overrides::load::<T>(&user, &standing);
        // A worker may apply a bypass that is cut short until it hears of that.
        let heard = now.saturating_add(Self::grace());
        match change {
            Override::Bypass { secs } => {
                ensure!((1..=T::MaxBypassSecs::get()).contains(&secs), Error::<T>::InvalidBypass);
                standing.bypass_until = now.saturating_add(millis(secs));
                past.end_bypasses(heard);
                past.add_bypass(now, standing.bypass_until.saturating_sub(1));
            }
            Override::Reset => {
                pardon(&mut standing);
                past.end_bypasses(heard);
                past.add_reset(standing.resets, now);
                standing.resets = standing.resets.saturating_add(1);
                standing.bypass_until = standing.bypass_until.min(now);
            }
            Override::Ban => standing.banned = true,
            Override::Unban => {
                ensure!(standing.banned, Error::<T>::NotBanned);
                standing.banned = false;
            }
            Override::ClearReview => {
                let restriction = standing.ladder.restriction(now);
                ensure!(restriction == Some(Restriction::UnderReview), Error::<T>::NotUnderReview);
                pardon(&mut standing);
            }
            Override::SetQuotas { quotas } => {
                ensure!(quotas.is_none_or(|quotas| quotas.is_valid()), Error::<T>::InvalidRules);
                standing.quotas = quotas;
            }
            // One from a later `agentkeys-limits` than this pallet was written for.
            _ => return Err(DispatchError::Unavailable),
        }
        if past != Overrides::default() {
            PastOverrides::<T>::insert(&user, past);
        }
        if standing == Standing::default() {
            Standings::<T>::remove(&user);
        } else {
            Standings::<T>::insert(&user, standing);
        }
        Self::deposit_event(Event::UserOverridden { admin, user, change, reason });
        Ok(())
    }
}
