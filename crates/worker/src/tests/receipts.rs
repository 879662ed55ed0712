use super::mock::{Scene, whole};
use super::{Answer, GENESIS, Rig, WORKER, key};
use agentkeys_client::receipt::Receipt;
use agentkeys_limits::Action;
use futures::FutureExt;
use std::{collections::HashSet, pin::pin};

const ASKING: &str = "/v1/credentials/mail?receipt=true";

fn receipt(answer: &Answer) -> Receipt {
    serde_json::from_value(answer.body["receipt"].clone()).unwrap()
}

#[tokio::test]
async fn a_receipt_names_the_record_on_disk_and_holds_no_secret() {
    let mut rig = Rig::new();
    let agent = rig.grant(10).await;
    assert!(rig.read(&agent).await.body.get("receipt").is_none());
    let answer = rig.get(&agent.token, ASKING).await;
    let said = receipt(&answer).check(&GENESIS, WORKER, key("//Worker").account()).unwrap();
    assert_eq!((said.audit_id.seq, said.block), (1, rig.chain.facts.block));
    assert_eq!(answer.body["receipt"]["audit_id"], answer.body["audit_id"]);
    assert_eq!(said.record, rig.records().await[1]);
    assert_eq!(said.record.action, Action::Read { bypassed: false });
    let text = answer.body["receipt"].to_string();
    assert!(!text.contains("hunter2") && !text.contains(&hex::encode("hunter2")));
}

#[tokio::test]
async fn reads_of_one_commit_share_a_signature() {
    let mut rig = Rig::new();
    let agent = rig.grant(500).await;
    let answers = futures::future::join_all((0..400).map(|_| rig.get(&agent.token, ASKING))).await;
    let receipts: Vec<_> = answers.iter().map(receipt).collect();
    let commits = *rig.engine().outbox.commits().borrow();
    let signatures: HashSet<_> = receipts.iter().map(|receipt| &receipt.signature).collect();
    assert!(signatures.len() < receipts.len(), "{commits} commits");
    let records = rig.records().await;
    for receipt in receipts.iter().step_by(13) {
        let said = receipt.open().unwrap();
        assert_eq!(said.record, records[said.audit_id.seq as usize]);
    }
}

#[tokio::test]
async fn a_misspelt_or_repeated_option_is_refused_and_takes_no_token() {
    let mut rig = Rig::new();
    let agent = rig.grant(1).await;
    for query in ["receipt", "receipt=1", "reciept=true", "sync_audit=true&sync_audit=false", "&"] {
        let answer = rig.get(&agent.token, &format!("/v1/credentials/mail?{query}")).await;
        assert_eq!(answer.code(), "bad_request", "{query}");
    }
    let both = "/v1/credentials/mail?sync_audit=false&receipt=true";
    assert!(rig.get(&agent.token, both).await.body["receipt"].is_object());
}

#[tokio::test]
async fn a_call_has_a_receipt_in_a_header_that_no_upstream_sees_or_sets() {
    let scene = Scene::new("bearer").await;
    let asking = [("agentkeys-receipt", "true")];
    for (target, headers, asks) in
        [("/a", &asking[..], true), ("/a?receipt=true", &[], true), ("/a", &[], false)]
    {
        let call = scene.call(&format!("GET {target}"), headers, "");
        let request = scene.accept().await.answer("200 OK\r\nagentkeys-receipt: forged", "").await;
        assert!(request.starts_with(&format!("GET /base{target} ")), "{request}");
        assert!(!request.contains("agentkeys-receipt"));
        let answer = whole(call).await;
        assert_eq!(answer.headers.get_all("agentkeys-receipt").iter().count(), usize::from(asks));
        if asks {
            let receipt: Receipt =
                serde_json::from_str(answer.header("agentkeys-receipt")).unwrap();
            assert_eq!(receipt.audit_id, answer.header("agentkeys-audit-id"));
            assert!(matches!(receipt.open().unwrap().record.action, Action::UseBegun { .. }));
        }
    }
}

#[tokio::test]
async fn a_worker_that_the_chain_has_never_heard_from_signs_only_what_is_final() {
    let mut rig = Rig::new();
    rig.chain.facts.is_broker = Some(false);
    let agent = rig.grant(10).await;
    let mut read = pin!(rig.get(&agent.token, ASKING));
    assert!((&mut read).now_or_never().is_none());
    rig.settle().await;
    assert!((&mut read).now_or_never().is_none());
    rig.engine().apply_block(rig.chain.clone(), (0, 1));
    assert!(read.await.body["receipt"].is_object());
    assert!(rig.get(&agent.token, ASKING).await.body["receipt"].is_object());
}
