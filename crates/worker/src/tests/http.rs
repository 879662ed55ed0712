//! Logins, lockout, and the limits on a request.

use super::{GENESIS, OPERATOR, Rig, WORKER, key};
use crate::http::extract::client_address;
use agentkeys_client::Worker;
use agentkeys_limits::{DAY_MS, Home};
use axum::http::HeaderMap;
use serde_json::json;

#[tokio::test]
async fn a_login_works_once_for_a_minute_and_only_here() {
    let mut rig = Rig::new();
    let agent = rig.grant(1).await;
    let here = (GENESIS, WORKER);
    let used = rig.signed(&agent.key, Some(agent.id), here).await;
    assert_eq!(rig.send("POST", "/v1/auth/login", "", &used).await.status, 200);
    let bad = [
        used,
        rig.signed(&agent.key, Some(agent.id), ([9; 32], WORKER)).await,
        rig.signed(&agent.key, Some(agent.id), (GENESIS, OPERATOR)).await,
        rig.signed(&key("//Stranger"), Some(agent.id), here).await,
    ];
    let late = rig.signed(&agent.key, Some(agent.id), here).await;
    for (login, pause) in bad.into_iter().zip([0, 1_000, 2_000, 4_000]).chain([(late, 53_000)]) {
        rig.pass(pause);
        assert_eq!(rig.send("POST", "/v1/auth/login", "", login).await.code(), "unauthorized");
    }
}

#[tokio::test]
async fn failed_logins_lock_an_address_out_but_not_those_who_are_in() {
    let mut rig = Rig::new();
    let (agent, victim) = (rig.grant(5).await, key("//Victim"));
    for wait in [1, 2, 4, 8, 300] {
        assert_eq!(rig.login(&agent.key, Some(agent.id)).await.status, 200);
        let guess = rig.signed(&victim, None, ([9; 32], WORKER)).await;
        assert_eq!(rig.send("POST", "/v1/auth/login", "", guess).await.status, 401);
        let refusal = rig.login(&agent.key, Some(agent.id)).await;
        assert_eq!(
            (refusal.code(), refusal.header("retry-after")),
            ("locked_out", &*wait.to_string())
        );
        let renewed = rig.send("POST", "/v1/auth/renew", &agent.token, "").await.token();
        assert_eq!(rig.get(&renewed, "/v1/credentials/mail").await.status, 200);
        rig.pass(wait * 1000);
    }
    assert_eq!(rig.login(&agent.key, Some(agent.id)).await.status, 200);
}

#[test]
fn forwarding_headers_count_only_from_trusted_proxies() {
    let client = |peer: &str, forwarded: &'static str| {
        let headers = HeaderMap::from_iter([(
            "x-forwarded-for".parse().unwrap(),
            forwarded.parse().unwrap(),
        )]);
        client_address(peer.parse().unwrap(), &headers, &["198.51.100.0/24".parse().unwrap()])
            .to_string()
    };
    assert_eq!(client("192.0.2.1", "203.0.113.9"), "192.0.2.1");
    assert_eq!(
        client("::ffff:198.51.100.1", "203.0.113.7, 203.0.113.9:443, 198.51.100.2"),
        "203.0.113.9"
    );
    assert_eq!(client("198.51.100.1", "203.0.113.7, unknown"), "198.51.100.1");
}

#[tokio::test]
async fn a_token_expires_cannot_be_altered_and_opens_only_its_own_routes() {
    let mut rig = Rig::new();
    let (agent, master) = (rig.grant(5).await, rig.login(&rig.master, None).await.token());
    assert_eq!(
        rig.get(&agent.token.replacen("ak1_0100", "ak1_0101", 1), "/v1/credentials").await.status,
        401
    );
    assert_eq!(rig.get(&master, "/v1/credentials/mail").await.status, 403);
    assert_eq!(rig.get(&master, "/v1/handover").await.status, 403);
    assert_eq!(
        rig.send("PUT", "/v1/credentials/mail", &agent.token, json!({ "secret": "x" }))
            .await
            .status,
        403
    );
    assert_eq!(rig.send("DELETE", "/v1/credentials/mail", &agent.token, "").await.status, 403);
    assert_eq!(rig.send("HEAD", "/v1/credentials/mail", &agent.token, "").await.status, 405);
    rig.pass(3_599_999);
    assert_eq!(
        rig.get(&agent.token, "/v1/credentials").await.body,
        json!({ "services": ["mail", "maps"], "brokered": [] })
    );
    rig.pass(1);
    assert_eq!(rig.read(&agent).await.status, 401);
}

#[tokio::test]
async fn each_size_is_taken_at_its_limit_and_refused_just_past_it() {
    let mut rig =
        Rig::with(|settings| settings.screen.cost_attack.mode = agentkeys_screen::Mode::Flag);
    let (agent, master) = (rig.grant(5).await, rig.login(&rig.master, None).await.token());
    let put = async |name: &str, bytes| {
        rig.send(
            "PUT",
            &format!("/v1/credentials/{name}"),
            &master,
            json!({ "secret": "x".repeat(bytes) }),
        )
        .await
        .status
    };
    assert_eq!(
        [put("mail", 32_768).await, put("mail", 32_769).await, put("mail", 0).await],
        [204, 413, 400]
    );
    assert_eq!([put(&"n".repeat(256), 1).await, put(&"n".repeat(257), 1).await], [204, 413]);
    for n in 2..=256 {
        assert_eq!(put(&n.to_string(), 1).await, if n < 256 { 204 } else { 413 });
    }
    assert_eq!(put("mail", 1).await, 204);

    let check = async |body: String| rig.send("POST", "/v1/check", &agent.token, body).await.status;
    let text = |bytes| json!({ "action": "tool_call", "text": " ".repeat(bytes) }).to_string();
    let padded = |bytes: usize| text(0) + &" ".repeat(bytes - text(0).len());
    assert_eq!([check(text(65_536)).await, check(text(65_537)).await], [200, 413]);
    assert_eq!(
        [
            check(padded(409_600)).await,
            check(padded(409_601)).await,
            check("[".repeat(9_999)).await
        ],
        [200, 413, 400]
    );
}

#[tokio::test]
async fn a_token_is_renewed_for_seven_days_after_its_login() {
    let mut rig = Rig::with(|settings| settings.token_secs = 500_000.try_into().unwrap());
    let mut token = rig.grant(5).await.token;
    for pause in [4 * DAY_MS, 3 * DAY_MS - 1] {
        rig.pass(pause);
        token = rig.send("POST", "/v1/auth/renew", &token, "").await.token();
    }
    rig.pass(1);
    assert_eq!(rig.send("POST", "/v1/auth/renew", &token, "").await.status, 401);
}

#[tokio::test]
async fn a_master_has_six_hundred_requests_a_minute() {
    let mut rig = Rig::new();
    let master = rig.login(&rig.master, None).await.token();
    for _ in 0..600 {
        assert_eq!(rig.get(&master, "/v1/credentials").await.status, 200);
    }
    for (method, path) in [
        ("GET", "credentials"),
        ("PUT", "credentials/a"),
        ("DELETE", "credentials/a"),
        ("GET", "handover"),
    ] {
        let refusal =
            rig.send(method, &format!("/v1/{path}"), &master, json!({ "secret": "x" })).await;
        assert_eq!((refusal.code(), refusal.header("retry-after")), ("rate_limit_exceeded", "1"));
    }
    rig.pass(100);
    assert_eq!(rig.get(&master, "/v1/credentials").await.status, 200);
}

#[tokio::test]
async fn a_full_vault_takes_only_what_makes_it_no_larger() {
    let mut rig = Rig::with(|settings| {
        settings.max_vault_mib = 1.try_into().unwrap();
        settings.trusted_masters.insert(key("//Master").account());
    });
    let master = rig.login(&rig.master, None).await.token();
    let put = async |rig: &Rig, name: u32, bytes| {
        let secret = json!({ "secret": "x".repeat(bytes) });
        rig.send("PUT", &format!("/v1/credentials/{name}"), &master, secret).await
    };
    // A row is its secret, 72 bytes and its name.
    for name in 10..42 {
        assert_eq!(put(&rig, name, 32_768 - 74).await.status, 204);
    }
    rig.restart().await;
    assert!(rig.get("", "/metrics").await.body.as_str().unwrap().contains("vault_fill_ratio 1"));
    assert!(put(&rig, 99, 1).await.says("too_large", "max_vault_mib"));
    assert_eq!(put(&rig, 10, 32_768 - 73).await.status, 413);
    assert_eq!(put(&rig, 10, 32_768 - 74).await.status, 204);
    assert_eq!(rig.send("DELETE", "/v1/credentials/10", &master, "").await.status, 204);
    assert_eq!(put(&rig, 99, 32_768 - 74).await.status, 204);
}

#[tokio::test]
async fn a_read_is_the_same_with_an_escaped_name() {
    let mut rig = Rig::new();
    let agent = rig.grant(9).await;
    for (rest, token, status) in [
        ("", &*agent.token, 200),
        ("", "", 401),
        ("?x", &agent.token, 400),
        ("/x", &agent.token, 404),
    ] {
        for name in ["mail", "m%61il"] {
            assert_eq!(
                rig.get(token, &format!("/v1/credentials/{name}{rest}")).await.status,
                status
            );
        }
    }
}

#[tokio::test]
async fn another_workers_master_is_sent_there() {
    let mut rig = Rig::new();
    let agent = rig.grant(5).await;
    rig.chain.facts.workers.insert(
        OPERATOR,
        Worker { key: OPERATOR, operator: OPERATOR, url: "http://127.0.0.1:2".into() },
    );
    rig.chain
        .masters
        .values_mut()
        .for_each(|master| master.home = Some(Home { worker: OPERATOR, handover: None }));
    rig.pass(0);
    let refusal = rig.read(&agent).await;
    assert_eq!((refusal.status, &refusal.body["worker_url"]), (421, &"http://127.0.0.1:2".into()));
}

#[tokio::test]
async fn a_repeated_refusal_gives_the_wait_that_is_left() {
    let mut rig = Rig::new();
    let agent = rig.grant(1).await;
    assert_eq!(rig.read(&agent).await.status, 200);
    for (millis, secs) in [(0, 60), (0, 60), (20_000, 40), (0, 40)] {
        rig.clock.advance(millis);
        let refusal = rig.read(&agent).await;
        assert!(refusal.says("rate_limit_exceeded", &format!("Retry after {secs} seconds")));
        assert_eq!(refusal.body["retry_after_secs"], secs);
        assert_eq!(refusal.header("retry-after"), secs.to_string());
    }
    let metrics = rig.get("", "/metrics").await.body;
    for count in [r#"outcome="allowed"} 1"#, r#"outcome="rate_limit_exceeded"} 4"#] {
        assert!(metrics.as_str().unwrap().contains(count), "{metrics}");
    }
}
