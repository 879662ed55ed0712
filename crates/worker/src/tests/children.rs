//! Handing on.

use super::mock::{Scene, whole};
use super::spending::{ASK, CHAT, USED};
use super::{Answer, Rig};
use crate::auth::Grant;
use crate::decision::call::Price;
use crate::decision::errand::Errand;
use crate::engine::Asks;
use crate::prices::Quote;
use agentkeys_client::api::{self, children::Narrowing};
use agentkeys_client::rules::Models;
use agentkeys_limits::{DAY_MS, Money};
use agentkeys_screen::Verdict;
use proptest::sample::{select, subsequence};
use proptest::test_runner::TestRunner;
use proptest::{collection::vec, option, prelude::*};
use serde_json::{Value, json};

impl Rig {
    async fn hand_on(&self, parent: &str, narrowing: Value) -> Answer {
        self.send("POST", "/v1/children", parent, narrowing).await
    }

    async fn read_as(&self, child: &Answer) -> Answer {
        self.get(&child.token(), "/v1/credentials/mail").await
    }

    async fn revoke_child(&self, token: &str, child: &Answer) -> u16 {
        let route = format!("/v1/children/{}", child.body["id"].as_str().unwrap());
        self.send("DELETE", &route, token, "").await.status
    }
}

#[tokio::test]
async fn a_read_is_charged_to_each_parent_and_a_refusal_to_none() {
    let mut rig = Rig::new();
    let agent = rig.grant(5).await;
    let child =
        rig.hand_on(&agent.token, json!({ "read_rate_limit": 3, "services": ["mail"] })).await;
    let [one, greedy] = [1, 9_000].map(|limit| json!({ "read_rate_limit": limit }));
    let (one, greedy) =
        (rig.hand_on(&child.token(), one).await, rig.hand_on(&child.token(), greedy).await);
    let mut statuses = Vec::new();
    for who in [&one, &one, &greedy, &greedy, &greedy, &child] {
        statuses.push(rig.read_as(who).await.status);
        rig.restart().await;
    }
    assert_eq!((statuses, rig.drain(&agent).await), (vec![200, 429, 200, 200, 429, 429], 2));
    rig.pass(60_000);
    assert!(
        rig.get(&greedy.token(), "/v1/credentials/maps").await.says("out_of_scope", "is: mail.")
    );
    let status = rig.get(&greedy.token(), "/v1/status").await.body;
    assert_eq!(
        json!([status["services"], status["read_rate_limit"], status["reads_left"]]),
        json!([["mail"], 3, 2])
    );
    let renewed = rig.send("POST", "/v1/auth/renew", &one.token(), "").await;
    assert_eq!(
        [rig.read_as(&renewed).await.status, rig.read_as(&renewed).await.status],
        [200, 429]
    );
}

#[tokio::test]
async fn what_would_widen_or_is_malformed_is_named() {
    let mut rig = Rig::new();
    let agent = rig.grant(9).await;
    let mut child = rig.hand_on(&agent.token, json!({ "services": ["mail"] })).await;
    for (narrowing, code, cause) in [
        (json!({ "services": ["maps"] }), "out_of_scope", "only narrow"),
        (json!({ "rules": ["allow maps GET /**"] }), "out_of_scope", "only narrow"),
        (json!({ "rules": ["ask mail GET /**"] }), "bad_request", "ask"),
        (json!({ "rules": ["allow mail GET a"] }), "bad_request", "slash"),
        (json!({ "rules": vec!["allow model a"; 33] }), "bad_request", "32 rules"),
        (json!({ "budget": "1" }), "bad_request", "5/day"),
        (json!({ "name": "a/b" }), "bad_request", "name"),
        (json!({ "ttl_secs": 0 }), "bad_request", "at least 1"),
        (json!([]), "bad_request", "JSON"),
        (json!({ "ttl": 1 }), "bad_request", "unknown field"),
    ] {
        assert!(rig.hand_on(&child.token(), narrowing).await.says(code, cause), "{cause}");
    }
    let ruled =
        rig.hand_on(&child.token(), json!({ "budget": "1/day", "readable": ["mail"] })).await;
    assert!(rig.read_as(&ruled).await.says("out_of_scope", "may not read"));
    for _ in 1..8 {
        child = rig.hand_on(&child.token(), json!({})).await;
    }
    assert!(rig.hand_on(&child.token(), json!({})).await.says("too_large", "8 deep"));

    let large = json!({ "rules": vec![format!("allow model {}", "a".repeat(244)); 32] });
    let mut room = 0;
    while rig.hand_on(&ruled.token(), large.clone()).await.status == 200 {
        room += 1;
    }
    assert_eq!((room, rig.hand_on(&agent.token, large).await.status), (7, 200));
}

#[tokio::test]
async fn a_child_ends_alone_or_with_its_parent_and_stays_ended() {
    let mut rig = Rig::new();
    let (agent, master) = (rig.grant(99).await, rig.login(&rig.master, None).await.token());
    let child = rig.hand_on(&agent.token, json!({ "name": "a" })).await;
    let below = rig.hand_on(&child.token(), json!({ "name": "b" })).await;
    let brief = rig.hand_on(&agent.token, json!({ "name": "c", "ttl_secs": 60 })).await;
    let longer = rig.hand_on(&brief.token(), json!({ "name": "d", "ttl_secs": 999 })).await;
    let last = rig.hand_on(&agent.token, json!({ "name": "e", "ttl_secs": u64::MAX })).await;
    assert_eq!(last.body["expires_at"], super::START + 7 * DAY_MS);
    let names = async |rig: &Rig, token: &str| {
        let all = rig.get(token, "/v1/children").await.body;
        Vec::from_iter(all.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()))
            .join(" ")
    };
    assert_eq!(
        [names(&rig, &master).await, names(&rig, &child.token()).await],
        ["a a/b c c/d e", "a/b"]
    );
    for other in [&below, &brief] {
        assert_eq!(rig.revoke_child(&other.token(), &child).await, 404);
    }
    assert_eq!(rig.revoke_child(&master, &child).await, 204);
    rig.pass(60_000);
    rig.restart().await;
    for (who, code) in [
        (&child, "session_revoked"),
        (&below, "session_revoked"),
        (&longer, "session_expired"),
        (&last, "ok"),
    ] {
        assert_eq!(rig.read_as(who).await.code(), code);
    }
    assert_eq!(names(&rig, &agent.token).await, "e");
    rig.revoke(&agent);
    assert_eq!(rig.read_as(&last).await.code(), "session_revoked");
    rig.chain.sessions.clear();
    rig.pass(0);
    rig.settle().await;
    let kept = rig.engine().store.meters().unwrap();
    assert!(!kept.iter().any(|(key, _)| matches!(key, crate::store::MeterKey::Child(..))));
}

#[tokio::test]
async fn a_childs_spending_counts_for_its_parents_shows_in_the_log_and_outlasts_a_restart() {
    let mut scene = Scene::priced(Some("1/total")).await;
    let session = scene.agent.token.clone();
    let child =
        scene.rig.hand_on(&session, json!({ "name": "a", "budget": "0.00025/total" })).await;
    let below = json!({ "name": "b", "budget": "5/total", "rules": ["allow model small"] });
    let below = scene.rig.hand_on(&child.token(), below).await;
    scene.agent.token = below.token();
    let other = scene.refused(CHAT, &ASK.replace("Small", "big")).await;
    assert!(other.says("not_allowed", "The child allows only 'small'"));
    for _ in 0..2 {
        assert_eq!(scene.answered(CHAT, ASK, USED).await.status, 200);
        scene.rig.restart().await;
    }
    assert!(
        scene
            .refused(CHAT, ASK)
            .await
            .says("quota_exceeded", "The child's budget of $0.00025/total")
    );
    let line = scene.lines().await.remove(1);
    assert_eq!(json!([line.child, line.child_name]), json!([below.body["id"], "a/b"]));
    scene.agent.token = session.clone();
    assert_eq!(scene.status().await["budget"]["spent"], "0.000200002");

    let sibling = scene.rig.hand_on(&session, json!({})).await;
    let (own, upstream) = (scene.call("GET /a", &[], ""), scene.accept().await);
    scene.agent.token = sibling.token();
    let (call, mut cut) = (scene.call(CHAT, &[], ASK), scene.accept().await);
    assert_eq!(scene.rig.revoke_child(&session, &sibling).await, 204);
    assert!(whole(call).await.code() == "session_revoked" && cut.is_hung_up_on().await);
    assert_eq!(tokio::join!(upstream.answer("200 OK", "{}"), whole(own)).1.status, 200);

    scene.rule(&["ask mail DELETE /**"]);
    scene.agent.token = child.token();
    let _waits = scene.call("DELETE /a", &[], "");
    assert_eq!(scene.waiting(1).await[0].child_name.as_deref(), Some("a"));
}

/// A read, or else a call's method and path, and its model. Then its service.
type Wish = (Option<(&'static str, &'static str, &'static str)>, &'static str);

/// Whether it is served. A call costs a billionth.
async fn is_served(rig: &Rig, grant: &Grant, (call, service): Wish) -> bool {
    let engine = rig.engine();
    let Some((method, path, model)) = call else {
        return engine.read(grant, service, Asks::default()).await.is_ok();
    };
    let price = Some(api::Price { per_call: Some(Money(1)), ..api::Price::default() });
    let errand = Errand {
        service: service.into(),
        methods: vec![method.into()],
        path: path.into(),
        models: Models { names: vec![model.into()], ..Models::default() },
        quote: Quote { is_listed: true, price, least: 1, most: 1, ..Quote::default() },
        ..Errand::default()
    };
    let call = (Price::Free, &Verdict::default());
    let begun = engine.begin_call(grant, &errand, call, Asks::default(), async {}).await;
    let settle = |begun: crate::engine::Begun| {
        begun.tab.progress.lock().is_billed = true;
        engine.settle(grant, &begun.tab, None);
    };
    begun.map(settle).is_ok()
}

const RULES: [&str; 6] = [
    "allow mail GET /a/**",
    "allow mail * /**",
    "deny mail DELETE /**",
    "deny mail * /b",
    "allow model s*",
    "deny model small",
];

fn narrowing() -> impl Strategy<Value = Narrowing> {
    let services =
        || option::weighted(0.2, subsequence(vec!["mail".to_owned(), "maps".into()], 1..=2));
    let numbers = (
        option::weighted(0.3, 1..6u8),
        option::weighted(0.3, 1..8u32),
        option::weighted(0.3, 1..6u64),
    );
    (services(), services(), subsequence(&RULES, 0..3), numbers).prop_map(
        |(services, readable, rules, (budget, read_rate_limit, ttl_secs))| Narrowing {
            name: None,
            services,
            readable,
            rules: rules.into_iter().map(Into::into).collect(),
            budget: budget.map(|billionths| format!("{}/total", Money(billionths.into()))),
            read_rate_limit,
            ttl_secs,
        },
    )
}

/// Whether one narrowing, taken alone and read from the manual, lets a wish through.
fn allows(own: &Narrowing, (call, service): Wish) -> bool {
    let lists =
        |list: &Option<Vec<String>>| list.as_ref().is_none_or(|it| it.contains(&service.into()));
    let [only_a, all, no_delete, no_b, only_s, no_small] =
        RULES.map(|rule| own.rules.contains(&rule.into()));
    let Some((method, path, model)) = call else {
        return lists(&own.services)
            && lists(&own.readable)
            && own.rules.is_empty()
            && own.budget.is_none();
    };
    let is_denied = (no_delete && method == "DELETE") || (no_b && path == "/b");
    let route = !is_denied && (all || !only_a || (method, path) == ("GET", "/a/x"));
    lists(&own.services)
        && (route || service != "mail")
        && !(if model == "small" { no_small } else { only_s })
}

/// Each is served exactly if the whole line allows it and has room, which leaves no way to widen.
#[test]
fn no_chain_of_narrowings_ever_widens() {
    let call = (select(&["GET", "DELETE"]), select(&["/a/x", "/b"]), select(&["small", "big"]));
    let wish = (option::weighted(0.8, call), select(&["mail", "maps"]));
    let story = (vec((0..8usize, narrowing()), 1..8), vec((0..8usize, wish), 40));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let served = std::cell::Cell::new(0);
    let outcome = TestRunner::new(agentkeys_fuzz::seeded(32)).run(&story, |(births, wishes)| {
        runtime.block_on(async {
            let mut rig = Rig::new();
            let (agent, master) = (rig.grant(20).await, rig.master.account());
            rig.engine().vault.put(master, "maps", "hunter3", false).unwrap().unwrap();
            let grant = rig.engine().grant(agent.id, agent.key.account()).unwrap().unwrap();
            let own = Narrowing { read_rate_limit: Some(20), ..Narrowing::default() };
            // Each member, with its line.
            let mut family = vec![(grant, own, vec![0])];
            for (parent, own) in births {
                let (parent, _, line) = family[parent.min(family.len() - 1)].clone();
                if let Ok((_, grant)) = rig.engine().hand_on(&parent, own.clone()).await {
                    family.push((grant, own, [line, vec![family.len()]].concat()));
                }
            }
            // Too little time passes for any bucket to earn a token.
            let (mut taken, mut spent) = ([0; 8], [0; 8]);
            for (step, (who, wish)) in (0..).zip(wishes) {
                let (grant, _, line) = &family[who % family.len()];
                let has_room = |at: &usize| {
                    let own = &family[*at].1;
                    let budget = own
                        .budget
                        .as_ref()
                        .map(|it| it.parse::<agentkeys_limits::MoneyBudget>().unwrap());
                    allows(own, wish)
                        && own.ttl_secs.is_none_or(|secs| step * 70 < secs * 1_000)
                        && own.read_rate_limit.is_none_or(|most| taken[*at] < most)
                        && budget.is_none_or(|most| spent[*at] < most.amount.0)
                };
                let expected = line.iter().all(has_room);
                let left = |rig: &Rig| rig.engine().status(&family[0].0).unwrap().reads_left;
                let before = left(&rig);
                prop_assert_eq!(is_served(&rig, grant, wish).await, expected, "step {}", step);
                // A request outside the scope takes a token too.
                let took = before - left(&rig);
                prop_assert!(took == 1 || !expected);
                for at in line {
                    taken[*at] += took;
                    spent[*at] += u64::from(expected && wish.0.is_some());
                }
                served.set(served.get() + u32::from(expected && line.len() > 2));
                rig.pass(70);
            }
            Ok(())
        })
    });
    outcome.unwrap();
    assert!(served.get() > 20, "grandchildren were served {} times", served.get());
}
