//! A chain that is followed by its proofs, and transactions on it.

use crate::error::{Error, node};
use crate::rpc::light::{Light, Methods};
use crate::submit::{Attempt, Sent, cannot_pay};
use crate::{Call, Chain, Key};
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
    pub(crate) async fn attempt_by(
        &self,
        light: &Light,
        key: &Key,
        call: &Call,
    ) -> Result<Attempt, Error> {
        let (account, after) = (key.account(), self.finalized().await?.number());
        let block = self.best().await?;
        let nonce = light.pool.next_nonce(account, block.nonce(account).await?);
        let sent = Sent { account, nonce, signed: block.sign(key, call, nonce)?, after };
        let refusal = match light.pool.send(account, nonce, sent.signed.clone()) {
            Ok(refusal) => refusal,
            Err(why) => return Ok(Attempt::Lost(why)),
        };
        let why = tokio::select! {
            settled = self.settle(&sent) => return settled,
            Ok(why) = refusal => why,
        };
        if why.ends_with("Payment") {
            Err(cannot_pay(&self.notation().await?.address(account)))
        } else if why.ends_with("Stale") || why.ends_with("AncientBirthBlock") {
            Ok(Attempt::Lost(why))
        } else {
            Err(Error::Node(format!("the runtime refused the transaction: {why}")))
        }
    }
}
