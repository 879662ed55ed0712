//! The pallet's view functions. The runtime must implement `RuntimeViewFunction`.

use crate::chain::POLICY;
use crate::error::{Error, node};
use crate::{Account, Block, BudgetLeft, WorkerStanding};
use agentkeys_limits::SessionId;
use codec::{Decode, Encode};
use scale_decode::DecodeAsType;

impl Block {
    /// Nothing if the runtime has no such function.
    pub(crate) async fn view<V: DecodeAsType>(
        &self,
        (pallet, name): (&str, &str),
        input: Vec<u8>,
    ) -> Result<Option<V>, Error> {
        let metadata = self.at.metadata_ref();
        let function =
            metadata.pallet_by_name(pallet).and_then(|it| it.view_function_by_name(name));
        let Some(function) = function else { return Ok(None) };
        // subxt 0.51's own `call` omits the arguments' length and does not unwrap the answer's `Result`.
        let query = (function.query_id(), input).encode();
        let answer = self.at.view_functions().call_raw(Some(&query)).await.map_err(node)?;
        let answer = Result::<Vec<u8>, u8>::decode(&mut &answer[..]).map_err(node)?;
        let answer = answer
            .map_err(|code| Error::Node(format!("the view function failed with code {code}")))?;
        V::decode_as_type(&mut &answer[..], function.output_ty(), metadata.types())
            .map(Some)
            .map_err(node)
    }

    /// The sponsored records that a master, or one of its sessions, has left today. The runtime
    /// must implement `RuntimeViewFunction`.
    pub async fn budget_left(
        &self,
        owner: Account,
        session: Option<SessionId>,
    ) -> Result<BudgetLeft, Error> {
        let left = self.view((POLICY, "budget_left"), (owner, session).encode()).await?;
        left.ok_or_else(|| Error::Node("the runtime has no view functions".into()))
    }

    /// How a worker stands, if the runtime has that view function and knows the worker.
    pub async fn worker_standing(&self, worker: Account) -> Result<Option<WorkerStanding>, Error> {
        if self.at.metadata_ref().runtime_api_trait_by_name("RuntimeViewFunction").is_none() {
            return Ok(None);
        }
        Ok(self.view::<Option<_>>((POLICY, "worker_standing"), worker.encode()).await?.flatten())
    }
}
