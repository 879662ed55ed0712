//! A chain that is followed by its proofs, and transactions on it.

use crate::calls::{
    FINALITY_BLOCKS, FINALITY_TIMEOUT, NONCE_RETRIES, cannot_pay, failure, unsettled,
};
use crate::error::{Error, node};
use crate::rpc::light::{Light, Methods};
use crate::{Account, Block, Call, Chain, Key, Receipt};
use std::{path::Path, sync::Arc};
use subxt::error::DispatchError;
use subxt::{events::Phase, rpcs::RpcClient, utils::H256};

/// A transaction that is being broadcast.
struct Sent {
    account: Account,
    nonce: u64,
    signed: Vec<u8>,
    /// The last block that was final before it was signed.
    after: u64,
}

impl Chain {
    /// Follows the chain of a raw specification as a light client. It needs no RPC address and
    /// believes no peer: a block is final if the chain's GRANDPA authorities signed it, and all that
    /// is read is proved against a block's hash. [`Chain::best`] is only as good as one validator.
    ///
    /// It returns once it has caught up. A finalized block that is over five minutes old by this
    /// machine's clock is an error, then and later. The client reconnects to its peers by itself,
    /// and stops, along with what it is still broadcasting, when the last clone is dropped.
    pub async fn light(spec: &Path) -> Result<Self, Error> {
        Self::over_light(Light::start(spec, true).await?).await
    }

    /// The same for a caller that cannot believe the clock, and must judge by itself whether the
    /// finalized block is recent.
    pub async fn light_without_clock(spec: &Path) -> Result<Self, Error> {
        Self::over_light(Light::start(spec, false).await?).await
    }

    async fn over_light(light: Light) -> Result<Self, Error> {
        let light = Arc::new(light);
        let mut chain = Self::over(RpcClient::new(Methods(light.clone()))).await.map_err(node)?;
        chain.light = Some(light);
        // The first block to be opened costs a download and a run of the runtime. Paid here, that
        // is paid once, and not under the deadline of whichever requests come first.
        chain.notation().await?;
        Ok(chain)
    }

    /// No peer says what became of a transaction, so this looks for it in the finalized blocks.
    pub(crate) async fn submit_by(
        &self,
        light: &Light,
        key: &Key,
        call: &Call,
    ) -> Result<Receipt, Error> {
        let account = key.account();
        for _ in 0..=NONCE_RETRIES {
            let after = self.finalized().await?.number();
            let block = self.best().await?;
            let nonce = light.pool.next_nonce(account, block.nonce(account).await?);
            let sent = Sent { account, nonce, signed: block.sign(key, call, nonce)?, after };
            let Ok(refusal) = light.pool.send(account, nonce, sent.signed.clone()) else {
                continue;
            };
            let found = tokio::select! {
                found = self.within(FINALITY_BLOCKS, FINALITY_TIMEOUT, self.find(&sent)) => found,
                Ok(why) = refusal => {
                    if why.ends_with("Payment") {
                        return Err(cannot_pay(&self.notation().await?.address(account)));
                    } else if why.ends_with("Stale") || why.ends_with("AncientBirthBlock") {
                        continue;
                    }
                    return Err(Error::Node(format!("the runtime refused the transaction: {why}")));
                }
            };
            let found = found.unwrap_or(Err(Error::Timeout("finality")));
            if let Some((block, index)) = found.map_err(unsettled)? {
                return block.outcome(index).await;
            }
        }
        Err(Error::Node("other transactions of this key kept taking its nonce".into()))
    }

    /// The finalized block that holds the transaction, and its place there. Nothing means that
    /// another one used up its nonce for good.
    async fn find(&self, sent: &Sent) -> Result<Option<(Block, u32)>, Error> {
        let (mut finalized, mut seen) = (self.follow().await?, sent.after);
        loop {
            let latest = finalized.next().await?;
            for number in seen + 1..=latest {
                let block = self.block(number).await?;
                if block.nonce(sent.account).await? > sent.nonce {
                    let body = self.methods.chain_get_block(Some(H256(block.hash()))).await;
                    let body = body.map_err(node)?.ok_or(Error::Pruned)?.block.extrinsics;
                    let index = body.iter().position(|extrinsic| extrinsic.0 == sent.signed);
                    return Ok(index.map(|index| (block, index as u32)));
                }
            }
            seen = seen.max(latest);
        }
    }
}

impl Block {
    /// How the extrinsic at `index` ended.
    async fn outcome(&self, index: u32) -> Result<Receipt, Error> {
        let (raised, metadata) = self.raised().await.map_err(unsettled)?;
        let mut events = Vec::new();
        for event in raised.iter() {
            let event = event.map_err(unsettled)?;
            if event.phase() != Phase::ApplyExtrinsic(index) {
                continue;
            }
            match (event.pallet_name(), event.event_name()) {
                ("System", "ExtrinsicSuccess") => {
                    return Ok(Receipt { block: self.number(), events });
                }
                ("System", "ExtrinsicFailed") => {
                    let error = DispatchError::decode_from(event.field_bytes(), metadata);
                    return Err(failure(error.map_err(unsettled)?.into()));
                }
                _ => events.extend(crate::events::decode(&event).map_err(unsettled)?),
            }
        }
        Err(Error::Unsettled(format!("block {} does not say how it ended", self.number())))
    }
}
