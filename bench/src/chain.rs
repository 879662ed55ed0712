//! Records finalized a second: the relay's batches, beside one extrinsic for each.

use crate::report::compare;
use agentkeys_client::{Account, Call, Chain, parse_hex32};
use agentkeys_limits::{Action, PolicyVersion, Record, Subject};
use agentkeys_tests::{Net, account, eventually, key};

const LONE_RECORDS: u64 = 3_000;

/// A worker's rate over each third of the blocks since `first` in which it had a backlog.
async fn thirds(chain: &Chain, worker: Account, first: u64) -> Vec<f64> {
    let mut points = Vec::new();
    for number in first..=chain.finalized().await.expect("a block").number() {
        let block = chain.block(number).await.expect("a block");
        points.push((
            block.time().await.expect("a time"),
            block.worker_log(worker).await.expect("a log").head.len,
        ));
    }
    // The first and the last blocks with records are only partly in the run.
    let (least, most) = (points[0].1 + 100, points[points.len() - 1].1);
    points.retain(|(_, taken)| (least..most).contains(taken));
    assert!(points.len() > 3, "the backlog lasted too few blocks to measure");
    let at = |third: usize| points[third * (points.len() - 1) / 3];
    (0..3)
        .map(|third| {
            (at(third + 1).1 - at(third).1) as f64 * 1e3 / (at(third + 1).0 - at(third).0) as f64
        })
        .collect()
}

/// `backlog_from` is a block after which `//One` worked off a backlog.
pub async fn run(net: &Net, chain: &Chain, backlog_from: u64) {
    let batched = thirds(chain, account("//One"), backlog_from).await;

    net.cli.run("registry add //Two --url http://127.0.0.1:1 --by-choice --key //Alice").ok();
    net.cli.run("home set //Two --key //Bob").ok();
    let session = net
        .cli
        .json("session create --key //Bob --agent //Agent --service mail --read-rate-limit 10000");
    let subject = Subject::Session(
        parse_hex32(session["session_id"].as_str().expect("an id")).expect("an id"),
    );
    let (signer, start) = (key("//Two"), chain.best().await.expect("a block"));
    let (timestamp, action) =
        (start.time().await.expect("a time"), Action::Read { bypassed: false });
    let record = Record {
        subject,
        service: Some(0),
        timestamp,
        count: 1,
        policy: PolicyVersion::default(),
        action,
    };
    let mut best = start.clone();
    for seq in 0..LONE_RECORDS {
        if seq % 200 == 0 {
            best = chain.best().await.expect("a block");
        }
        best.send(
            &signer,
            &Call::SubmitAudit { epoch: 0, first_seq: seq, records: vec![record] },
            seq,
        )
        .await
        .expect("a place in the pool");
    }
    eventually("the lone records", async || {
        (chain.finalized().await.ok()?.worker_log(signer.account()).await.ok()?.head.len
            == LONE_RECORDS)
            .then_some(())
    })
    .await;
    let lone = thirds(chain, signer.account(), start.number()).await;
    compare(
        "records finalized",
        "a second",
        ("batched", "one extrinsic each"),
        &batched.into_iter().zip(lone).collect::<Vec<_>>(),
    );
}
