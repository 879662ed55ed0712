//! No master takes the outbox, the vault or the paymaster's cap from another.

use super::{Agent, Rig, START, WORKER, key};
use crate::store::Full;
use agentkeys_client::{Account, Master};
use agentkeys_limits::{DAY_MS, Home};
use serde_json::json;

/// Makes a new master of this worker's the one that the rig acts for.
fn next_master(rig: &mut Rig) -> Account {
    rig.master = key(&format!("//Master{}", rig.chain.masters.len()));
    let home = Some(Home { worker: WORKER, handover: None });
    rig.chain.masters.insert(rig.master.account(), Master { home, ..Master::default() });
    rig.pass(0);
    rig.master.account()
}

async fn agents<const N: usize>(rig: &mut Rig) -> [Agent; N] {
    let mut agents = Vec::new();
    for _ in 0..N {
        next_master(rig);
        agents.push(rig.grant(10_000).await);
    }
    agents.try_into().ok().unwrap()
}

#[tokio::test]
async fn a_flooder_is_refused_until_its_own_records_land_and_a_restart_forgets_nothing() {
    let mut rig = Rig::with(|settings| settings.max_outbox = 160.try_into().unwrap());
    let [first, second, polite] = agents(&mut rig).await;
    let sibling = rig.grant(10_000).await;
    assert_eq!((rig.drain(&first).await, rig.drain(&second).await), (60, 30));
    rig.restart().await;
    assert!(rig.read(&first).await.says("audit_unavailable", "60 audit records"));
    let check = rig.send("POST", "/v1/check", &first.token, json!({ "action": "message" })).await;
    assert!(check.says("audit_unavailable", "share of the outbox"));
    assert_eq!(rig.get(&first.token, "/v1/credentials").await.status, 200);
    assert_eq!(rig.get("", "/healthz").await.status, 200);
    // Sessions of one master have one share between them.
    assert_eq!((rig.drain(&sibling).await, rig.drain(&polite).await), (15, 0));

    rig.engine().outbox.set_finalized((0, 60));
    assert_eq!(rig.drain(&first).await, 38);
}

#[tokio::test]
async fn an_outbox_that_is_full_at_the_start_has_room_on_top_until_it_drains() {
    let mut rig = Rig::new();
    let [flooder, polite] = agents(&mut rig).await;
    for _ in 0..600 {
        rig.read(&flooder).await;
    }
    rig.settings.max_outbox = 512.try_into().unwrap();
    rig.restart().await;
    assert_eq!((rig.drain(&flooder).await, rig.drain(&polite).await), (0, 2));
    rig.engine().outbox.set_finalized((0, 602));
    rig.pass(0);
    assert_eq!(rig.drain(&flooder).await, 192);
}

#[tokio::test]
async fn what_the_workers_funds_cover_is_shared_too() {
    let mut rig = Rig::new();
    rig.chain.facts.balance = 100 * 540 + 160 * 41;
    let [flooder, polite] = agents(&mut rig).await;
    assert_eq!(rig.drain(&flooder).await, 60);
    assert!(rig.read(&flooder).await.says("audit_unavailable", "the worker's funds"));
    assert_eq!(rig.read(&polite).await.status, 200);
}

/// Stores rows of 16 KiB until one is refused, and returns how many the master then has, and why.
fn stuff(rig: &Rig, master: Account) -> (usize, Full) {
    let (engine, secret) = (rig.engine(), "x".repeat(16_384 - 75));
    let put = |name: usize| {
        engine.vault.put(master, &format!("{name:03}"), &secret, engine.trusts(&master)).unwrap()
    };
    (0..).find_map(|name| Some((name, put(name).err()?))).unwrap()
}

#[tokio::test]
async fn with_no_trust_graph_strangers_take_no_allotment_and_never_the_last_quarter() {
    let mut rig = Rig::with(|settings| settings.max_vault_mib = 1.try_into().unwrap());
    let (old, listed) = (next_master(&mut rig), next_master(&mut rig));
    rig.engine().vault.put(old, "000", "x", false).unwrap().unwrap();
    let strangers: Vec<_> = (0..6).map(|_| next_master(&mut rig)).collect();
    let stuffed: Vec<_> = strangers.iter().map(|stranger| stuff(&rig, *stranger)).collect();
    assert_eq!(stuffed[0], (28, Full::BeyondAllotment));
    assert!(stuffed[1..5].iter().all(|stuffed| *stuffed == (4, Full::BeyondAllotment)));
    assert_eq!(stuffed[5], (0, Full::Newcomers));

    rig.restart().await;
    assert_eq!(stuff(&rig, old), (4, Full::BeyondAllotment));
    assert_eq!(stuff(&rig, listed), (0, Full::Newcomers));
    rig.settings.trusted_masters.insert(listed);
    rig.engine().reload(rig.settings.clone()).unwrap();
    assert_eq!(stuff(&rig, listed), (16, Full::Vault));

    let purged = rig.storage().purge(&[strangers[0], strangers[5]]).unwrap();
    let had: Vec<_> = purged.iter().map(|had| (had.credentials, had.bytes)).collect();
    assert_eq!(had, [(28, 28 * 16_384), (0, 0)]);
    assert_eq!(stuff(&rig, strangers[5]), (4, Full::BeyondAllotment));
    let left = rig.storage().holdings().unwrap();
    assert_eq!((left.len(), left[0].master), (7, listed));
}

#[tokio::test]
async fn with_no_trust_graph_a_new_master_stops_at_the_slice_and_an_old_one_at_its_ration() {
    const LONE: u128 = 41;
    let mut rig = Rig::new();
    let [old, new] = agents(&mut rig).await;
    rig.chain.since.insert(rig.master.account(), Some(START));
    rig.chain.facts.masters_at_dawn = Some(5);
    let spend = |rig: &mut Rig, spent: u128| {
        let pot = &mut rig.chain.facts.paymaster;
        pot.sponsorship.daily_cap = 100 * LONE;
        (pot.today.day, pot.today.spent, pot.today.isolated) = (START / DAY_MS, spent, 25 * LONE);
        rig.pass(0);
    };
    spend(&mut rig, 25 * LONE);
    assert_eq!(rig.read(&new).await.code(), "audit_budget_exhausted");
    assert_eq!(rig.read(&old).await.status, 200);
    spend(&mut rig, 75 * LONE);
    assert_eq!(rig.drain(&old).await, 4);
}
