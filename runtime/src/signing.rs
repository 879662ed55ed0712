//! What a transaction carries, and how an off-chain worker signs one.

use crate::{AccountId, Extrinsic, Nonce, Runtime, RuntimeCall, System};
use codec::Encode;
use frame_system::offchain::{
    AppCrypto, CreateSignedTransaction, CreateTransactionBase, SigningTypes,
};
use sp_runtime::{MultiSignature, MultiSigner, generic};

/// Only extensions that stock clients know.
pub type Extensions = (
    frame_system::AuthorizeCall<Runtime>,
    frame_system::CheckNonZeroSender<Runtime>,
    frame_system::CheckSpecVersion<Runtime>,
    frame_system::CheckTxVersion<Runtime>,
    frame_system::CheckGenesis<Runtime>,
    frame_system::CheckEra<Runtime>,
    frame_system::CheckNonce<Runtime>,
    frame_system::CheckWeight<Runtime>,
    pallet_transaction_payment::ChargeTransactionPayment<Runtime>,
    frame_system::WeightReclaim<Runtime>,
);

/// The extensions of a transaction that lives for 64 blocks from the current one's parent.
pub(crate) fn extensions(nonce: Nonce) -> Extensions {
    let parent = System::block_number().saturating_sub(1);
    (
        frame_system::AuthorizeCall::new(),
        frame_system::CheckNonZeroSender::new(),
        frame_system::CheckSpecVersion::new(),
        frame_system::CheckTxVersion::new(),
        frame_system::CheckGenesis::new(),
        frame_system::CheckEra::from(generic::Era::mortal(64, parent.into())),
        frame_system::CheckNonce::from(nonce),
        frame_system::CheckWeight::new(),
        pallet_transaction_payment::ChargeTransactionPayment::from(0),
        frame_system::WeightReclaim::new(),
    )
}

impl SigningTypes for Runtime {
    type Public = MultiSigner;
    type Signature = MultiSignature;
}

impl<Call> CreateTransactionBase<Call> for Runtime
where
    RuntimeCall: From<Call>,
{
    type Extrinsic = Extrinsic;
    type RuntimeCall = RuntimeCall;
}

impl<Call> CreateSignedTransaction<Call> for Runtime
where
    RuntimeCall: From<Call>,
{
    fn create_signed_transaction<Key: AppCrypto<MultiSigner, MultiSignature>>(
        call: RuntimeCall,
        public: MultiSigner,
        account: AccountId,
        nonce: Nonce,
    ) -> Option<Extrinsic> {
        let payload = generic::SignedPayload::new(call, extensions(nonce)).ok()?;
        let signature = payload.using_encoded(|bytes| Key::sign(bytes, public))?;
        let (call, extensions, _) = payload.deconstruct();
        Some(Extrinsic::new_signed(call, account.into(), signature, extensions))
    }
}
