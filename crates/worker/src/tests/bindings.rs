//! A secret's binding: stored, listed, sealed, moved and migrated.

use super::mock::{SECRET, Scene, whole};
use super::{OPERATOR, Rig, START, WORKER};
use crate::store::{Storage, Store};
use agentkeys_client::{WorkerClient, api};
use agentkeys_limits::{Handover, Home};
use serde_json::json;

fn bound(rig: &Rig) -> Option<(String, String)> {
    let bound = rig.engine().vault.entry(rig.master.account(), "mail").unwrap()?;
    Some((
        String::from_utf8(bound.secret.to_vec()).unwrap(),
        bound.binding.as_ref()?.auth.to_string(),
    ))
}

#[tokio::test]
async fn a_binding_outlasts_its_secret_and_goes_with_a_move() {
    let mut scene = Scene::new("header:X-Key").await;
    assert_eq!(scene.store(json!({ "secret": " rotated \r\n\n" })).await.status, 204);
    assert_eq!(bound(&scene.rig), Some(("rotated".into(), "header:x-key".into())));

    let upstream = format!("http://127.0.0.1:{}/base", scene.port());
    let Scene { rig, agent, .. } = &mut scene;
    let master = rig.login(&rig.master, None).await.token();
    let mut binding = json!({ "upstream": upstream, "auth": "header:x-key" });
    rig.send(
        "PUT",
        "/v1/credentials/other",
        &master,
        json!({ "secret": "x", "upstream": upstream }),
    )
    .await;
    assert_eq!(rig.get(&master, "/v1/credentials").await.body["bindings"]["mail"], binding);
    let routes =
        rig.engine().vault.binding(rig.master.account(), "mail").unwrap().unwrap().veiled();
    let scope =
        json!({ "services": ["mail", "maps"], "brokered": ["mail"], "routes": { "mail": routes } });
    assert!(!scope.to_string().contains("/base"));
    assert_eq!(rig.get(&agent.token, "/v1/credentials").await.body, scope);

    let handover =
        Some(Handover { from: WORKER, moved_at: START, deadline: u64::MAX, released: None });
    let home = Some(Home { worker: OPERATOR, handover });
    rig.chain.masters.values_mut().for_each(|master| master.home = home);
    rig.pass(0);
    binding["secret"] = "rotated".into();
    assert_eq!(rig.get(&master, "/v1/handover").await.body["mail"], binding);
}

#[tokio::test]
async fn a_binding_that_cannot_work_is_refused_and_changes_nothing() {
    let scene = Scene::new("bearer").await;
    for (body, phrase) in [
        (json!({ "secret": "x", "auth": "bearer" }), "needs an upstream"),
        (json!({ "secret": "x", "upstream": "127.0.0.1" }), "must be a URL"),
        (json!({ "secret": "x", "upstream": "http://127.0.0.1", "auth": "digest" }), "basic:USER"),
        (json!({ "secret": " \n" }), "blank"),
        (json!({ "secret": "two\nlines" }), "one line"),
        (json!({ "secret": "x".repeat(8_193) }), "8192"),
    ] {
        let answer = scene.store(body).await;
        assert!(answer.says(answer.code(), phrase), "{}", answer.body);
    }
    assert_eq!(bound(&scene.rig), Some((SECRET.into(), "bearer".into())));
}

#[tokio::test]
async fn editing_the_database_cannot_aim_a_secret_elsewhere() {
    let scene = Scene::new("bearer").await;
    scene.rig.sql("UPDATE credentials SET binding = replace(binding, '/base', '/else')");
    assert_eq!(whole(scene.call("GET /", &[], "")).await.status, 503);
    assert_eq!(scene.store(json!({ "secret": "rotated" })).await.status, 503);
    scene.rig.sql("UPDATE credentials SET binding = NULL");
    assert_eq!(scene.rig.read(&scene.agent).await.status, 503);
    assert!(scene.was_never_called());
}

#[tokio::test]
async fn a_binding_counts_towards_the_vault_and_is_backed_up() {
    let (scene, copy) = (Scene::new("bearer").await, tempfile::tempdir().unwrap());
    scene.rig.storage().backup(copy.path()).unwrap();
    let held = Storage::folder(copy.path()).holdings().unwrap()[0];
    assert!(held.bytes > (76 + SECRET.len() + "http://127.0.0.1/base".len()) as u64);
    assert_eq!(scene.rig.engine().vault.fill().unwrap().0, held.bytes as f64 / f64::from(1 << 30));
    let vault = crate::store::Vault::open(Store::open(copy.path()).unwrap().into(), 1).unwrap();
    assert_eq!(*vault.get(held.master, "mail").unwrap().unwrap(), SECRET.as_bytes());
    assert_eq!(Storage::folder(copy.path()).purge(&[held.master]).unwrap(), [held]);
}

#[tokio::test]
async fn a_worker_that_knows_no_bindings_is_not_sent_a_bound_secret() {
    let scene = Scene::unbound(Vec::new()).await;
    let old = WorkerClient::new(&format!("http://127.0.0.1:{}", scene.port())).unwrap();
    let list = async || scene.accept().await.answer("200 OK", r#"{"services":["mail"]}"#).await;
    assert!(tokio::join!(old.brokered("token"), list()).0.unwrap().is_empty());

    let secret = api::Secret { secret: SECRET.to_owned().into() };
    let binding = api::Binding::new("https://a.example", api::Auth::Bearer).unwrap();
    let (stored, seen) = tokio::join!(old.store_bound("token", "mail", &secret, &binding), list());
    assert!(stored.unwrap_err().to_string().contains("too old") && seen.starts_with("GET"));
    assert!(scene.was_never_called());
}

#[test]
fn the_first_releases_folder_is_migrated_by_a_worker_and_by_nothing_else() {
    let release = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/releases/0.1.0/home/worker");
    let [old, copy, restored] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    for file in std::fs::read_dir(release).unwrap().flatten() {
        std::fs::copy(file.path(), old.path().join(file.file_name())).unwrap();
    }
    let format = |dir: &tempfile::TempDir| -> u32 {
        let db = rusqlite::Connection::open(dir.path().join("worker.db")).unwrap();
        db.query_row("PRAGMA user_version", [], |row| row.get(0)).unwrap()
    };
    let held = Storage::folder(old.path()).holdings().unwrap();
    crate::backup(old.path(), copy.path()).unwrap();
    crate::restore(copy.path(), restored.path()).unwrap();
    assert_eq!(Storage::folder(old.path()).purge(&[held[0].master]).unwrap(), held[..1]);
    assert_eq!([&old, &copy, &restored].map(format), [1; 3]);

    for _ in 0..2 {
        let store = Store::open(restored.path()).unwrap();
        let vault = crate::store::Vault::open(store.into(), 1).unwrap();
        assert_eq!(*vault.get(held[0].master, "mail").unwrap().unwrap(), b"hunter2");
        assert!(vault.binding(held[0].master, "mail").unwrap().is_none());
        assert_eq!(
            (format(&restored), &Storage::folder(restored.path()).holdings().unwrap()),
            (3, &held)
        );
    }
}
