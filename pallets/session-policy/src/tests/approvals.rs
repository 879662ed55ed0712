//! Calls under `ask` rules, on the runtime whose accounts are public keys.

use super::foreign::{Foreign, Keys, RuntimeEvent, RuntimeOrigin, System, Tokens, new_ext};
use super::mock;
use crate::{Call, Event, SessionApprovals, WorkerLogs};
use agentkeys_limits::{Action, Approval, Breach, CallTerms, Money, PolicyVersion, Record};
use agentkeys_limits::{SessionId, Subject};
use frame_support::traits::fungible::Mutate;
use frame_support::{assert_noop, assert_ok, dispatch::GetDispatchInfo};
use sp_runtime::app_crypto::{Pair, ed25519, sr25519};
use sp_runtime::{AccountId32, traits::Dispatchable};

const WORKER: AccountId32 = AccountId32::new([1; 32]);
/// As the event has it, so that released programs can decode that.
const UNAPPROVED: [Breach; 1] = [Breach::WrongPolicy];

fn terms(rules: &[&str]) -> CallTerms {
    CallTerms { rules: mock::names(rules), ..CallTerms::default() }
}

fn call(rule: u8) -> Action<AccountId32> {
    Action::CallBegun { reserved: 0, bypassed: false, rule: Some(rule), held: Money(0) }
}

fn approved<P: Pair>(key: &P, id: SessionId, nonce: u64, secs: u32) -> Action<AccountId32> {
    let approval = Approval { call: [7; 32], nonce, secs, ..Approval::default() };
    let signature = key.sign(approval.message(&id).as_bytes());
    Action::Approved { approval: approval.signed(signature.as_ref().try_into().unwrap()) }
}

/// A session of `owner`'s whose second rule asks.
fn session(owner: &AccountId32) -> SessionId {
    System::set_block_number(1);
    super::foreign::DbCosts::set(frame_support::weights::constants::RocksDbWeight::get());
    Tokens::set_balance(owner, 1 << 100);
    let by = || RuntimeOrigin::signed(owner.clone());
    assert_ok!(Keys::declare_enforcer(RuntimeOrigin::signed(WORKER), 1));
    assert_ok!(Keys::set_home_worker(by(), WORKER));
    let terms = terms(&["allow git GET /**", "ask git DELETE /**"]);
    assert_ok!(Keys::create_session_with_terms(
        by(),
        WORKER,
        mock::names(&["git"]),
        None,
        None,
        terms
    ));
    Keys::sessions_of(owner.clone())[0]
}

/// The breaches in one batch, in a block of its own, under this `version` of the session.
fn submit(id: SessionId, version: u32, actions: &[Action<AccountId32>]) -> Vec<Breach> {
    System::set_block_number(System::block_number() + 1);
    System::reset_events();
    let (subject, timestamp) = (Subject::Session(id), Keys::now());
    let policy = PolicyVersion { session: version, resets: 0 };
    let record = |action| Record {
        subject: subject.clone(),
        service: Some(0),
        timestamp,
        count: 1,
        policy,
        action,
    };
    let records = Vec::from_iter(actions.iter().cloned().map(record)).try_into().unwrap();
    let first_seq = WorkerLogs::<Foreign>::get(WORKER).head.len;
    let call =
        super::foreign::RuntimeCall::Keys(Call::submit_audit { epoch: 0, first_seq, records });
    let declared = call.get_dispatch_info().call_weight;
    let kept = call.dispatch(RuntimeOrigin::signed(WORKER)).unwrap().actual_weight.unwrap();
    assert!(kept.all_lte(declared), "{kept:?} is kept of {declared:?}");
    let breaches = System::events().into_iter().filter_map(|it| match it.event {
        RuntimeEvent::Keys(Event::LimitBreached { breach, .. }) => Some(breach),
        RuntimeEvent::Keys(Event::RecordSkipped { reason, .. }) => panic!("{reason:?}"),
        _ => None,
    });
    breaches.collect()
}

#[test]
fn each_call_under_a_rule_that_asks_needs_a_signature_of_the_masters_that_is_unused() {
    fn with<P: Pair<Public: Into<AccountId32>>>() {
        let [master, worker] =
            ["//Master", "//Worker"].map(|uri| P::from_string(uri, None).unwrap());
        let id = session(&master.public().into());
        assert_eq!(submit(id, 1, &[call(0)]), []);
        assert_eq!(submit(id, 1, &[call(1)]), UNAPPROVED);
        for forged in [approved(&worker, id, 5, 0), approved(&master, [0; 32], 5, 0)] {
            assert_eq!(submit(id, 1, &[forged, call(1)]), UNAPPROVED.repeat(2));
        }
        let Action::Approved { approval } = approved(&master, id, 5, 0) else { unreachable!() };
        let stretched = Action::Approved { approval: Approval { secs: 9, ..approval } };
        assert_eq!(submit(id, 1, &[stretched]), UNAPPROVED);

        assert_eq!(submit(id, 1, &[Action::Approved { approval }]), []);
        assert_eq!(submit(id, 1, &[approved(&master, id, 6, 0), call(1), call(1)]), []);
        assert_eq!(submit(id, 1, &[call(1)]), UNAPPROVED);
        assert_eq!(submit(id, 1, &[approved(&master, id, 6, 0), call(1)]), UNAPPROVED.repeat(2));
    }
    new_ext().execute_with(with::<sr25519::Pair>);
    new_ext().execute_with(with::<ed25519::Pair>);
}

#[test]
fn a_cover_ends_and_leaves_the_approval_of_a_call_that_began_late() {
    new_ext().execute_with(|| {
        let master = sr25519::Pair::from_seed(&[3; 32]);
        let id = session(&master.public().into());
        // A block takes 12 seconds.
        assert_eq!(submit(id, 1, &[approved(&master, id, Keys::now(), 36), call(1), call(1)]), []);
        assert_eq!(submit(id, 1, &[call(1)]), []);
        assert_eq!(submit(id, 1, &[call(1), call(1)]), UNAPPROVED);

        assert_ok!(Keys::revoke_session(RuntimeOrigin::signed(master.public().into()), id));
        System::set_block_number(1_000_000);
        Keys::meet_deadline(Keys::next_due().unwrap());
        assert_eq!(SessionApprovals::<Foreign>::iter().count(), 0);
    });
}

#[test]
fn a_rule_is_judged_by_its_place_in_the_version_that_the_worker_applied() {
    new_ext().execute_with(|| {
        let owner = AccountId32::new([2; 32]);
        let id = session(&owner);
        let update = |version, rules: &[&str]| {
            let by = RuntimeOrigin::signed(owner.clone());
            assert_ok!(Keys::update_session(by, id, version, None, None, None, Some(terms(rules))));
        };
        update(1, &["allow git * /**", "ask git PUT /**"]);
        assert_eq!(submit(id, 1, &[call(1)]), UNAPPROVED);
        update(2, &["ask git PUT /**", "allow git * /**"]);
        assert_eq!(submit(id, 2, &[call(0)]), []);
        assert_eq!(submit(id, 3, &[call(1), call(255), call(0)]), UNAPPROVED);
    });
}

#[test]
fn a_master_whose_account_is_no_public_key_cannot_be_asked() {
    mock::run(|| {
        let id = mock::bound(mock::MASTER, CallTerms::default());
        let terms = Some(terms(&["ask git DELETE /**"]));
        let update = || {
            mock::Policies::update_session(mock::by(mock::MASTER), id, 1, None, None, None, terms)
        };
        assert_noop!(update(), mock::E::InvalidCallRule);
    });
}
