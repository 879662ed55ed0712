//! The master's signatures, and the calls under `ask` rules that need them.

use super::subjects::OpenSession;
use crate::{Config, SessionApprovals, proof::entry, work::Work};
use agentkeys_limits::{Action, Approval, Approvals, Breach, Record, SessionId};
use alloc::collections::BTreeMap;
use frame_support::pallet_prelude::*;
use sp_io::crypto::{ed25519_verify, sr25519_verify};
use sp_runtime::Saturating;

/// An account as a public key. Only one of 32 bytes can be that.
pub(crate) fn public_key(account: &impl Encode) -> Option<[u8; 32]> {
    account.using_encoded(|bytes| bytes.try_into().ok())
}

fn is_signed_by(owner: &impl Encode, id: &SessionId, approval: &Approval) -> bool {
    let (message, signature) = (approval.message(id), approval.signature_bytes());
    public_key(owner).is_some_and(|key| {
        sr25519_verify(&signature.into(), message.as_bytes(), &key.into())
            || ed25519_verify(&signature.into(), message.as_bytes(), &key.into())
    })
}

/// The approvals that a batch has touched so far.
#[derive(Default)]
pub struct Touched(BTreeMap<SessionId, Approvals>);

impl Touched {
    fn of<T: Config>(&mut self, id: SessionId, work: &mut Work) -> &mut Approvals {
        self.0.entry(id).or_insert_with(|| {
            work.read(entry::<Approvals>());
            work.writes.saturating_inc();
            SessionApprovals::<T>::get(id)
        })
    }

    /// Takes any record that is judged at `time`, from a worker that has been the home since `came_at`.
    pub fn take<T: Config>(
        &mut self,
        open: &mut OpenSession<T>,
        record: &Record<T::AccountId>,
        (time, came_at): (u64, u64),
        work: &mut Work,
    ) -> Result<(), Breach> {
        match &record.action {
            Action::Approved { approval } => {
                work.subjects.saturating_inc();
                work.signatures.saturating_inc();
                work.proof.saturating_accrue(Approval::EXTRA_BYTES);
                ensure!(is_signed_by(&open.session.owner, &open.id, approval), Breach::Unapproved);
                self.of::<T>(open.id, work).take(approval, came_at)
            }
            &Action::CallBegun { rule: Some(rule), .. }
                if open.is_bound(record.policy.session, work)
                    && open.past(work).asks(rule, record.policy.session) =>
            {
                self.of::<T>(open.id, work).spend(time)
            }
            _ => Ok(()),
        }
    }

    pub fn store<T: Config>(self) {
        self.0.into_iter().for_each(|(id, all)| SessionApprovals::<T>::insert(id, all));
    }
}
