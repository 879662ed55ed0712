//! Transactions.

use crate::chain::{POLICY, TRUST};
use crate::error::{Error, describe, node};
use crate::{Account, Block, Chain, Event, Key, Sponsorship};
use agentkeys_limits::{Override, Record, Rules, SessionId};
use scale_encode::{EncodeAsFields, FieldIter, TypeResolver};
use std::time::Duration;
use subxt::config::SubstrateExtrinsicParamsBuilder;
use subxt::error::{
    DispatchError, TransactionEventsError, TransactionProgressError, TransactionStatusError,
};
use subxt::utils::{AccountId32, H256};

/// A transaction that no block has taken after this many can never be taken.
const MORTALITY: u64 = 64;
/// The wait for finality: this long, or this many blocks if that is longer.
pub(crate) const FINALITY_TIMEOUT: Duration = Duration::from_secs(180);
pub(crate) const FINALITY_BLOCKS: u32 = 30;
/// How often a transaction is signed again after a race with another process or with the pool.
pub(crate) const NONCE_RETRIES: u32 = 20;

/// Declares the enum together with each call's name and the order of its arguments.
macro_rules! calls {
    ($($variant:ident = $pallet:ident.$name:ident($($field:ident: $kind:ty),*);)*) => {
        /// A call to either pallet. The pallets document them.
        #[derive(Clone, Debug)]
        #[allow(missing_docs)]
        #[non_exhaustive]
        pub enum Call {
            $($variant { $($field: $kind),* }),*
        }

        impl Call {
            fn name(&self) -> (&'static str, &'static str) {
                match self {
                    $(Self::$variant { .. } => ($pallet, stringify!($name))),*
                }
            }
        }

        impl EncodeAsFields for Call {
            fn encode_as_fields_to<R: TypeResolver>(
                &self,
                fields: &mut dyn FieldIter<'_, R::TypeId>,
                types: &R,
                out: &mut Vec<u8>,
            ) -> Result<(), scale_encode::Error> {
                match self {
                    $(Self::$variant { $($field),* } => ($($field,)*).encode_as_fields_to(fields, types, out)),*
                }
            }
        }
    };
}

calls! {
    CreateSession = POLICY.create_session(
        agent: Account, services: Vec<Vec<u8>>, read_rate_limit: Option<u32>, ttl_secs: Option<u64>
    );
    SetReadRateLimit = POLICY.set_read_rate_limit(session_id: SessionId, read_rate_limit: Option<u32>);
    RevokeSession = POLICY.revoke_session(session_id: SessionId);
    SetHomeWorker = POLICY.set_home_worker(worker: Account);
    PrepayRecords = POLICY.prepay_records(records: u32);
    FundPaymaster = POLICY.fund_paymaster(amount: u128);
    Leave = POLICY.leave();
    CreateUseOnlySession = POLICY.create_use_only_session(
        agent: Account, services: Vec<Vec<u8>>, read_rate_limit: Option<u32>, ttl_secs: Option<u64>,
        daily_cost: Option<u32>
    );
    SubmitAudit = POLICY.submit_audit(epoch: u32, first_seq: u64, records: Vec<Record<Account>>);
    OpenEpoch = POLICY.open_epoch(epoch: u32);
    DeclareBroker = POLICY.declare_broker();
    RegisterWorker = POLICY.register_worker(worker: Account, operator: Account, url: Vec<u8>, open: bool);
    RotateWorkerKey = POLICY.rotate_worker_key(worker: Account, key: Account);
    RemoveWorker = POLICY.remove_worker(worker: Account);
    WithdrawFromPaymaster = POLICY.withdraw_from_paymaster(to: Account, amount: u128);
    SetSponsorship = POLICY.set_sponsorship(sponsorship: Sponsorship, reason: Vec<u8>);
    SetRules = POLICY.set_rules(rules: Rules, reason: Vec<u8>);
    OverrideUser = POLICY.override_user(user: Account, change: Override, reason: Vec<u8>);
    SetTrust = TRUST.set_trust(to: Account, score: u32);
    RemoveTrust = TRUST.remove_trust(to: Account);
    Transfer = BALANCES.transfer_keep_alive(dest: Recipient, value: u128);
}

const BALANCES: &str = "Balances";

/// The receiver of a transfer.
#[derive(Clone, Copy, Debug, scale_encode::EncodeAsType)]
#[non_exhaustive]
pub enum Recipient {
    /// By account.
    Id(Account),
}

impl subxt::tx::Payload for Call {
    type CallData = Self;

    fn pallet_name(&self) -> &str {
        self.name().0
    }

    fn call_name(&self) -> &str {
        self.name().1
    }

    fn call_data(&self) -> &Self {
        self
    }
}

/// A call that succeeded in a finalized block.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Receipt {
    /// The block's number.
    pub block: u64,
    /// What the call did.
    pub events: Vec<Event>,
}

fn rejected(name: &str, explanation: impl Into<String>) -> Error {
    Error::Rejected { name: name.into(), explanation: explanation.into() }
}

pub(crate) fn cannot_pay(who: &str) -> Error {
    rejected("CannotPayFee", format!("{who} cannot pay the fee. Send it funds."))
}

pub(crate) fn unsettled(error: impl std::error::Error) -> Error {
    Error::Unsettled(describe(&error))
}

pub(crate) fn failure(error: TransactionEventsError) -> Error {
    match &error {
        TransactionEventsError::ExtrinsicFailed(DispatchError::Module(module)) => {
            match module.details() {
                Ok(details) => rejected(&details.variant.name, details.variant.docs.join(" ")),
                Err(_) => node(error),
            }
        }
        TransactionEventsError::ExtrinsicFailed(DispatchError::BadOrigin) => {
            rejected("BadOrigin", "This key may not do that.")
        }
        TransactionEventsError::ExtrinsicFailed(other) => rejected("Failed", other.to_string()),
        _ => unsettled(error),
    }
}

impl Block {
    /// `call` as this block's runtime encodes it, for a referendum, a multisig or `sudo`.
    pub fn call_data(&self, call: &Call) -> Result<Vec<u8>, Error> {
        let (pallet, name) = call.name();
        self.at.tx().call_data(call).map_err(|error| {
            Error::Unsupported(format!(
                "{pallet}.{name} is missing or differs: {}",
                describe(&error)
            ))
        })
    }

    /// [`Error::Unsupported`] if this runtime's transactions need what this client cannot give,
    /// such as the data of an extension of its own.
    #[doc(hidden)]
    pub fn check_signing(&self, key: &Key) -> Result<(), Error> {
        self.sign(key, &Call::OpenEpoch { epoch: 0 }, 0).map(drop)
    }

    /// Signs `call` for this block's runtime, to live for a while from this block on.
    pub(crate) fn sign(&self, key: &Key, call: &Call, nonce: u64) -> Result<Vec<u8>, Error> {
        // The pool hears of a block a moment after the RPC does, and refuses what is born in one
        // that it does not know. So the life starts a block earlier.
        let (number, hash) =
            self.number().checked_sub(1).map_or((0, self.hash()), |number| (number, self.parent));
        let params = SubstrateExtrinsicParamsBuilder::new()
            .nonce(nonce)
            .mortal_from_unchecked(MORTALITY, number, H256(hash))
            .build();
        let signed =
            self.at.tx().create_v4_signable_offline(call, params).and_then(|mut it| it.sign(key));
        signed.map(|signed| signed.into_encoded()).map_err(|error| {
            let (pallet, name) = call.name();
            Error::Unsupported(format!("they cannot sign {pallet}.{name}: {}", describe(&error)))
        })
    }

    /// Hands a transaction to the node's pool, and does not wait for a block to take it. A light
    /// client broadcasts it for as long as the client lives, and reports an invalid one only when
    /// its nonce is sent again.
    pub async fn send(&self, key: &Key, call: &Call, nonce: u64) -> Result<(), Error> {
        let signed = self.sign(key, call, nonce)?;
        #[cfg(feature = "light-client")]
        if let Some(light) = &self.chain.light {
            return light.pool.send(key.account(), nonce, signed).map(drop).map_err(Error::Node);
        }
        self.chain.methods.author_submit_extrinsic(&signed).await.map(drop).map_err(node)
    }
}

impl Chain {
    /// Signs and submits a call, and waits until it is final. After [`Error::Unsettled`], sending
    /// it again may do it twice.
    pub async fn submit(&self, key: &Key, call: &Call) -> Result<Receipt, Error> {
        #[cfg(feature = "light-client")]
        if let Some(light) = &self.light {
            return self.submit_by(light, key, call).await;
        }
        let mut retries = 0..NONCE_RETRIES;
        let progress = loop {
            let block = self.best().await?;
            let nonce = self.methods.system_account_next_index(&AccountId32(key.account().0)).await;
            let signed = block.sign(key, call, nonce.map_err(node)?)?;
            let error = match block.at.tx().from_bytes(signed).submit_and_watch().await {
                Ok(progress) => break progress,
                Err(error) => error,
            };
            // The pool's reason is in the RPC error's data, which only the debug form shows.
            let said = |phrase: &str| format!("{error:?}").contains(phrase);
            if !said("UserError") {
                return Err(unsettled(error));
            }
            if said("Inability to pay") {
                return Err(cannot_pay(&self.notation().await?.address(key.account())));
            }
            let lost_race =
                ["Priority is too low", "outdated", "Already Imported", "ancient birth block"]
                    .into_iter()
                    .any(said);
            if !lost_race || retries.next().is_none() {
                return Err(Error::Node(format!("it refused the transaction: {error:?}")));
            }
            tokio::time::sleep(Duration::from_millis(150)).await;
        };
        let finalized =
            self.within(FINALITY_BLOCKS, FINALITY_TIMEOUT, progress.wait_for_finalized()).await;
        // "Dropped" settles nothing: a node also says it of what is in a block, once finality is
        // 128 blocks behind.
        let finalized = finalized.ok_or_else(|| unsettled(Error::Timeout("finality")))?;
        let finalized = finalized.map_err(|error| match error {
            TransactionProgressError::TransactionStatusError(TransactionStatusError::Dropped(
                why,
            )) => Error::Unsettled(format!("the node stopped following the transaction ({why})")),
            error => unsettled(error),
        })?;
        let raised = finalized.wait_for_success().await.map_err(failure)?;
        let events = raised.iter().map(|event| crate::events::decode(&event.map_err(node)?));
        let events = events.filter_map(Result::transpose).collect::<Result<_, _>>();
        let block = self.block_by_hash(finalized.block_hash().0).await.map_err(unsettled)?;
        Ok(Receipt { block: block.number(), events: events.map_err(unsettled)? })
    }
}
