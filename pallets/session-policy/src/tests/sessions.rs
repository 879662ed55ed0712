use super::mock::{ADMIN, AGENT, Balances, DEPOSIT, DbCosts, E, Ended, FUNDS, GRACE, HardCap};
use super::mock::{MASTER, OTHER, Policies, RECORD_FEE, RuntimeOrigin, START, System, Test};
use super::mock::{WORKER, breaches, by, events, genesis, names, new_ext, pass, pot, read, record};
use super::mock::{run, session, session_of, submit};
use crate::WeightInfo;
use crate::{Event, GenesisSession, HoldReason, MasterTotals, Masters, Memberships, Sessions};
use crate::{SessionsOf, SubstrateWeight, Tombstones, WorkerKeys};
use agentkeys_limits::{Action, Breach, Budget, DAY_MS, Head, Link, MINUTE_MS, SessionId, Subject};
use frame_support::{assert_noop, assert_ok};
use frame_support::{traits::Hooks, weights::Weight};
use sp_runtime::BuildStorage;

#[test]
fn a_session_gets_the_defaults_a_home_and_a_deposit() {
    run(|| {
        assert_ok!(Policies::create_session(by(MASTER), AGENT, names(&["mail"]), None, None));
        let [
            home,
            Event::SessionCreated { session_id, owner, agent, read_rate_limit, expires_at, .. },
        ] = &events()[..]
        else {
            panic!("other events")
        };
        assert_eq!(*home, Event::HomeWorkerSet { owner: MASTER, worker: WORKER });
        assert_eq!(
            (*owner, *agent, *read_rate_limit, *expires_at),
            (MASTER, AGENT, 100, START + 30 * DAY_MS)
        );
        assert_eq!(Balances::reserved_balance(MASTER), DEPOSIT);
        assert_eq!(Policies::sessions_of(MASTER), [*session_id]);
        assert_eq!(Policies::effective_policy(*session_id).unwrap().worker, Some(WORKER));
    });
}

#[test]
fn each_bad_session_has_its_own_error() {
    run(|| {
        let create = |who, services, limit, ttl| {
            Policies::create_session(by(who), AGENT, services, limit, ttl)
        };
        let (mail, many) =
            (|| names(&["mail"]), |count: u8| (0..count).map(|n| vec![b'a' + n]).collect());
        assert_noop!(create(MASTER, mail(), Some(0), None), E::ZeroRateLimit);
        assert_noop!(create(MASTER, mail(), Some(10_001), None), E::RateLimitAboveHardCap);
        assert_noop!(create(MASTER, vec![], None, None), E::NoServices);
        assert_noop!(create(MASTER, names(&["a", "b", "a"]), None, None), E::DuplicateService);
        assert_noop!(create(MASTER, vec![vec![b'a'; 65]], None, None), E::ServiceNameTooLong);
        assert_noop!(create(MASTER, many(17), None, None), E::TooManyServices);
        for name in [&b""[..], b"..", b" a", b"a\nb", b"\xff"] {
            assert_noop!(create(MASTER, vec![name.to_vec()], None, None), E::InvalidServiceName);
        }
        assert_noop!(create(MASTER, mail(), None, Some(0)), E::ZeroLifetime);
        assert_noop!(create(MASTER, mail(), None, Some(31_536_001)), E::LifetimeTooLong);
        assert_noop!(create(AGENT, mail(), None, None), E::CannotAffordDeposit);
        assert_ok!(Balances::transfer_keep_alive(by(OTHER), AGENT, DEPOSIT));
        assert_noop!(create(AGENT, mail(), None, None), E::CannotAffordDeposit);

        assert_ok!(create(MASTER, vec![vec![b'a'; 64]], Some(10_000), Some(31_536_000)));
        (1..8).for_each(|_| create(MASTER, many(16), Some(1), Some(1)).unwrap());
        assert_noop!(create(MASTER, mail(), None, None), E::TooManySessions);
    });
}

#[test]
fn only_the_owner_changes_a_limit_and_the_cap_holds_there_too() {
    run(|| {
        let id = session_of(MASTER, Some(7), None);
        assert_noop!(Policies::set_read_rate_limit(by(AGENT), id, Some(9)), E::NotOwner);
        assert_noop!(Policies::revoke_session(by(ADMIN), id), E::NotOwner);
        assert_noop!(Policies::set_read_rate_limit(by(MASTER), id, Some(0)), E::ZeroRateLimit);
        assert_noop!(
            Policies::set_read_rate_limit(by(MASTER), id, Some(10_001)),
            E::RateLimitAboveHardCap
        );
        assert_noop!(Policies::set_read_rate_limit(by(MASTER), [0; 32], None), E::UnknownSession);
        assert_ok!(Policies::set_read_rate_limit(by(MASTER), id, None));
        assert_eq!(
            events(),
            [Event::ReadRateLimitSet { session_id: id, read_rate_limit: 100, version: 1 }]
        );
    });
}

fn with_genesis_session(read_rate_limit: Option<u32>) -> sp_io::TestExternalities {
    let mut genesis = genesis();
    let services = vec!["mail".into()];
    genesis.policies.sessions = vec![GenesisSession {
        owner: MASTER,
        agent: AGENT,
        services,
        read_rate_limit,
        expires_at: START,
    }];
    genesis.build_storage().unwrap().into()
}

#[test]
fn a_genesis_session_is_like_any_other() {
    with_genesis_session(None).execute_with(|| {
        assert_eq!(
            Sessions::<Test>::iter_values().map(|s| s.read_rate_limit).collect::<Vec<_>>(),
            [100]
        );
        assert_ok!(Policies::do_try_state());
    });
}

#[test]
#[should_panic(expected = "RateLimitAboveHardCap")]
fn the_cap_holds_at_genesis() {
    with_genesis_session(Some(10_001));
}

#[test]
fn a_lower_cap_binds_existing_sessions() {
    run(|| {
        let id = session_of(MASTER, Some(10_000), None);
        HardCap::set(200);
        assert_eq!(Policies::effective_policy(id).unwrap().read_rate_limit, 200);
        assert_eq!(breaches(&submit(vec![read(id); 300])), []);
        pass(GRACE + MINUTE_MS + 1);
        assert_eq!(breaches(&submit(vec![read(id); 201])), [Breach::OverLimit]);
    });
}

#[test]
fn a_revoked_session_takes_its_last_reads_and_then_leaves_only_a_link() {
    run(|| {
        let id = session();
        let last = read(id);
        pass(1_000);
        assert_ok!(Policies::revoke_session(by(MASTER), id));
        assert_eq!((Policies::effective_policy(id), Ended::get()), (None, vec![id]));
        assert_noop!(Policies::revoke_session(by(MASTER), id), E::UnknownSession);

        let seen = submit(vec![last, record(Subject::Session(id), Action::Closed)]);
        let [Event::CredentialRead { .. }, Event::SessionClosed { head, .. }, _] = &seen[..] else {
            panic!("{seen:?}")
        };
        let mut expected = Head::default();
        expected.link(
            &Link::Closed {
                session_id: id,
                owner: MASTER,
                head: *head,
                block: System::block_number(),
            },
            sp_io::hashing::blake2_256,
        );
        assert_eq!((head.len, Masters::<Test>::get(MASTER).unwrap().head), (1, expected));
        assert_eq!(Balances::free_balance(MASTER), FUNDS);
        assert_ne!(session(), id);
    });
}

#[test]
fn expiry_is_exact_and_cleanup_is_bounded_and_earliest_first() {
    run(|| {
        let ids: Vec<_> = (1..=5).rev().map(|secs| session_of(MASTER, None, Some(secs))).collect();
        pass(999);
        assert_eq!(Policies::sessions_of(MASTER).len(), 5);
        pallet_timestamp::Now::<Test>::put(START + 5_000);
        assert!(Policies::sessions_of(MASTER).is_empty());
        assert_eq!(Policies::on_idle(0, Weight::zero()), Weight::zero());
        pass(0);
        assert_eq!(Ended::get(), [ids[4], ids[3], ids[2]]);
        pass(0);
        assert_eq!(Balances::reserved_balance(MASTER), 5 * DEPOSIT);
        // The worker never closes them.
        pass(7 * DAY_MS - 1);
        assert_eq!(Tombstones::<Test>::iter().count(), 5);
        pass(1);
        pass(0);
        assert_eq!(
            (Balances::reserved_balance(MASTER), Tombstones::<Test>::iter().count()),
            (0, 0)
        );
    });
}

#[test]
fn try_state_notices_each_kind_of_damage() {
    let damages: [fn(SessionId); 8] = [
        |id| SessionsOf::<Test>::remove(MASTER, id),
        |id| Sessions::<Test>::mutate_extant(id, |session| session.deposit -= 1),
        |id| Sessions::<Test>::mutate_extant(id, |session| session.expires_at += 1),
        |_| Masters::<Test>::mutate_extant(MASTER, |master| master.budget = Budget::default()),
        |_| WorkerKeys::<Test>::insert(OTHER, WORKER),
        |_| Memberships::<Test>::remove(MASTER),
        |_| MasterTotals::<Test>::mutate(|totals| totals.prepaid += 1),
        |_| {
            assert_ok!(Policies::prepay_records(by(MASTER), 2));
            assert_ok!(Balances::force_set_balance(RuntimeOrigin::root(), pot(), RECORD_FEE));
        },
    ];
    for damage in damages {
        new_ext().execute_with(|| {
            pass(START);
            let id = session();
            submit(vec![read(id)]);
            damage(id);
            assert!(Policies::do_try_state().is_err());
        });
    }
}

#[test]
fn a_slashed_deposit_breaks_no_invariant_and_the_session_still_goes() {
    use frame_support::traits::fungible::BalancedHold;
    run(|| {
        let ids = [session(), session()];
        drop(Balances::slash(&HoldReason::Session.into(), &MASTER, DEPOSIT + 30));
        for id in ids {
            assert_ok!(Policies::do_try_state());
            assert_ok!(Policies::revoke_session(by(MASTER), id));
            submit(vec![record(Subject::Session(id), Action::Closed)]);
        }
        assert_eq!(Balances::free_balance(MASTER), FUNDS - DEPOSIT - 30);
    });
}

/// Database costs so large that a weight's digits show its reads and its writes.
#[test]
fn a_masters_new_session_takes_at_most_six_reads_and_six_writes() {
    const READ: u64 = 1_000_000_000_000;
    DbCosts::set(frame_support::weights::RuntimeDbWeight { read: READ, write: 100 * READ });
    let weight = SubstrateWeight::<Test>::create_session();
    let (reads, writes) = (weight.ref_time() / READ % 100, weight.ref_time() / READ / 100);
    assert!((1..=6).contains(&reads) && (1..=6).contains(&writes), "{weight}");
}
