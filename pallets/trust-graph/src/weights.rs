//! Conservative estimates, until they are measured.
#![allow(missing_docs)]
use frame_support::weights::Weight;
pub trait WeightInfo {
fn set_trust() -> Weight;
fn remove_trust() -> Weight;
fn classify(n: u32) -> Weight;
}
pub struct SubstrateWeight<T>(core::marker::PhantomData<T>);
impl<T> WeightInfo for SubstrateWeight<T> {
fn set_trust() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn remove_trust() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn classify(n: u32) -> Weight { Weight::from_parts(800_000_000, 8_000).saturating_add(Weight::from_parts(400000000, 1_000).saturating_mul(n.into())) }
}
impl WeightInfo for () {
fn set_trust() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn remove_trust() -> Weight { Weight::from_parts(800_000_000, 8_000) }
fn classify(n: u32) -> Weight { Weight::from_parts(800_000_000, 8_000).saturating_add(Weight::from_parts(400000000, 1_000).saturating_mul(n.into())) }
}
