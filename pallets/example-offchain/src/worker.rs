//! One run of the worker: decide, remember, answer, submit.

use crate::Config;
use agentkeys_limits::{Action, Bucket, MINUTE_MS, Miss, Rate, Record, SessionId, Subject};
use alloc::{collections::BTreeMap, format, vec::Vec};
use codec::{Decode, Encode};
use frame_support::{BoundedVec, traits::Get, traits::UnixTime};
use frame_system::offchain::{SendSignedTransaction, Signer};
use pallet_session_policy::{self as policy, InspectSession};
use sp_runtime::SaturatedConversion;
use sp_runtime::offchain::storage::StorageValueRef;
use sp_runtime::offchain::storage_lock::{StorageLock, Time};

/// Requests decided after one block. The rest wait for the next.
const REQUESTS_PER_RUN: usize = 256;
/// Records are kept this long, in case the block that took them is not the one that becomes final.
const KEEP_MS: u64 = 10 * MINUTE_MS;

/// What the worker decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Answer {
    /// The read is allowed, and its record will reach the chain.
    Allowed,
    /// The session is over its limit. Retry after this many seconds.
    RateLimited(u64),
    /// The session has ended, is banned or is another worker's, or the service is not in scope.
    Refused,
}

/// Saved as one value, so that a crash leaves a run either whole or undone.
#[derive(Encode, Decode)]
struct State<A> {
    next_request: u64,
    /// Each recently used session's limit, bucket and the times of its attempts.
    meters: BTreeMap<SessionId, (u32, Bucket, Vec<u64>)>,
    /// The number of the first record in the outbox.
    first_seq: u64,
    outbox: Vec<Record<A>>,
}

pub(crate) fn run<T: Config>() {
    let signer = Signer::<T, T::WorkerKey>::any_account();
    let Some(me) = signer.accounts_from_keys().next().map(|account| account.id) else { return };
    // Runs for different blocks overlap. The loser leaves the work to a later block.
    let mut lock = StorageLock::<Time>::new(b"agentkeys/lock");
    let Ok(_guard) = lock.try_lock() else { return };

    let log = policy::WorkerLogs::<T>::get(&me);
    let saved = StorageValueRef::persistent(b"agentkeys/state/v1");
    // State that does not decode stops the worker: starting afresh would refill every bucket.
    let Ok(state) = saved.get::<State<T::AccountId>>() else { return };
    let mut state = state.unwrap_or_else(|| State {
        next_request: 0,
        meters: BTreeMap::new(),
        first_seq: log.head.len,
        outbox: Vec::new(),
    });

    let now = T::Time::now().as_millis().saturated_into();
    let sealed = state.outbox.len();
    let mut answers = Vec::new();
    for number in (state.next_request..).take(REQUESTS_PER_RUN) {
        let key = format!("agentkeys/request/{number}");
        let answer = match StorageValueRef::persistent(key.as_bytes()).get() {
            Ok(None) => break,
            Ok(Some(request)) => decide::<T>(&mut state, &me, request, sealed, now),
            Err(_) => Answer::Refused,
        };
        answers.push((number, answer));
        state.next_request = number.saturating_add(1);
    }
    let taken = log.head.len.saturating_sub(state.first_seq).saturated_into();
    let old = |record: &&Record<_>| record.timestamp.saturating_add(KEEP_MS) < now;
    let done = state.outbox.iter().take(taken).take_while(old).count();
    state.outbox.drain(..done);
    state.first_seq = state.first_seq.saturating_add(done.saturated_into());
    state.meters.retain(|_, (_, bucket, _)| now < bucket.updated_at().saturating_add(KEEP_MS));

    // The records are durable before anybody hears an answer.
    saved.set(&state);
    for (number, answer) in answers {
        StorageValueRef::persistent(format!("agentkeys/answer/{number}").as_bytes()).set(&answer);
        StorageValueRef::persistent(format!("agentkeys/request/{number}").as_bytes()).clear();
    }

    // Always resume from the number that this block expects. While a batch waits in the pool, the
    // next has the same nonce and is turned away; if it was dropped, the next replaces it.
    let pending = state.outbox.iter().skip(taken.saturating_sub(done));
    let most = T::MaxBatchSubjects::get().saturated_into();
    let records = BoundedVec::truncate_from(pending.take(most).cloned().collect());
    if !records.is_empty() && log.head.len >= state.first_seq {
        signer.send_signed_transaction(|_| policy::Call::submit_audit {
            epoch: log.epoch,
            first_seq: log.head.len,
            records: records.clone(),
        });
    }
}

/// Decides one request and records it. Records before `sealed` may be on their way already.
fn decide<T: Config>(
    state: &mut State<T::AccountId>,
    me: &T::AccountId,
    (session_id, service): (SessionId, Vec<u8>),
    sealed: usize,
    now: u64,
) -> Answer {
    let session = policy::Pallet::<T>::policy(&session_id);
    let Some(session) = session.filter(|s| s.worker.as_ref() == Some(me) && !s.banned) else {
        return Answer::Refused;
    };
    let rate = Rate::per_minute(session.read_rate_limit);
    let fresh = (session.read_rate_limit, Bucket::full(rate, now), Vec::new());
    let (limit, bucket, attempts) = state.meters.entry(session_id).or_insert(fresh);
    bucket.change_rate(Rate::per_minute(*limit), rate, now);
    *limit = session.read_rate_limit;
    attempts.retain(|at| now < at.saturating_add(MINUTE_MS));
    attempts.push(now);

    let service = session.services.iter().position(|name| *name == service);
    let (answer, action) = match (bucket.take(rate, now), service) {
        (Err(wait), _) => {
            let attempted_rate = attempts.len().saturated_into();
            (Answer::RateLimited(wait.secs()), Action::RateLimitExceeded { attempted_rate })
        }
        (Ok(_), Some(_)) => (Answer::Allowed, Action::Read { bypassed: false }),
        (Ok(_), None) => {
            (Answer::Refused, Action::ReadMissed { miss: Miss::OutOfScope, bypassed: false })
        }
    };
    let record = Record {
        subject: Subject::Session(session_id),
        service: service.map(SaturatedConversion::saturated_into),
        timestamp: bucket.updated_at(),
        count: 1,
        policy: session.version,
        action,
    };
    // A run's refusals fold into one record, so a flood cannot drain the paymaster.
    let is_refusal = |record: &Record<_>| matches!(record.action, Action::RateLimitExceeded { .. });
    let twin = state.outbox.iter_mut().skip(sealed).find(|earlier| {
        is_refusal(earlier)
            && (&earlier.subject, earlier.service) == (&record.subject, record.service)
    });
    match twin.filter(|_| is_refusal(&record)) {
        Some(twin) => *twin = Record { count: twin.count.saturating_add(1), ..record },
        None => state.outbox.push(record),
    }
    answer
}
