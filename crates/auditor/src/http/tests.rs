use crate::fixtures::*;
use crate::service::{Auditor, now};
use crate::{Settings, settings::Thresholds};
use serde_json::{Value, json};

struct Server {
    url: String,
    _folder: tempfile::TempDir,
}

impl Server {
    async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let auditor = Auditor::open(settings(folder.path())).unwrap();
        let then = now() - 1_500;
        let events = [
            record(1, READ, then, 1),
            record(1, READ, then, 1),
            record(1, REFUSAL, then, 40),
            fee(7),
        ];
        auditor.index.append(&[block(1, then + 1_500, events)]).unwrap();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(super::serve(auditor, listener));
        Self { url, _folder: folder }
    }

    async fn get(&self, path: &str) -> reqwest::Response {
        agentkeys_client::http_client(&self.url)
            .unwrap()
            .get(format!("{}{path}", self.url))
            .send()
            .await
            .unwrap()
    }

    async fn json(&self, path: &str) -> Value {
        self.get(path).await.json().await.unwrap()
    }
}

#[tokio::test]
async fn rows_come_in_pages_and_sums_count_folded_refusals() {
    let server = Server::start().await;
    assert_eq!(server.json("/api/rows?limit=2").await["next"], "1-1");
    let rest = server.json("/api/rows?limit=1&after=1-1").await;
    assert_eq!((&rest["rows"][0]["attempted_rate"], &rest["next"]), (&json!(101), &Value::Null));
    let summary = server.json("/api/summary?hours=720").await;
    assert_eq!(
        (&summary["offenders"][0]["refusals"], &summary["lag"]["millis"]),
        (&json!(40), &json!(1_500))
    );
    let metrics = server.get("/metrics").await.text().await.unwrap();
    assert!(metrics.contains("agentkeys_auditor_rows{kind=\"served\"} 2\n"), "{metrics}");
}

#[tokio::test]
async fn a_bad_request_is_told_its_fault() {
    let server = Server::start().await;
    for (path, status, complaint) in [
        ("/api/rows?limit=1001", 400, "1 to 1000"),
        ("/api/rows?sesion=1", 400, "sesion"),
        ("/api/rows?session=0x12", 400, "64 hex digits"),
        ("/api/rows?master=bob", 400, "SS58"),
        ("/api/rows?action=reed", 400, "rate_limit_exceeded"),
        ("/api/rows?after=9", 400, "BLOCK-EVENT"),
        ("/api/rows?since=2&until=1", 400, "later"),
        ("/api/summary?hours=0", 400, "1 to 720"),
        ("/api/blocks/x", 400, "whole number"),
        ("/api/blocks/2", 404, "not indexed"),
    ] {
        let response = server.get(path).await;
        assert_eq!(response.status(), status, "{path}");
        assert!(response.text().await.unwrap().contains(complaint), "{path}");
    }
    let huge = u64::MAX;
    assert_eq!(
        server.json(&format!("/api/rows?after={huge}-9&until={huge}")).await["rows"],
        json!([])
    );
}

#[tokio::test]
async fn the_page_may_load_only_its_own_files() {
    let response = Server::start().await.get("/").await;
    let policy = response.headers()["content-security-policy"].to_str().unwrap();
    assert!(
        response.status().is_success()
            && policy.starts_with("default-src 'none'")
            && !policy.contains("unsafe")
    );
}

#[test]
fn bad_settings_are_named_and_a_webhook_is_never_quoted() {
    let sound = || settings("index".as_ref());
    for (settings, complaint) in [
        (Settings { nodes: vec![], ..sound() }, "auditor.nodes"),
        (Settings { nodes: vec!["http://127.0.0.1".into()], ..sound() }, "ws://"),
        (Settings { webhook: Some("hook/secret".into()), ..sound() }, "auditor.webhook"),
        (
            Settings { alerts: Thresholds { stall_secs: 0, ..sound().alerts }, ..sound() },
            "stall_secs",
        ),
    ] {
        let said = settings.check().unwrap_err().to_string();
        assert!(said.contains(complaint) && !said.contains("secret"), "{said}");
    }
}
