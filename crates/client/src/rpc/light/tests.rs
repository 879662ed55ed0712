//! What is under way when smoldot crashes goes on through its replacement.

use super::{peers::Peers, pool::Pool, spare};
use crate::Account;
use serde_json::{Value, json, value::to_raw_value};
use std::time::Duration;
use subxt::lightclient::LightClientRpcError::BackgroundTaskDropped;
use subxt::rpcs::client::{RawRpcFuture, RawRpcSubscription, RawValue};
use subxt::rpcs::{Error, RpcClient, RpcClientT, UserError};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

const PATIENCE: Duration = Duration::from_secs(20);
/// Long enough for a request to use up its tries, and for two pulses.
const A_WHILE: Duration = Duration::from_millis(1_200);

/// Answers by a function of the method and its parameters.
struct Smoldot<F>(F);

impl<F: Fn(&str, &str) -> Result<Value, Error> + Send + Sync + 'static> RpcClientT for Smoldot<F> {
    fn request_raw<'a>(
        &'a self,
        method: &'a str,
        params: Option<Box<RawValue>>,
    ) -> RawRpcFuture<'a, Box<RawValue>> {
        let answer = self.0(method, params.as_ref().map_or("[]", |params| params.get()));
        Box::pin(async { Ok(to_raw_value(&answer?).unwrap()) })
    }

    fn subscribe_raw<'a>(
        &'a self,
        method: &'a str,
        params: Option<Box<RawValue>>,
        _: &'a str,
    ) -> RawRpcFuture<'a, RawRpcSubscription> {
        Box::pin(async move {
            self.request_raw(method, params).await?;
            Ok(RawRpcSubscription { stream: Box::pin(futures::stream::pending()), id: None })
        })
    }
}

fn crashed() -> RpcClient {
    RpcClient::new(Smoldot(|_: &str, _: &str| Err(BackgroundTaskDropped.into())))
}

/// One that has a peer, and gives this answer to all else.
fn connected(answer: impl Fn(&str) -> Result<Value, Error> + Send + Sync + 'static) -> RpcClient {
    RpcClient::new(Smoldot(move |method: &str, params: &str| match method {
        "system_peers" => Ok(json!([{ "bestNumber": 7 }])),
        _ => answer(params),
    }))
}

#[tokio::test]
async fn a_request_that_meets_a_crash_is_answered_by_the_replacement() {
    for first in [crashed(), connected(|_| Err(BackgroundTaskDropped.into()))] {
        let peers = Peers::new(first);
        let replace = async {
            sleep(A_WHILE).await;
            peers.smoldot.send_replace(connected(|_| Ok(json!("0x2a"))));
        };
        let (fetched, local, ()) = tokio::join!(
            peers.value("0x00", Default::default()),
            peers.local::<String>("system_chain", &[]),
            replace
        );
        assert_eq!((fetched, local), (Ok(Some(vec![42])), Ok("0x2a".into())));
    }
}

#[tokio::test]
async fn a_crash_is_noticed_and_a_refusal_is_not_taken_for_one() {
    assert!(timeout(PATIENCE, spare::tend(&crashed())).await.is_ok());

    let refusing =
        RpcClient::new(Smoldot(|_: &str, _: &str| Err(UserError::method_not_found().into())));
    assert!(timeout(A_WHILE, spare::tend(&refusing)).await.is_err());
    let answer = timeout(PATIENCE, Peers::new(refusing).heights()).await;
    assert_eq!(answer, Ok(Err("Method not found".into())));
}

#[tokio::test]
async fn a_transaction_sent_after_a_crash_goes_out_through_the_replacement() {
    let (in_use, smoldot) = watch::channel(crashed());
    let (pool, (peers, mut heard)) = (Pool::new(smoldot), mpsc::unbounded_channel());
    pool.send(Account([1; 32]), 0, vec![0xab]).unwrap();
    sleep(A_WHILE).await;

    in_use.send_replace(connected(move |params| {
        peers.send(params.to_owned()).unwrap();
        Ok(Value::Null)
    }));
    assert_eq!(timeout(PATIENCE, heard.recv()).await.unwrap().unwrap(), r#"["0xab"]"#);
}
