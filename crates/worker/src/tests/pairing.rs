//! A new agent's code.

use super::{Answer, Rig, key};
use agentkeys_client::{Account, hex32};
use serde_json::json;

async fn ask(rig: &Rig, master: Account, ticket: u8) -> Answer {
    let (agent, ticket) = (key("//New").account(), hex32(&[ticket; 32]));
    let petition =
        json!({ "master": master, "agent": agent, "services": ["mail"], "ticket": ticket });
    rig.send("POST", "/v1/pairings", "", petition).await
}

fn route(asked: &Answer) -> String {
    format!("/v1/pairings/{}", asked.body["code"].as_str().unwrap().to_lowercase())
}

#[tokio::test]
async fn a_code_is_its_masters_alone_works_once_and_expires() {
    let mut rig = Rig::new();
    let (master, other) = (rig.master.account(), key("//Other"));
    rig.chain.masters.insert(other.account(), rig.chain.masters[&master].clone());
    let agent = rig.grant(9).await;
    let (own, others) =
        (rig.login(&rig.master, None).await.token(), rig.login(&other, None).await.token());
    assert_eq!(ask(&rig, Account([9; 32]), 0).await.code(), "wrong_worker");
    let [first, second, third] =
        [ask(&rig, master, 1).await, ask(&rig, master, 2).await, ask(&rig, master, 3).await];
    assert_eq!(rig.get(&own, "/v1/approvals").await.body, json!([]));
    assert_eq!(rig.get(&agent.token, &route(&first)).await.code(), "out_of_scope");
    assert_eq!(rig.get(&others, &route(&first)).await.code(), "not_found");
    rig.pass(1_000);

    assert_eq!(rig.get(&own, &route(&first)).await.body["from"], "192.0.2.1");
    let session = json!({ "session_id": hex32(&agent.id) });
    assert_eq!(rig.send("POST", &route(&first), &own, &session).await.status, 204);
    assert_eq!(ask(&rig, master, 1).await.body["session_id"], session["session_id"]);
    assert_eq!(rig.send("DELETE", &route(&second), &own, "").await.status, 204);
    assert_eq!(ask(&rig, master, 2).await.body["denied"], true);
    assert_eq!(rig.get(&own, &route(&first)).await.code(), "not_found");
    rig.pass(598_999);
    assert_eq!(rig.get(&own, &route(&third)).await.status, 200);
    rig.pass(1);
    assert_eq!(rig.get(&own, &route(&third)).await.code(), "not_found");
}

#[tokio::test]
async fn five_wrong_codes_lock_out_the_right_one_and_no_login() {
    let mut rig = Rig::new();
    let (asked, token) =
        (ask(&rig, rig.master.account(), 1).await, rig.login(&rig.master, None).await.token());
    for _ in 0..5 {
        assert_eq!(rig.get(&token, "/v1/pairings/0000-0000").await.code(), "not_found");
        assert_eq!(rig.get(&token, &route(&asked)).await.code(), "locked_out");
        rig.pass(8_000);
    }
    assert_eq!(rig.get(&token, &route(&asked)).await.code(), "locked_out");
    assert_eq!(rig.login(&rig.master, None).await.status, 200);

    rig.restart().await;
    assert_eq!(route(&ask(&rig, rig.master.account(), 1).await), route(&asked));
    assert_eq!(rig.get(&token, &route(&asked)).await.status, 200);
}
