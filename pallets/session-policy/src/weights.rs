//! Conservative estimates, until they are measured.
#![allow(missing_docs)]
use frame_support::weights::Weight;
pub trait WeightInfo {
fn create_session() -> Weight;
fn set_read_rate_limit() -> Weight;
fn revoke_session() -> Weight;
fn set_home_worker() -> Weight;
fn prepay_records() -> Weight;
fn fund_paymaster() -> Weight;
fn open_epoch() -> Weight;
fn register_worker() -> Weight;
fn rotate_worker_key() -> Weight;
fn remove_worker() -> Weight;
fn withdraw_from_paymaster() -> Weight;
fn set_sponsorship() -> Weight;
fn set_rules() -> Weight;
fn override_user() -> Weight;
fn find_deadline() -> Weight;
fn expire_session() -> Weight;
fn close_session() -> Weight;
fn submit_audit(r: u32, s: u32) -> Weight;
}
pub struct SubstrateWeight<T>(core::marker::PhantomData<T>);
impl<T> WeightInfo for SubstrateWeight<T> {
fn create_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_read_rate_limit() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn revoke_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_home_worker() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn prepay_records() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn fund_paymaster() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn open_epoch() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn register_worker() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn rotate_worker_key() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn remove_worker() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn withdraw_from_paymaster() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_sponsorship() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_rules() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn override_user() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn find_deadline() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn expire_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn close_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn submit_audit(r: u32, s: u32) -> Weight { Weight::from_parts(800_000_000, 8_000).saturating_add(Weight::from_parts(30000000, 1_000).saturating_mul(r.into())).saturating_add(Weight::from_parts(400000000, 1_000).saturating_mul(s.into())) }
}
impl WeightInfo for () {
fn create_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_read_rate_limit() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn revoke_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_home_worker() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn prepay_records() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn fund_paymaster() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn open_epoch() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn register_worker() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn rotate_worker_key() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn remove_worker() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn withdraw_from_paymaster() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_sponsorship() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn set_rules() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn override_user() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn find_deadline() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn expire_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn close_session() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn submit_audit(r: u32, s: u32) -> Weight { Weight::from_parts(800_000_000, 8_000).saturating_add(Weight::from_parts(30000000, 1_000).saturating_mul(r.into())).saturating_add(Weight::from_parts(400000000, 1_000).saturating_mul(s.into())) }
}
