//! What a call is charged, from what crosses the wire.

use super::mock::{Scene, next, whole};
use serde_json::json;
use std::time::Duration;

const CHAT: &str = "POST /chat/completions";
const ASK: &str = r#"{"stream":true,"max_tokens":90}"#;
const RESERVED: u32 = ASK.len() as u32 + 90;
const WORD: &str = "data: {\"choices\":[{\"delta\":{\"content\":\"a\"}}]}\n\n";
const USAGE: &str =
    "data: {\"choices\":[],\"usage\":{\"prompt_tokens\":7,\"completion_tokens\":3}}\n\n";
const DONE: &str = "data: [DONE]\n\n";

#[tokio::test]
async fn an_answer_costs_what_it_reports_and_a_silent_model_its_reservation() {
    let (mut scene, ask) = (Scene::new("bearer").await, r#"{"max_tokens":90}"#);
    let (reserved, usage) = (ask.len() as u32 + 90, r#"{"usage":{"total_tokens":500}}"#);
    let long = format!(r#"{{"data":"{}",{}"#, "a".repeat(300_000), &usage[1..]);
    for (line, body, status, answer, cost) in [
        (CHAT, ask, "200 OK", usage, (500, false)),
        (CHAT, ask, "200 OK", &long, (500, false)),
        (CHAT, ask, "200 OK", "{}", (reserved, true)),
        (CHAT, ask, "200 OK", r#"{"usage":{"total_tokens":0}}"#, (reserved, true)),
        (CHAT, ask, "200 OK\r\ncontent-encoding: br", usage, (reserved, true)),
        (CHAT, ask, "429 Busy", "{}", (0, false)),
        (CHAT, ask, "400 Late", usage, (500, false)),
        ("POST /images/edits", "a form", "200 OK", usage, (500, false)),
        ("POST /send", "a form", "200 OK", "{}", (0, false)),
        ("GET /responses/1", "", "200 OK", usage, (0, false)),
    ] {
        let (call, upstream) = (scene.call(line, &[], body), scene.accept().await);
        let (request, _) = tokio::join!(upstream.answer(status, answer), whole(call));
        assert!(request.ends_with(body));
        assert_eq!(scene.cost().await, cost, "{line} {status}");
    }
}

#[tokio::test]
async fn a_call_that_was_sent_and_not_answered_pays_and_one_never_sent_does_not() {
    let mut scene = Scene::new("bearer").await;
    let call = scene.call(CHAT, &[], ASK);
    drop(scene.accept().await);
    assert_eq!((whole(call).await.status, scene.cost().await), (502, (RESERVED, true)));

    // A port that is ours, and takes no connections.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    scene.bind(&format!("http://{}", closed.local_addr().unwrap()), "bearer").await;
    assert!(whole(scene.call(CHAT, &[], ASK)).await.says("upstream_failed", "cannot be reached"));
    assert_eq!(scene.cost().await, (0, false));
}

#[tokio::test]
async fn a_stream_reports_its_usage_to_the_worker_and_to_an_agent_that_asked() {
    let mut scene = Scene::new("bearer").await;
    for asked in [false, true] {
        let ask = json!({ "stream": true, "stream_options": { "include_usage": asked } });
        let (call, mut upstream) = (scene.call(CHAT, &[], ask.to_string()), scene.accept().await);
        assert!(upstream.request.contains(r#""include_usage":true"#));
        upstream.begin("text/event-stream").await;
        upstream.chunk(WORD).await;
        let mut body = call.await.unwrap().into_body();
        assert_eq!(next(&mut body).await.unwrap(), WORD);
        upstream.chunk(&[USAGE, DONE].concat()).await;
        upstream.chunk("").await;
        assert_eq!(next(&mut body).await.unwrap(), [if asked { USAGE } else { "" }, DONE].concat());
        assert_eq!((next(&mut body).await.unwrap(), scene.cost().await), ("".into(), (10, false)));
    }
}

#[tokio::test]
async fn an_agent_that_hangs_up_pays_what_the_upstream_goes_on_to_report() {
    let mut scene = Scene::new("bearer").await;
    let (call, mut upstream) = (scene.call(CHAT, &[], ASK), scene.accept().await);
    upstream.begin("text/event-stream").await;
    drop(call.await);
    for chunk in [WORD, WORD, USAGE, ""] {
        upstream.chunk(chunk).await;
    }
    assert_eq!(scene.cost().await, (10, false));

    let (call, upstream) = (scene.call(CHAT, &[], "{}"), scene.accept().await);
    call.abort();
    assert!(call.await.is_err());
    upstream.answer("200 OK", r#"{"usage":{"total_tokens":11}}"#).await;
    assert_eq!(scene.cost().await, (11, false));
}

#[tokio::test]
async fn a_form_reserves_nothing_so_its_answer_is_awaited_in_full() {
    let mut scene = Scene::new("bearer").await;
    scene.times().linger = Duration::ZERO;
    let call = scene.call("POST /images/edits", &[("content-type", "multipart/form-data")], "--");
    let upstream = scene.accept().await;
    call.abort();
    tokio::time::sleep(Duration::from_millis(50)).await;
    upstream.answer("200 OK", r#"{"usage":{"total_tokens":12}}"#).await;
    assert_eq!(scene.cost().await, (12, false));
}

#[tokio::test]
async fn an_agent_that_stalls_pays_the_reservation_or_all_that_was_reported_beyond_it() {
    let opening = |input: u32| {
        let event =
            json!({ "type": "message_start", "message": { "usage": { "input_tokens": input } } });
        format!("data: {event}\n\n")
    };
    for (input, cost) in [(5, (RESERVED, true)), (9_000, (9_000, false))] {
        let mut scene = Scene::new("bearer").await;
        (scene.times().stall, scene.times().linger) = (Duration::from_millis(20), Duration::ZERO);
        let (call, mut upstream) = (scene.call(CHAT, &[], ASK), scene.accept().await);
        upstream.begin("text/event-stream").await;
        upstream.chunk(&opening(input)).await;
        upstream.chunk(WORD).await;
        let _unread = call.await;
        assert!(upstream.is_hung_up_on().await);
        assert_eq!(scene.cost().await, cost);
    }
}

#[tokio::test]
async fn a_revocation_stops_the_calls_under_way() {
    let mut scene = Scene::new("bearer").await;
    let (streaming, mut first) = (scene.call(CHAT, &[], ASK), scene.accept().await);
    first.begin("text/event-stream").await;
    let mut body = streaming.await.unwrap().into_body();
    let (waiting, mut second) = (scene.call(CHAT, &[], ASK), scene.accept().await);
    scene.rig.revoke(&scene.agent);
    assert_eq!((whole(waiting).await.code(), next(&mut body).await), ("session_revoked", None));
    assert!(first.is_hung_up_on().await && second.is_hung_up_on().await);
    assert_eq!(scene.cost().await, (RESERVED, true));
}

#[tokio::test]
async fn a_secret_bound_to_one_endpoint_is_metered_as_that_endpoint() {
    let mut scene = Scene::new("bearer").await;
    scene.bind(&format!("http://127.0.0.1:{}/chat/completions", scene.port()), "bearer").await;
    let call = scene.call("POST ", &[], ASK);
    assert!(scene.accept().await.answer("200 OK", "").await.contains("include_usage"));
    assert_eq!((whole(call).await.status, scene.cost().await), (200, (RESERVED, true)));
}
