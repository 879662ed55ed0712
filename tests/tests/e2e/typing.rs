//! What the command shows can be typed back.

use agentkeys_client::{Key, Scheme, blake2_256, hex32};
use agentkeys_tests::{Cli, Net, account, eventually};
use codec::Encode;
use serde_json::{Value, json};

const TOKEN: u128 = 10u128.pow(12);

/// The value on a `name  value` line.
#[track_caller]
fn field<'a>(shown: &'a str, name: &str) -> &'a str {
    let value = shown.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in {shown}")).trim()
}

/// The rest of the first word that starts so.
#[track_caller]
fn after<'a>(shown: &'a str, start: &str) -> &'a str {
    let rest = shown.split_whitespace().find_map(|word| word.strip_prefix(start));
    rest.unwrap_or_else(|| panic!("no {start} in {shown}"))
}

#[tokio::test(flavor = "multi_thread")]
async fn shown_amounts_and_keys_names_are_taken_back() {
    let mut net = Net::single().await;
    let cli = &mut net.cli;
    cli.env.extend([("AGENTKEYS_PASSPHRASE", "pw".into()), ("AGENTKEYS_MASTER", "savings".into())]);
    let address = cli.json("key new savings --encrypt")["address"].take();
    cli.env.truncate(1);
    let (cli, address) = (&*cli, address.as_str().unwrap());
    let balance =
        || cli.json("balance savings")["balance"].as_str().unwrap().parse::<u128>().unwrap();

    cli.run("transfer savings 2 --key //Alice").fails_with("cannot send 0.000000000002 AKEY");
    let sent = cli.run("transfer savings 1.5 --key //Alice");
    assert!(sent.err.contains(&format!("Sent 1.5 AKEY to {address}.")), "{sent:?}");
    cli.run("transfer savings 7 --key //Alice").ok();
    let shown = cli.run("balance savings").ok();
    assert_eq!((field(&shown, "balance"), balance()), ("1.500000000007 AKEY", TOKEN * 3 / 2 + 7));
    // Unquoted, as a shell would split it.
    let (to, amount) = (field(&shown, "address"), field(&shown, "balance"));
    cli.run(&format!("transfer {to} {amount} --key //Alice")).ok();
    for (line, cause) in [
        ("savings 1,5", "comma"),
        ("savings 1 500", "no space"),
        ("savings -1.5", "negative"),
        ("savings 0.0000000000001", "only 12 decimals"),
        ("savings 1.5 DOT", "AKEY, not DOT"),
        ("saivngs 1.5", "did you mean `savings`?"),
        (&format!("{address:.10}... 1.5"), "shortened address"),
        (&format!("{address:.47} 1.5"), "checksum"),
    ] {
        cli.run(&format!("transfer {line} --key //Alice")).fails_with(cause);
    }
    assert_eq!(balance(), 3 * TOKEN + 14);

    let (status, exact) = (cli.run("paymaster status").ok(), cli.json("paymaster status"));
    let (cap, mark) = (field(&status, "balance"), field(&status, "record_fee"));
    let set = cli.json(&format!(
        "paymaster set --daily-cap {cap} --low-mark {mark} --reason why --key //Alice"
    ));
    assert_eq!([&set["daily_cap"], &set["low_mark"]], [&exact["balance"], &exact["record_fee"]]);
    cli.run("paymaster withdraw savings 250 mAKEY --key //Alice").ok();
    assert_eq!(balance(), 3 * TOKEN + 14 + TOKEN / 4);
    let row = cli.run("usage --action paymaster_withdrawn").ok();
    let funded = cli.json(&format!("paymaster fund {} AKEY --key //Alice", after(&row, "amount=")));
    assert_eq!(funded["balance"], exact["balance"]);

    cli.run("admin ban savings --reason why --key //Alice").ok();
    let table = cli.run("usage --action ban --master savings").ok();
    cli.run(&format!("admin unban {} --reason why --key //Alice", after(&table, "master="))).ok();
    assert_eq!(cli.json("usage --action unban")[0]["master"], address);
}

/// A master's `number`th session, for the genesis block, with an id that starts with `start`.
fn session_starting(start: &str, master: &str, number: u64, agent: &str) -> (String, Value) {
    let (master, agent) = (account(master), account(agent));
    let mut attempts = (0u32..).map(|attempt| {
        let services = vec!["mail".to_owned(), format!("spare-{attempt}")];
        let seed = (b"agentkeys/session", master, number, agent, &services, 0u64);
        (hex32(&blake2_256(&seed.encode())), services)
    });
    let (id, services) = attempts.find(|(id, _)| id.starts_with(start)).unwrap();
    let expires_at = 4_000_000_000_000u64;
    (id, json!({ "owner": master, "agent": agent, "services": services, "expiresAt": expires_at }))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_id_finds_its_session_and_never_a_strangers_that_looks_like_it() {
    let [(ours, a), (strangers, b), (twin, c), (other_twin, d)] = [
        session_starting("0xaaaa", "//Alice", 0, "//Bob"),
        session_starting("0xaaaa", "//Dave", 0, "//Bob"),
        session_starting("0xbbbb", "//Alice", 1, "//Charlie"),
        session_starting("0xbbbb", "//Alice", 2, "//Charlie"),
    ];
    let mut net = Net::custom(|spec| {
        spec["genesis"]["runtimeGenesis"]["patch"]["sessionPolicy"]["sessions"] =
            json!([a, b, c, d]);
    })
    .await;
    net.cli.pipe("key import boss", "//Alice").ok();
    let _worker = net.add_worker("//One", "trusted_masters = ['boss']").await;
    let (cli, chain) = (&net.cli, net.nodes[0].chain().await);
    cli.pipe("store mail --key boss", "hunter2").ok();
    let lists = |line: &str, ids: [&str; 2]| {
        let outcome = cli.run(line);
        assert!(ids.iter().all(|id| outcome.err.contains(id)), "{outcome:?}");
        outcome.fails_with("2 sessions match");
    };

    lists("session revoke bbbb --key boss", [&twin, &other_twin]);
    lists("read mail --session 0xBBBB --key //Charlie", [&twin, &other_twin]);
    assert_eq!(cli.json("session list --key boss").as_array().unwrap().len(), 3);
    lists("session show aaaa", [&ours, &strangers]);
    assert_eq!(cli.json("session show aaaa --master boss")["session_id"], ours);
    cli.run("read mail --session aaaa --key //Bob").fails_with("several masters");
    cli.run("read mail --session aaaa --master boss --sync-audit --key //Bob").ok();
    assert_eq!(cli.json("token --session aaaa --key //Bob")["session_id"], ours);
    assert_eq!(cli.json("session set-limit aaaa 7 --key boss")["session_id"], ours);

    let short = format!("0x{}", after(&cli.run("usage").ok(), "0x"));
    assert!(short.ends_with("...") && short.len() < 20, "{short}");
    for form in [&short, &short[2..10], &format!("{ours:.8}…{}", &ours[62..])] {
        assert_eq!(cli.json(&format!("session show {form}"))["session_id"], ours);
    }
    let budget = |id: &str| cli.json(&format!("paymaster budget --session {id} --key boss"));
    assert_eq!(budget(&short), budget(&ours));
    let use_only = cli.json("session create --agent //Eve --service mail --use-only --key boss");
    let id = use_only["session_id"].as_str().unwrap();
    assert_eq!(cli.json(&format!("token --session {id:.10}... --key //Eve"))["session_id"], id);

    assert!(cli.run("session revoke aaaa --key boss").err.contains(&format!("Revoked {ours}")));
    eventually("the session to be closed", async || {
        let left = chain.finalized().await.ok()?.grants(Some(account("//Alice"))).await.ok()?;
        left.iter().all(|(_, id, _)| hex32(id) != ours).then_some(())
    })
    .await;
    // The stranger's is now the only one on the chain that matches.
    cli.run("session revoke aaaa --key boss").fails_with("no session of this master");
    cli.run("token --session 0xaaaa... --key //Bob").fails_with("revoked");
    std::fs::remove_dir_all(cli.home().join("choices")).unwrap();
    cli.run("token --session aaaa --key //Bob").fails_with("no live session");
    lists("usage --session aaaa", [&ours, &strangers]);
    cli.run("usage --session cccccccc").fails_with("no session matches");
    let export = cli.run(&format!("audit export --session {short}")).ok();
    assert!(export.contains(&ours) && !export.contains(&strangers));

    let settings = format!("session = '{short}'\nmaster = 'boss'");
    std::fs::write(cli.home().join("config.toml"), settings).unwrap();
    assert_eq!(cli.json("usage --action read")[0]["session_id"], ours);
    net.cli.env.push(("AGENTKEYS_SESSION", format!("{twin:.10}")));
    assert_eq!(net.cli.json("token --key //Charlie")["session_id"], twin);
}

#[test]
fn no_part_of_a_key_is_ignored_in_silence_and_a_stored_key_keeps_its_account() {
    let (mut cli, seed) = (Cli::default(), format!("0x{}", "07".repeat(32)));
    cli.env.push(("AGENTKEYS_NODE", "ws://127.0.0.1:1".into()));
    let export = json!({
        "address": Key::from_uri(&seed, Scheme::Ed25519).unwrap().account(),
        "encoded": "BwcH".repeat(39),
        "encoding": { "content": ["pkcs8", "ed25519"], "type": ["none"] },
    });
    for (text, cause) in [
        (format!("{seed}///hunter2"), "no effect after a 0x seed"),
        (format!("{}//0///hunter2\r\n", seed.to_uppercase()), "no effect after a 0x seed"),
        (format!("0x{}///hunter2", "08".repeat(64)), "no path or password"),
        (format!("0x{}", "07".repeat(64)), "bits have no effect"),
        (format!("{export}///hunter2"), "cannot follow an export"),
    ] {
        let outcome = cli.pipe("key import refused", text);
        assert!(!outcome.err.contains("hunter2") && !outcome.err.contains("0707"), "{outcome:?}");
        outcome.fails_with(cause);
    }
    assert_eq!(cli.json("key list"), json!([]));
    for (line, text, warning) in [
        ("a", format!("{seed}//007"), "same key as //7"),
        ("b", format!("{seed}//x \n"), "was dropped"),
        ("c", "//mine".into(), "everybody knows"),
        ("d --scheme sr25519", export.to_string(), "--scheme has no effect"),
        ("e", format!("my key: {export}"), "around the export"),
    ] {
        let outcome = cli.pipe(&format!("key import {line}"), text);
        assert!(outcome.err.contains(warning), "{outcome:?}");
        outcome.ok();
    }
    assert!(!cli.pipe("key import plain", &seed).err.contains("Warning"));

    // As release 0.1.0 stored it.
    let secret = json!({ "plain": format!("{seed}///hunter2") });
    let old =
        json!({ "version": 1, "address": account(&seed), "scheme": "sr25519", "secret": secret });
    std::fs::write(cli.home().join("keys/old.json"), old.to_string()).unwrap();
    let unlocked = cli.run("paymaster fund 1 --key old");
    assert!(unlocked.err.contains("works as it always has, but a ///password"), "{unlocked:?}");
    unlocked.fails_with("cannot reach the node");
    cli.run("paymaster fund 1 --key Old").fails_with("did you mean `old`?");
}

#[test]
fn a_key_named_in_the_settings_is_needed_only_by_the_commands_that_use_it() {
    let cli = Cli::default();
    let settings = "master = 'boss'\n[worker]\ntrusted_masters = ['boss']";
    std::fs::write(cli.home().join("config.toml"), settings).unwrap();
    cli.run("worker --key //One").fails_with("line 3: no stored key has that name");
    cli.run("completions bash").ok();
    cli.run("home show").fails_with("the master: no stored key has that name");
    cli.run("vault list").fails_with("not a worker's data folder");
    cli.run("backup copy").fails_with("not a worker's data folder");
    cli.pipe("key import boss", "//Alice").ok();
}
