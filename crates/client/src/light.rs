//! A chain that is followed by its proofs, and transactions on it.

use crate::error::{Error, node};
use crate::rpc::light::{Light, Methods};
use crate::submit::{NONCE_RETRIES, Sent, cannot_pay, outraced};
use crate::{Call, Chain, Key, Receipt};
use std::{path::Path, sync::Arc};
use subxt::rpcs::RpcClient;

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
            let settled = tokio::select! {
                settled = self.settle(&sent) => settled?,
                Ok(why) = refusal => {
                    if why.ends_with("Payment") {
                        return Err(cannot_pay(&self.notation().await?.address(account)));
                    } else if why.ends_with("Stale") || why.ends_with("AncientBirthBlock") {
                        continue;
                    }
                    return Err(Error::Node(format!("the runtime refused the transaction: {why}")));
                }
            };
            if let Some(receipt) = settled {
                return Ok(receipt);
            }
        }
        Err(outraced())
    }
}
