//! The WebSocket to a node. What is too large for one of the node's answers is fetched in another
//! way here, so that no caller has to know.

mod dial;
#[cfg(feature = "light-client")]
pub(crate) mod light;
mod streamed;

use crate::error::TOO_BIG;
use serde_json::{Value, json, value::to_raw_value};
use subxt::ext::jsonrpsee::core::client::Error as SocketError;
use subxt::rpcs::client::{RawRpcFuture, RawRpcSubscription, RawValue, RpcParams};
use subxt::rpcs::{Error, RpcClient, RpcClientT};
use tokio::sync::Mutex;

struct Socket {
    plain: RpcClient,
    /// A node allows a connection only a few `chainHead` subscriptions, so requests take turns.
    following: Mutex<()>,
}

pub(crate) async fn connect(url: &str) -> Result<RpcClient, SocketError> {
    let socket = dial::open(url).await?;
    Ok(RpcClient::new(Socket { plain: RpcClient::new(socket), following: Mutex::new(()) }))
}

fn is_too_big<T>(answer: &Result<T, Error>) -> bool {
    matches!(answer, Err(Error::User(error)) if error.message.contains(TOO_BIG))
}

pub(crate) fn params(values: &[Value]) -> Result<RpcParams, Error> {
    let mut list = RpcParams::new();
    values.iter().try_for_each(|value| list.push(value))?;
    Ok(list)
}

impl Socket {
    async fn ask(&self, method: &str, values: &[Value]) -> Result<Value, Error> {
        self.plain.request(method, params(values)?).await
    }

    /// The pairs of these keys and their values, asked for in ever smaller parts.
    async fn pairs(&self, keys: &[Value], block: &Value) -> Result<Option<Vec<Value>>, Error> {
        let (mut pairs, mut left, mut size) = (Vec::new(), keys, keys.len().div_ceil(2));
        while let Some(part) = left.chunks(size.max(1)).next() {
            let answer = self.ask("state_queryStorageAt", &[json!(part), block.clone()]).await;
            match part {
                [key] if is_too_big(&answer) => match self.value(key, block).await {
                    Some(value) => pairs.push(json!([key, value])),
                    None => return Ok(None),
                },
                _ if is_too_big(&answer) => {
                    size = part.len().div_ceil(2);
                    continue;
                }
                _ => {
                    let sets = answer?;
                    let sets = sets.as_array().into_iter().flatten();
                    pairs.extend(
                        sets.filter_map(|set| set["changes"].as_array()).flatten().cloned(),
                    );
                }
            }
            left = &left[part.len()..];
        }
        Ok(Some(pairs))
    }

    /// A shorter page of keys. Callers go on from its last one until a page is empty.
    async fn keys(&self, mut request: Vec<Value>) -> Result<Option<Value>, Error> {
        while let Some(count @ 2..) = request.get(1).and_then(Value::as_u64) {
            request[1] = (count / 2).into();
            let answer = self.ask("state_getKeysPaged", &request).await;
            if !is_too_big(&answer) {
                return answer.map(Some);
            }
        }
        Ok(None)
    }

    /// The answer to a request that the node found too large, if there is another way to it.
    async fn in_parts(&self, method: &str, request: Vec<Value>) -> Result<Option<Value>, Error> {
        Ok(match (method, &request[..]) {
            ("state_getKeysPaged", _) => self.keys(request).await?,
            ("state_queryStorageAt", [Value::Array(keys), block @ Value::String(_)]) => {
                let pairs = self.pairs(keys, block).await?;
                pairs.map(|pairs| json!([{ "block": block, "changes": pairs }]))
            }
            ("state_getStorage", [key, block @ Value::String(_)]) => self.value(key, block).await,
            ("chain_getBlock", [block @ Value::String(_)]) => {
                let header = self.ask("chain_getHeader", &request).await?;
                let whole = |body| json!({ "block": { "header": header, "extrinsics": body } });
                self.body(block).await.map(whole)
            }
            _ => None,
        })
    }
}

impl RpcClientT for Socket {
    fn request_raw<'a>(
        &'a self,
        method: &'a str,
        params: Option<Box<RawValue>>,
    ) -> RawRpcFuture<'a, Box<RawValue>> {
        Box::pin(async move {
            let answer = self.plain.request_raw(method, params.clone()).await;
            if is_too_big(&answer)
                && let Some(Ok(request)) = params.map(|it| serde_json::from_str(it.get()))
                && let Some(whole) = self.in_parts(method, request).await?
            {
                return to_raw_value(&whole).map_err(Error::Serialization);
            }
            answer
        })
    }

    fn subscribe_raw<'a>(
        &'a self,
        method: &'a str,
        params: Option<Box<RawValue>>,
        unsubscribe: &'a str,
    ) -> RawRpcFuture<'a, RawRpcSubscription> {
        self.plain.subscribe_raw(method, params, unsubscribe)
    }
}
