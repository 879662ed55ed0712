//! The targets for weights, worked out from the measured ones with database costs included.

use crate::*;
use frame_support::dispatch::{DispatchClass, GetDispatchInfo};
use frame_support::weights::Weight;
use pallet_session_policy::limits::{Action, PolicyVersion, Record, Subject};
use pallet_session_policy::{Call, Config, WeightInfo};
use sp_runtime::traits::TransactionExtension;

type Measured = <Runtime as Config>::WeightInfo;

fn batch(records: u32, sessions: u32, action: impl Fn(u32) -> Action<AccountId>) -> RuntimeCall {
    let record = |n| Record {
        subject: Subject::Session([(n % sessions) as u8; 32]),
        service: Some(0),
        timestamp: 0,
        count: 1,
        policy: PolicyVersion::default(),
        action: action(n),
    };
    let records = (0..records).map(record).collect::<Vec<_>>().try_into().unwrap();
    Call::submit_audit { epoch: 0, first_seq: 0, records }.into()
}

/// What an extrinsic costs beyond its call.
fn overhead(call: &RuntimeCall) -> Weight {
    let extensions = sp_io::TestExternalities::default().execute_with(|| signing::extensions(0));
    config::Weights::get().get(DispatchClass::Normal).base_extrinsic + extensions.weight(call)
}

/// Both sides are taken after their refund for classes that were known already, which is the harder case.
#[test]
fn a_batched_record_costs_at_most_a_fortieth_of_a_lone_one() {
    let extra = overhead(&batch(1, 1, |_| Action::Read { bypassed: false }));
    let lone = (extra + Measured::submit_audit(1, 1)).ref_time();
    let batched = (extra + Measured::submit_audit(500, 10)).ref_time() / 500;
    println!("lone {lone} ps, batched {batched} ps, ratio {:.1}", lone as f64 / batched as f64);
    assert!(batched * 40 <= lone);
}

#[test]
fn the_worst_batch_leaves_room_in_a_parachains_proof() {
    let worst = batch(500, 64, |_| Action::Closed);
    let weight = worst.get_dispatch_info().call_weight + overhead(&worst);
    let proof = weight.proof_size() + codec::Encode::encoded_size(&worst) as u64;
    println!("{proof} bytes, {} ps", weight.ref_time());
    assert!(proof <= 5_000_000 * 3 / 4);
}
