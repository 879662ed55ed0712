//! What is under way when smoldot crashes goes on through its replacement.

use super::{peers::Peers, pool::Pool, spare};
use crate::Account;
use futures::{StreamExt, stream};
use serde_json::{Value, json, value::to_raw_value};
use std::time::Duration;
use subxt::lightclient::LightClientRpcError::BackgroundTaskDropped;
use subxt::rpcs::client::{RawRpcFuture, RawRpcSubscription, RawValue};
use subxt::rpcs::{Error, RpcClient, RpcClientT, UserError};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

const PATIENCE: Duration = Duration::from_secs(20);
/// Long enough for a request to use up its tries, and for a hang to be noticed at this pulse.
const A_WHILE: Duration = Duration::from_millis(1_200);
const PULSE: Duration = Duration::from_millis(1);

/// Answers by a function of the method and its parameters, and never if that gives null. A
/// subscription's one event is the answer.
struct Smoldot<F>(F);

impl<F: Fn(&str, &str) -> Result<Value, Error> + Send + Sync + 'static> RpcClientT for Smoldot<F> {
    fn request_raw<'a>(
        &'a self,
        method: &'a str,
        params: Option<Box<RawValue>>,
    ) -> RawRpcFuture<'a, Box<RawValue>> {
        let answer = self.0(method, params.as_ref().map_or("[]", |params| params.get()));
        Box::pin(async {
            match answer? {
                Value::Null => std::future::pending().await,
                answer => Ok(to_raw_value(&answer).unwrap()),
            }
        })
    }

    fn subscribe_raw<'a>(
        &'a self,
        method: &'a str,
        params: Option<Box<RawValue>>,
        _: &'a str,
    ) -> RawRpcFuture<'a, RawRpcSubscription> {
        Box::pin(async move {
            let event = self.request_raw(method, params).await?;
            let events = stream::iter([Ok(event)]).chain(stream::pending());
            Ok(RawRpcSubscription { stream: Box::pin(events), id: None })
        })
    }
}

fn crashed() -> RpcClient {
    RpcClient::new(Smoldot(|_: &str, _: &str| Err(BackgroundTaskDropped.into())))
}

fn hung() -> RpcClient {
    RpcClient::new(Smoldot(|_: &str, _: &str| Ok(Value::Null)))
}

/// One that has a name and a peer, and gives this answer to all else.
fn connected(answer: impl Fn(&str) -> Result<Value, Error> + Send + Sync + 'static) -> RpcClient {
    RpcClient::new(Smoldot(move |method: &str, params: &str| match method {
        "system_peers" => Ok(json!([{ "bestNumber": 7 }])),
        "system_name" => Ok(json!("smoldot")),
        _ => answer(params),
    }))
}

/// One that crashes once it is given work.
fn crashing() -> RpcClient {
    connected(|_| Err(BackgroundTaskDropped.into()))
}

#[tokio::test]
async fn a_request_that_meets_a_crash_is_answered_by_the_replacement() {
    for first in [crashed(), crashing()] {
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
async fn a_request_waits_until_a_new_smoldot_knows_whom_to_ask() {
    let began = Instant::now();
    let peers = Peers::new(connected(move |_| {
        let message = "No node available for storage query".into();
        let unasked = UserError { code: -32000, message, data: None };
        if began.elapsed() < A_WHILE { Err(unasked.into()) } else { Ok(json!("0x2a")) }
    }));
    assert_eq!(peers.value("0x00", Default::default()).await, Ok(Some(vec![42])));
}

#[tokio::test]
async fn a_crash_and_a_hang_are_noticed_and_a_refusal_is_taken_for_neither() {
    for dead in [crashed(), hung()] {
        assert!(timeout(PATIENCE, spare::tend(&dead, PULSE)).await.is_ok());
    }
    let refusing =
        RpcClient::new(Smoldot(|_: &str, _: &str| Err(UserError::method_not_found().into())));
    assert!(timeout(A_WHILE, spare::tend(&refusing, PULSE)).await.is_err());
    let answer = timeout(PATIENCE, Peers::new(refusing).heights()).await;
    assert_eq!(answer, Ok(Err("Method not found".into())));
}

#[tokio::test]
async fn the_replacement_gets_a_transaction_and_may_refuse_it_only_if_it_cannot_have_left() {
    let sending = connected(|_| Ok(json!({ "event": "validated" })));
    let sent = Some(r#"["0xab"]"#);
    for (first, refusal) in [(crashed(), sent), (hung(), sent), (crashing(), None), (sending, None)]
    {
        let (in_use, smoldot) = watch::channel(first);
        let pool = Pool::new(smoldot);
        let heard = pool.send(Account([1; 32]), 0, vec![0xab]).unwrap();
        sleep(A_WHILE / 4).await;

        in_use.send_replace(connected(|sent| Ok(json!({ "event": "invalid", "error": sent }))));
        assert_eq!(timeout(PATIENCE, heard).await.unwrap().ok().as_deref(), refusal);
    }
}
