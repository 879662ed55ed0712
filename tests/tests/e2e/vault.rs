//! Strangers in an open worker's vault, and its backups.

use agentkeys_tests::{Cli, Net, Signal, account, binary, copy};
use serde_json::json;
use std::os::unix::{fs::PermissionsExt, process::CommandExt};
use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, fs, process::Command};

#[tokio::test(flavor = "multi_thread")]
async fn strangers_stop_no_existing_or_trusted_master_and_a_purge_frees_their_room() {
    let net = Net::single().await;
    let mut worker = net.add_worker("//One", "max_vault_mib = 1").await;
    let cli = &net.cli;
    let store = |master: &str, name: &str, bytes: usize| {
        cli.pipe(&format!("store {name} --key {master}"), "x".repeat(bytes))
    };
    cli.grant("//Bob", "//Agent", "");
    let hoard = cli.caller(&worker.url, "//Agent", &cli.grant("//Eve", "//Agent", ""));
    cli.run("transfer //Late 10_000_000_000_000 --key //Alice").ok();

    let big =
        (0..).take_while(|n| store("//Eve", &format!("s{n}"), 32_768).code == Some(0)).count();
    store("//Bob", "maps", 32_768).ok();
    assert_eq!(big, 13);
    store("//Eve", "more", 32_768).fails_with("at most 64 KiB");
    for stranger in ["//Charlie", "//Dave", "//Ferdie", "//Two"] {
        store(stranger, "mail", 1).ok();
    }
    store("//Late", "mail", 1).fails_with("room only for masters that it has already");
    store("//Bob", "more", 30_000).ok();
    // The operator trusts itself fully, and then another through the graph.
    cli.run("trust set //Dave 0.5 --key //Alice").ok();
    for (trusted, name) in [("//Alice", "one"), ("//Dave", "one"), ("//Dave", "two")] {
        store(trusted, name, 32_768).ok();
    }

    let vault = |line: &str| format!("vault {line} --config {}", worker.settings.display());
    let (list, purge) = (vault("list"), vault("purge //Eve"));
    let largest = cli.json(&list)[0].clone();
    assert_eq!(
        (&largest["master"], &largest["credentials"]),
        (&json!(account("//Eve")), &json!(14))
    );
    assert_eq!(hoard.read().await.code(), "ok");
    assert_eq!(cli.json(&purge), json!([largest]));
    assert_eq!(hoard.read().await.code(), "not_found");
    store("//Late", "mail", 1).ok();
    assert_eq!(cli.run("read mail --key //Agent --master //Bob").ok(), "hunter2\n");

    assert!(worker.process.stop(Signal::TERM).await.success());
    assert_eq!(cli.json(&purge)[0]["credentials"], 0);
    assert_eq!(cli.json(&list).as_array().unwrap().len(), 7);
    cli.run("vault purge //Bob --data-dir nowhere").fails_with("not a worker's data folder");
}

/// Every file in a folder, with its bytes.
fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn a_backup_in_a_read_only_folder_restores_for_a_user_who_is_not_root_and_is_not_changed() {
    const NOBODY: u32 = 65_534;
    let (cli, allow) = (Cli::default(), |path: &Path, mode| {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    });
    let release = Path::new(env!("CARGO_MANIFEST_DIR")).join("releases/0.1.0/home/worker");
    let [old, new, program] = ["old", "new", "agentkeys"].map(|name| cli.home().join(name));
    copy(&release, &old);
    copy(&release, &cli.home().join("worker"));
    let held = cli.json("vault list");
    cli.run("backup new").ok();
    // Root may write anywhere, and its own folders are closed to others.
    let built = binary("agentkeys");
    fs::hard_link(&built, &program).or_else(|_| fs::copy(&built, &program).map(drop)).unwrap();
    allow(cli.home(), 0o777);

    for backup in [old, new] {
        let (before, restored) = (files(&backup), backup.with_extension("restored"));
        before.keys().for_each(|file| allow(file, 0o444));
        allow(&backup, 0o555);
        let mut restore = Command::new(&program);
        restore.env_clear().env("AGENTKEYS_HOME", cli.home()).current_dir(cli.home());
        restore.arg("restore").arg(&backup).arg("--data-dir").arg(&restored);
        if rustix::process::geteuid().is_root() {
            restore.uid(NOBODY).gid(NOBODY);
        }
        let output = restore.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert_eq!(files(&backup), before);
        allow(&backup, 0o755);
        let mode = |file: &PathBuf| file.metadata().unwrap().permissions().mode() & 0o777;
        assert!(files(&restored).keys().all(|file| mode(file) == 0o600));
        assert_eq!(cli.json(&format!("vault list --data-dir {}", restored.display())), held);
    }
}
