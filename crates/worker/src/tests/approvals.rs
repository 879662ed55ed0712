//! Calls that wait for their master, against an upstream that must hear of none before it has signed.

use super::mock::{SECRET, Scene, whole};
use super::{Answer, key};
use agentkeys_client::api::approvals::Waiting;
use agentkeys_client::{Key, blake2_256, hex32};
use agentkeys_limits::Action;
use serde_json::{Value, json};
use std::{io::Write, num::NonZeroU32, time::Duration};

const OK: (&str, &str) = ("200 OK", "{}");

async fn asking() -> Scene {
    let mut scene = Scene::new("bearer").await;
    scene.rule(&["allow mail GET /**", "ask mail * /a/**"]);
    scene
}

impl Scene {
    /// What waits, once that is so many calls.
    pub async fn waiting(&self, count: usize) -> Vec<Waiting> {
        for _ in 0..10_000 {
            let all = self.rig.engine().waiting(self.rig.master.account()).await.unwrap();
            if all.len() == count {
                let listed = self.as_master("GET", "/v1/approvals", Value::Null).await;
                return serde_json::from_value(listed.body).unwrap();
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        panic!("{count} calls never waited");
    }

    async fn sign(&self, id: &str, call: &Waiting, key: &Key, secs: u32) -> Answer {
        let consent = json!(call.sign(key, secs).unwrap());
        self.as_master("POST", &format!("/v1/approvals/{id}"), consent).await
    }

    async fn approve(&self, call: &Waiting, secs: u32) -> Answer {
        self.sign(&call.id, call, &self.rig.master, secs).await
    }
}

#[tokio::test]
async fn an_approval_fits_one_call_once_and_its_record_has_the_masters_signature() {
    let mut scene = asking().await;
    assert_eq!(scene.answered("GET /b", "", OK).await.status, 200);
    scene.rig.actions().await;
    let first = scene.call("DELETE /a/b?c=d", &[("x-force", "yes")], "one");
    let call = scene.waiting(1).await.remove(0);
    let twin = scene.call("DELETE /a/b?c=d", &[("x-force", "yes")], "one");
    let other = scene.waiting(2).await.remove(1);
    assert_eq!(
        (&*call.path, call.query.as_deref(), call.body()),
        ("/a/b", Some("c=d"), b"one".into())
    );
    assert!(
        call.headers.contains(&"x-force: yes".into()) && !json!(call).to_string().contains(SECRET)
    );
    let status = scene.status().await;
    assert_eq!(
        (&status["waiting"][0]["id"], &status["reads_left"]),
        (&json!(call.id), &json!(999))
    );

    let master = &scene.rig.master;
    for (signed, signer) in [
        (call.clone(), &key("//Worker")),
        (call.clone(), &scene.agent.key),
        (other.clone(), master),
        (Waiting { method: "GET".into(), ..call.clone() }, master),
        (Waiting { path: "/a/c".into(), ..call.clone() }, master),
        (Waiting { body_hash: hex32(&blake2_256(b"two")), ..call.clone() }, master),
    ] {
        assert!(scene.sign(&call.id, &signed, signer, 0).await.says("bad_request", "signature"));
    }
    let (route, consent) =
        (format!("/v1/approvals/{}", call.id), json!(call.sign(master, 0).unwrap()));
    assert_eq!(
        scene.rig.send("POST", &route, &scene.agent.token, consent).await.code(),
        "out_of_scope"
    );
    assert_eq!(scene.rig.actions().await, []);

    assert_eq!(scene.approve(&call, 0).await.status, 204);
    let sent = scene.accept().await.answer("200 OK", "{}").await;
    assert!(sent.starts_with("DELETE /base/a/b?c=d ") && whole(first).await.status == 200);
    assert_eq!(scene.approve(&call, 0).await.status, 404);
    assert!(scene.approve(&other, 0).await.says("bad_request", "nonce"));
    let [Action::Approved { approval }, Action::CallBegun { rule: Some(1), .. }, _] =
        scene.rig.actions().await[..]
    else {
        panic!("not an approved call's records")
    };
    let message = approval.message(&scene.agent.id);
    assert!(scene.rig.master.account().has_signed(message.as_bytes(), approval.signature_bytes()));

    assert_eq!(
        scene.as_master("DELETE", &format!("/v1/approvals/{}", other.id), Value::Null).await.status,
        204
    );
    let denied = whole(twin).await;
    assert!(denied.status == 403 && denied.says("not_approved", "denied"));
    assert_eq!(denied.header("x-should-retry"), "false");
    assert_eq!(scene.rig.actions().await, [Action::NotAllowed { unpriced: false }]);
    assert!(scene.lines().await[2].cause.as_ref().unwrap().contains("denied"));
    assert!(scene.was_never_called());
}

#[tokio::test]
async fn a_cover_is_for_one_method_under_one_rule_and_ends() {
    let mut scene = asking().await;
    let mut calls = Vec::new();
    for line in ["DELETE /a/1", "DELETE /a/2", "PUT /a/1"] {
        calls.push(scene.call(line, &[], ""));
        scene.waiting(calls.len()).await;
    }
    let first = scene.waiting(3).await.remove(0);
    assert!(scene.approve(&first, 86_401).await.says("bad_request", "at most a day"));
    assert_eq!(scene.approve(&first, 60).await.status, 204);
    for _ in 0..2 {
        assert!(scene.accept().await.answer("200 OK", "{}").await.starts_with("DELETE"));
    }
    assert_eq!(scene.waiting(1).await[0].method, "PUT");
    scene.rig.pass(59_999);
    assert_eq!(scene.answered("DELETE /a/3", "", OK).await.status, 200);
    scene.rig.pass(1);
    calls.push(scene.call("DELETE /a/4", &[], ""));
    assert_eq!(scene.waiting(2).await[1].path, "/a/4");
    assert!(scene.was_never_called());
}

#[tokio::test]
async fn a_wait_ends_with_its_time_its_agent_or_its_session() {
    let mut scene = asking().await;
    let gone = scene.call("DELETE /a", &[], "");
    scene.waiting(1).await;
    gone.abort();
    scene.waiting(0).await;

    scene.rig.settings.approval_secs = NonZeroU32::MIN;
    scene.rig.restart().await;
    assert!(
        scene.refused("DELETE /a", "").await.says("not_approved", "none came within 1 seconds")
    );

    scene.rig.settings.approval_secs = NonZeroU32::MAX;
    scene.rig.restart().await;
    let calls = Vec::from_iter((0..32).map(|_| scene.call("DELETE /a", &[], "")));
    scene.waiting(32).await;
    assert_eq!(scene.refused("DELETE /a", "").await.status, 429);
    let Scene { rig, agent, .. } = &mut scene;
    rig.revoke(agent);
    for call in calls {
        assert_eq!(whole(call).await.code(), "session_revoked");
    }
    assert!(scene.was_never_called());
}

#[tokio::test]
async fn the_master_gets_all_of_a_long_or_compressed_body() {
    let (scene, long) = (asking().await, [vec![b' '; 2 << 20], b"tail".into()].concat());
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(&long).unwrap();
    let chunks = long.chunks(1 << 16).map(|chunk| std::io::Result::Ok(chunk.to_vec()));
    let chunks = axum::body::Body::from_stream(futures::stream::iter(Vec::from_iter(chunks)));
    let _calls = [
        scene.call("PUT /a", &[], chunks),
        scene.call("PUT /a", &[("content-encoding", "gzip")], packed.finish().unwrap()),
    ];
    for listed in scene.waiting(2).await {
        let route = format!("/v1/approvals/{}", listed.id);
        let call: Waiting =
            serde_json::from_value(scene.as_master("GET", &route, Value::Null).await.body).unwrap();
        assert!(listed.body().len() == 1_024 && call.body() == long);
        assert_eq!(call.body_hash, hex32(&blake2_256(&long)));
    }
    assert!(scene.refused("PUT /a", &" ".repeat(33 << 20)).await.says("too_large", "approval"));
    assert!(scene.was_never_called());
}

#[tokio::test]
async fn a_compressed_body_is_sent_as_the_master_saw_it() {
    let (scene, builder) = (asking().await, flate2::GzBuilder::new().comment("&force=true&"));
    let mut packed = builder.write(Vec::new(), flate2::Compression::fast());
    packed.write_all(b"a=b").unwrap();
    let call = scene.call("PUT /a", &[("content-encoding", "gzip")], packed.finish().unwrap());
    let shown = scene.waiting(1).await.remove(0);
    assert_eq!((shown.body(), scene.approve(&shown, 0).await.status), (b"a=b".into(), 204));
    let sent = scene.accept().await.answer("200 OK", "{}").await;
    assert!(sent.contains("content-length: 3\r\n") && !sent.contains("content-encoding"), "{sent}");
    assert_eq!(whole(call).await.status, 200);
}
