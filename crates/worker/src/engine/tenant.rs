//! Bringing one master's meters in line with a block: overrides, limits, classes and moves.

use super::state::{Live, Tenant, Terms, User};
use super::{Engine, Update, books::Books, uses};
use agentkeys_client::Account;
use agentkeys_limits::{Action, Bucket, Handover, Rate, SessionId, SessionLog, Window};
use hashbrown::HashMap;

/// Records a change from the class last applied, if there was one.
fn reclassify(books: &mut Books, mut session: Option<&mut Live>) {
    let account = session.as_ref().map_or(books.user.account, |live| live.grant.agent);
    let to = books.terms.class(&account);
    let applied =
        session.as_mut().map_or(&mut books.user.meters.class, |live| &mut live.meters.class);
    let Some(from) = applied.replace(to).filter(|from| *from != to) else { return };
    if session.is_some() {
        books.engine.peers.classify(&account, to, &books.terms.peer_rates, books.now.meter);
    }
    books.engine.metrics.class_changes.inc();
    books.record(session, None, Action::ClassChanged { account, from, to });
}

/// Applies an admin's reset or pardon, and any step of the ladder that another worker took.
fn apply_standing(books: &mut Books) {
    let User { standing, meters, history, .. } = &mut *books.user;
    let before = (meters.resets, meters.pardons, meters.ladder);
    if standing.resets > meters.resets {
        (meters.windows, *history) = Default::default();
        meters.resets = standing.resets;
    }
    if standing.pardons > meters.pardons || standing.ladder.violated_at > meters.ladder.violated_at
    {
        (meters.ladder, meters.pardons, meters.flagged) =
            (standing.ladder, standing.pardons, Window::default());
    }
    if before != (meters.resets, meters.pardons, meters.ladder) {
        books.save(None);
    }
}

/// Takes over the chain's bucket if it has seen later reads than ours: after a move or a restore.
fn adopt_log(books: &mut Books, live: &mut Live, log: &SessionLog, limit: u32) {
    live.spent = live.spent.latest(log.spent);
    let ours = books.engine.reads.get(&live.id).map(|bucket| bucket.updated_at());
    let theirs = log.replay.bucket.map(|bucket| bucket.on_earlier_clock(books.now.skew()));
    if let Some(bucket) = theirs.filter(|bucket| Some(bucket.updated_at()) > ours) {
        books.engine.reads.set(&live.id, bucket);
        (live.meters.limit, live.meters.resets) = (limit, log.replay.resets);
    }
}

/// Empties the bucket of a session that is new to this process, if its reads may have gone missing.
fn forfeit(books: &Books, live: &mut Live, limit: u32) {
    let vigil = books.engine.vigil.as_ref().filter(|_| live.meters.limit == 0);
    if let Some(empty) = vigil.and_then(|vigil| vigil.forfeited(live.grant.created_at)) {
        books.engine.reads.set(&live.id, empty);
        live.meters.is_forfeited = true;
        (live.meters.limit, live.meters.resets) = (limit, books.user.standing.resets);
    }
}

fn apply_session(books: &mut Books, live: &mut Live, limit: u32) {
    if live.ended || books.is_banned(live) {
        uses::cut_off(books, live);
    }
    uses::recover(books, live);
    if live.ended {
        if !std::mem::replace(&mut live.meters.closed, true) {
            books.release(Some(live), true);
            books.record(Some(live), None, Action::Closed);
        }
        return;
    }
    let (reads, now, resets) = (&books.engine.reads, books.now.meter, books.user.standing.resets);
    let (old, was_reset) = (live.meters.limit, resets > live.meters.resets);
    (live.meters.limit, live.meters.resets, live.meters.closed) = (limit, resets, false);
    if old != 0 && (was_reset || old != limit) {
        if was_reset {
            reads.set(&live.id, Bucket::full(Rate::per_minute(limit), now));
        } else {
            reads.change_rate(&live.id, Rate::per_minute(old), Rate::per_minute(limit), now);
        }
        books.save(Some(live));
    }
    reclassify(books, Some(live));
}

/// Closes the records of a master that moved away, and passes on what it had used.
fn hand_over(books: &mut Books, sessions: &mut HashMap<SessionId, Live>, moved_at: u64) {
    for live in sessions.values_mut() {
        uses::cut_off(books, live);
        books.release(Some(live), true);
    }
    books.release(None, true);
    let quotas = books.terms.quotas(books.user);
    let used =
        std::array::from_fn(|at| books.user.meters.windows[at].used(quotas[at], books.now.meter));
    (books.user.meters.moved_at, books.user.meters.class) = (moved_at, None);
    books.record(None, None, Action::Released { used });
}

/// Counts what a master that moved here had used, as if it had used it all at the move.
fn take_over(books: &mut Books, handover: &Handover<Account>) {
    let quotas = books.terms.quotas(books.user);
    if let Some(used) = handover.released {
        books.user.meters.windows = Default::default();
        for ((window, quota), used) in books.user.meters.windows.iter_mut().zip(quotas).zip(used) {
            window.add(quota, used, handover.moved_at.saturating_sub(books.now.skew()));
        }
    }
    books.user.meters.moved_at = handover.moved_at;
    books.save(None);
}

impl Engine {
    /// Returns whether the master is moving here and cannot be served yet.
    pub(super) fn apply_tenant(
        &self,
        terms: &Terms,
        Tenant { user, sessions }: &mut Tenant,
        update: &Update,
    ) -> bool {
        let me = self.identity.worker;
        let (home, handover) =
            (user.home.filter(|home| home.worker == me), user.home.and_then(|home| home.handover));
        let has_logs = update.whole || update.with_logs.contains(&user.account);
        let is_new_move = handover.is_some_and(|handover| handover.moved_at > user.meters.moved_at);
        user.standing = terms.standings.get(&user.account).copied().unwrap_or_default();
        user.serving = home.is_some_and(|home| home.is_settled(update.facts.time))
            && (has_logs || !is_new_move);
        if !user.meters.folds.is_empty() {
            self.folding.lock().insert((user.account, None));
        }

        for live in sessions.values_mut() {
            if let Some(chains) = update.uses.get(&live.id) {
                live.uses.daily_cost = chains.daily_cost;
                live.uses.spent = live.uses.spent.latest(chains.spent);
            }
        }

        let mut books = Books::open(self, terms, user);
        if books.user.serving {
            apply_standing(&mut books);
            handover
                .iter()
                .filter(|_| is_new_move)
                .for_each(|handover| take_over(&mut books, handover));
            reclassify(&mut books, None);
            for live in sessions.values_mut() {
                let limit =
                    live.grant.read_rate_limit.min(update.facts.constants.max_read_rate_limit);
                forfeit(&books, live, limit);
                if let Some(log) = update.logs.get(&live.id) {
                    adopt_log(&mut books, live, log, limit);
                }
                apply_session(&mut books, live, limit);
            }
        } else if let Some(handover) =
            handover.filter(|h| is_new_move && h.from == me && h.released.is_none())
        {
            hand_over(&mut books, sessions, handover.moved_at);
        } else {
            sessions.values_mut().for_each(|live| uses::cut_off(&mut books, live));
        }
        let arriving = home.is_some() && !books.user.serving;
        books.close();
        arriving
    }
}
