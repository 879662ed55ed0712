//! Prices, budgets in money, and the master's log of calls.

use super::mock::{Scene, whole};
use super::{Answer, START};
use agentkeys_client::{api::CallLine, hex32};
use agentkeys_limits::{Action, DAY_MS, Money, Purse};
use serde_json::{Value, json};

pub const CHAT: &str = "POST /chat/completions";
/// It holds and costs a little over 100 millionths.
pub const ASK: &str = r#"{"model":"Small","max_tokens":100}"#;
const OPEN_ENDED: &str = r#"{"model":"small"}"#;
pub const USED: (&str, &str) =
    ("200 OK", r#"{"usage":{"prompt_tokens":1,"completion_tokens":100}}"#);

fn purse(budget: &str) -> Purse {
    Purse::new(Some(budget.parse().unwrap()))
}

impl Scene {
    pub async fn as_master(&self, method: &str, path: &str, body: Value) -> Answer {
        let token = self.rig.login(&self.rig.master, None).await.token();
        self.rig.send(method, path, &token, body).await
    }

    /// A token of `small` costs a billionth going in, and a millionth coming out.
    pub async fn priced(budget: Option<&str>) -> Self {
        let mut scene = Self::new("bearer").await;
        let small = json!({ "tokens": { "input": "0.001", "output": "1" } });
        let set = scene.as_master("PATCH", "/v1/prices", json!({ "mail": { "SMALL": small } }));
        assert_eq!(set.await.status, 204);
        scene.rig.chain.purses.extend(budget.map(|budget| (scene.agent.id, purse(budget))));
        scene.rig.pass(0);
        scene
    }

    pub async fn status(&self) -> Value {
        self.rig.get(&self.agent.token, "/v1/status").await.body
    }

    pub async fn lines(&self) -> Vec<CallLine> {
        let page = self.as_master("GET", "/v1/calls", Value::Null).await;
        serde_json::from_value(page.body["calls"].clone()).unwrap()
    }

    async fn spends(&mut self) -> Vec<u64> {
        let spend =
            |it| if let Action::CallEnded { spend, .. } = it { Some(spend.0) } else { None };
        self.rig.actions().await.into_iter().filter_map(spend).collect()
    }
}

#[tokio::test]
async fn a_budget_warns_refuses_with_what_is_left_and_resets_by_the_calendar() {
    let mut scene = Scene::priced(Some("0.00024/hour")).await;
    assert!(!scene.answered(CHAT, ASK, USED).await.headers.contains_key("agentkeys-budget"));
    assert!(
        scene
            .answered(CHAT, ASK, USED)
            .await
            .header("agentkeys-budget")
            .contains(r#""reached":80"#)
    );
    assert_eq!(scene.spends().await, [100_001; 2]);

    let refused = scene.refused(CHAT, ASK).await;
    assert!(refused.status == 429 && refused.says("quota_exceeded", "has $0.000039998 left"));
    assert!(refused.says("quota_exceeded", "resets at 2024-10-04T01:00:00Z"));
    assert_eq!(
        (refused.header("retry-after"), refused.header("x-should-retry")),
        ("3600", "false")
    );
    assert_eq!(refused.body["budget"]["resets_at"], START + 3_600_000);
    let amount = Money(240_000);
    assert_eq!(scene.rig.actions().await, [Action::OverBudget { of_master: false, amount }]);
    assert_eq!(scene.answered("GET /models", "", USED).await.status, 200);

    scene.rig.restart().await;
    assert_eq!(scene.status().await["budget"]["spent"], "0.000200002");
    scene.rig.pass(3_599_999);
    assert_eq!(scene.refused(CHAT, ASK).await.status, 429);
    scene.rig.pass(1);
    scene.agent.token = scene.rig.login(&scene.agent.key, Some(scene.agent.id)).await.token();
    assert_eq!(scene.answered(CHAT, ASK, USED).await.status, 200);
    scene.rig.chain.purses.insert(scene.agent.id, purse("0.0004/total"));
    scene.rig.pass(0);
    let refused = scene.refused(CHAT, ASK).await;
    assert!(
        refused.says("quota_exceeded", "never resets")
            && refused.header("x-should-retry") == "false"
    );
}

#[tokio::test]
async fn sixty_four_calls_at_once_stay_inside_either_budget() {
    let served = 10;
    for (of_master, ask) in [(false, ASK), (true, ASK), (false, OPEN_ENDED), (true, OPEN_ENDED)] {
        let mut scene = Scene::priced(Some("0.00105/day").filter(|_| !of_master)).await;
        let (master, other) = (scene.rig.master.account(), scene.rig.grant(1_000).await);
        scene.rig.chain.master_purses.extend(of_master.then(|| (master, purse("0.00105/day"))));
        scene.rig.pass(0);
        scene.bind(&format!("http://127.0.0.1:{}", scene.port()), "bearer").await;
        let mut calls = Vec::from_iter((0..32).map(|_| whole(scene.call(CHAT, &[], ask))));
        if of_master {
            scene.agent = other;
        }
        calls.extend((0..32).map(|_| whole(scene.call(CHAT, &[], ask))));
        let serving = async {
            for _ in 0..served {
                scene.accept().await.answer(USED.0, USED.1).await;
            }
        };
        let (answers, ()) = tokio::join!(futures::future::join_all(calls), serving);
        let count = |status| answers.iter().filter(|it| it.status == status).count();
        assert_eq!((count(200), count(429)), (served, 64 - served));
        assert!(scene.was_never_called());
    }
}

#[tokio::test]
async fn a_call_with_no_limit_expects_a_long_recent_answer_but_gets_half_of_a_budget() {
    let mut scene = Scene::priced(Some("0.1/hour")).await;
    let long = (USED.0, r#"{"usage":{"prompt_tokens":1,"completion_tokens":40000}}"#);
    for _ in 0..2 {
        scene.answered(CHAT, OPEN_ENDED, long).await;
    }
    let held = |it| if let Action::CallBegun { held, .. } = it { Some(held.0) } else { None };
    let held = Vec::from_iter(scene.rig.actions().await.into_iter().filter_map(held));
    assert_eq!([held[0] / 1_000, held[1] / 1_000], [4_096, 40_000]);
    assert!(scene.refused(CHAT, OPEN_ENDED).await.says("quota_exceeded", "needs $0.04"));
    assert_eq!(scene.answered(CHAT, ASK, USED).await.status, 200);

    scene.rig.chain.purses.insert(scene.agent.id, purse("0.01/hour"));
    scene.rig.pass(3_600_000);
    scene.agent.token = scene.rig.login(&scene.agent.key, Some(scene.agent.id)).await.token();
    for _ in 0..3 {
        assert_eq!(scene.answered(CHAT, OPEN_ENDED, USED).await.status, 200);
    }
}

#[tokio::test]
async fn a_model_with_no_price_is_refused_by_name_only_under_a_budget() {
    let (mut scene, ask) = (Scene::priced(None).await, r#"{"model":"small","models":["big"]}"#);
    assert_eq!(scene.answered(CHAT, ask, USED).await.status, 200);
    assert_eq!((scene.spends().await, scene.lines().await[0].spend), (vec![0], None));
    scene.rig.chain.master_purses.insert(scene.rig.master.account(), purse("1/month"));
    scene.rig.pass(0);
    assert!(
        scene.refused(CHAT, ask).await.says("not_allowed", "The model big has no price at mail")
    );
    assert_eq!(scene.rig.actions().await, [Action::NotAllowed { unpriced: true }]);

    let dear = json!({ "tokens": { "input": "0", "output": "2" } });
    scene.as_master("PATCH", "/v1/prices", json!({ "mail": { "b*": dear } })).await;
    scene.answered(CHAT, ask, USED).await;
    scene.answered("POST /unheard-of", "{}", USED).await;
    assert_eq!(scene.spends().await, [200_001; 2]);
}

#[tokio::test]
async fn a_price_for_each_call_is_charged_unless_the_upstream_fails() {
    let mut scene = Scene::priced(Some("0.002/day")).await;
    scene
        .as_master("PATCH", "/v1/prices", json!({ "mail": { "*": { "per_call": "0.001" } } }))
        .await;
    for head in ["200 OK", "503 Busy", "404 Gone"] {
        scene.answered("GET /search", "", (head, "{}")).await;
    }
    assert_eq!(scene.spends().await, [1_000_000, 0, 1_000_000]);
    assert_eq!(scene.refused("GET /search", "").await.status, 429);
}

#[tokio::test]
async fn a_call_that_a_crash_cuts_off_pays_what_it_held_and_its_line_is_proved() {
    let mut scene = Scene::priced(Some("1/day")).await;
    let (_call, _upstream) = (scene.call(CHAT, &[], ASK), scene.accept().await);
    scene.rig.records().await;
    let (copy, storage) = (tempfile::tempdir().unwrap(), scene.rig.storage());
    let folder = copy.path().join("copy");
    storage.backup(&folder).unwrap();
    scene.rig.open(crate::store::Store::open(&folder).unwrap());
    let [Action::CallEnded { spend, held, digest, .. }] = scene.rig.actions().await[..] else {
        panic!("the call was not ended")
    };
    assert!(spend == held && held.0 > 100_000);
    let [line] = &scene.lines().await[..] else { panic!("not one line") };
    assert_eq!((line.digest(), line.status, line.spend), (Some(digest), None, Some(held)));
    assert_eq!(scene.status().await["budget"]["spent"], held.to_string());
}

#[tokio::test]
async fn a_worker_takes_the_chains_count_where_that_is_further_along() {
    let mut scene = Scene::priced(Some("1/day")).await;
    scene.answered(CHAT, ASK, USED).await;
    for (chains, spent) in [(5, "0.000100001"), (999_999_990, "0.999999995")] {
        scene.rig.chain.purses.get_mut(&scene.agent.id).unwrap().spent.add(Money(chains), START);
        scene.rig.pass(0);
        assert_eq!(scene.status().await["budget"]["spent"], spent);
    }
}

#[tokio::test]
async fn the_master_alone_sees_each_call_and_each_refusal_with_no_query_or_body() {
    let mut scene = Scene::priced(None).await;
    scene.rule(&["allow mail POST /chat/**"]);
    scene.answered("POST /chat/completions?private", ASK, USED).await;
    scene.refused("GET /a?private", "").await;
    scene.refused(&format!("GET /../{}", scene.agent.token), "").await;
    let lines = scene.lines().await;
    let brief = |it: &CallLine| {
        format!("{} {} {:?} {:?} {}", it.method, it.path, it.model, it.status, it.tokens)
    };
    assert_eq!(
        Vec::from_iter(lines.iter().map(brief)),
        [
            "POST /chat/completions Some(\"small\") Some(200) 101",
            "GET /a None Some(403) 0",
            "GET /../… None Some(400) 0"
        ]
    );
    assert!(lines[1].cause.as_ref().unwrap().contains("No rule allows"));
    assert!(!json!(lines).to_string().contains("private"));
    let Action::CallEnded { digest, .. } = scene.rig.actions().await[1] else { panic!("no end") };
    assert_eq!(lines[0].digest(), Some(digest));
    assert_ne!(CallLine { status: Some(201), ..lines[0].clone() }.digest(), Some(digest));

    for path in ["/v1/calls", "/v1/prices"] {
        assert_eq!(scene.rig.get(&scene.agent.token, path).await.status, 403);
    }
    let stranger = super::key("//Stranger");
    let own = scene.rig.chain.masters[&scene.rig.master.account()].clone();
    scene.rig.chain.masters.insert(stranger.account(), own);
    scene.rig.pass(0);
    let (token, path) = (
        scene.rig.login(&stranger, None).await.token(),
        format!("/v1/calls?session={}", hex32(&scene.agent.id)),
    );
    assert_eq!(scene.rig.get(&token, &path).await.body["calls"], json!([]));
    assert_eq!(scene.as_master("GET", &path, Value::Null).await.body["calls"], json!(lines));
    assert_eq!(scene.as_master("GET", "/v1/calls?session=1", Value::Null).await.status, 400);
}

#[tokio::test]
async fn the_log_is_bounded_in_rate_in_length_and_in_time() {
    let mut scene = Scene::new("bearer").await;
    for _ in 0..603 {
        scene.refused("TRACE /a", "").await;
    }
    scene.rig.pass(100);
    scene.refused("TRACE /b", "").await;
    let lines = scene.lines().await;
    assert_eq!((lines.len(), lines[600].skipped), (601, 3));
    scene.rig.engine().store.prune_calls(0, START, 2).unwrap();
    assert_eq!(scene.lines().await, lines[599..]);
    scene.rig.pass(7 * DAY_MS);
    scene.rig.engine().tidy().unwrap();
    assert_eq!(scene.lines().await, lines[600..]);
}

#[tokio::test]
async fn prices_are_merged_checked_and_kept_out_of_the_credentials() {
    let scene = Scene::priced(None).await;
    let many = Value::from_iter((0..20_000).map(|n| (n.to_string(), json!({ "per_call": "1" }))));
    for (body, status) in [
        (json!({ "a": { "b": {} } }), 400),
        (json!({ "a": { "b\n": { "per_call": "1" } } }), 400),
        (json!({ "a": { "b": { "per_call": 1 } } }), 400),
        (json!({ "a": many }), 413),
        (json!({ "a": { "b": { "per_call": "1" } }, "mail": { "small": null } }), 204),
    ] {
        assert_eq!(scene.as_master("PATCH", "/v1/prices", body).await.status, status);
    }
    let get = async |path| scene.as_master("GET", path, Value::Null).await.body;
    assert_eq!(get("/v1/prices").await, json!({ "a": { "b": { "per_call": "1.00" } } }));
    assert_eq!(get("/v1/credentials").await["services"], json!(["mail"]));
}
