//! The screen's part in a request: its verdict, the daily cost budget, and what flags lead to.

use super::{Engine, books::Books, quotas::violate, state::Live};
use crate::denial::Denial;
use agentkeys_client::api::{Check, Code};
use agentkeys_limits::{Action, Cause, Flag, Quota, Window};
use agentkeys_screen::{self as screen, History, Mode, Verdict};
use parking_lot::Mutex;
use std::sync::Arc;

/// The position of declared cost among a user's windows.
const COST: usize = 3;
/// Flags further apart than this do not add up to a violation.
const FLAG_WINDOW_SECS: u32 = 600;

/// Adds the daily cost budget to the screen's verdict. A refused request spends none of it.
pub fn spend(books: &mut Books, cost: Option<u32>, verdict: &mut Verdict) {
    let mode = books.terms.settings.screen.cost_attack.mode;
    let Some(cost) = cost.filter(|_| mode != Mode::Off && !verdict.refuse && !books.bypassed())
    else {
        return;
    };
    let quota = books.terms.quotas(books.user)[COST];
    if books.user.meters.windows[COST].take(quota, cost, books.now.meter).is_ok() {
        return books.save(None);
    }
    verdict.refuse = mode != Mode::Flag;
    if !verdict.flags.contains(&screen::Flag::CostAttack) {
        verdict.flags.push(screen::Flag::CostAttack);
    }
}

/// Records what the screen saw, and returns its flags unless the request is refused for them.
pub fn weigh(books: &mut Books, live: &mut Live, verdict: &Verdict) -> Result<Vec<Flag>, Denial> {
    let (settings, bypassed) = (&books.terms.settings, books.bypassed());
    let refused = verdict.refuse && !bypassed && !settings.shadow;
    // A flag that is too weak to refuse in auto mode is too weak to count against the user.
    let (mut flags, mut counts, modes) = (Vec::new(), verdict.refuse, &settings.screen);
    for seen in &verdict.flags {
        let (flag, mode) = match seen {
            screen::Flag::Spam => (Flag::Spam, modes.spam.mode),
            screen::Flag::Gibberish => (Flag::Gibberish, modes.gibberish.mode),
            screen::Flag::PromptInjection => (Flag::PromptInjection, modes.prompt_injection.mode),
            screen::Flag::CostAttack => (Flag::CostAttack, modes.cost_attack.mode),
        };
        counts |= mode != Mode::Auto;
        books.engine.metrics.flags.get_or_create(&[("flag", seen.as_str())]).inc();
        books.fold(Some(live), None, Action::Flagged { flag, refused });
        flags.push(flag);
    }
    let tolerated =
        Quota { limit: settings.flags_per_violation.get() - 1, window_secs: FLAG_WINDOW_SECS };
    if counts && !bypassed {
        if books.user.meters.flagged.take(tolerated, 1, books.now.meter).is_err() {
            books.user.meters.flagged = Window::default();
            violate(books, Cause::Abuse);
        }
        books.save(None);
    }
    if refused {
        let seen: Vec<_> = verdict.flags.iter().map(|flag| flag.as_str()).collect();
        let mut denial = Denial::new(
            Code::AbuseDetected,
            format!(
                "The request was refused as {}. Repeated flags lead to a timeout.",
                seen.join(" and ")
            ),
        );
        denial.refusal.flags = flags;
        return Err(denial);
    }
    Ok(flags)
}

impl Engine {
    pub(super) async fn judge(
        &self,
        check: Check,
        history: Arc<Mutex<History>>,
    ) -> Result<Verdict, Denial> {
        let (screen, now) = (self.screen.read().clone(), self.clock.now());
        let turn = self.screening.clone().acquire_owned().await;
        let judging = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            screen.judge_with(&mut history.lock(), check.text.as_deref(), check.cost, now)
        });
        judging.await.map_err(|_| Denial::unavailable("could not screen the request"))
    }
}
