//! What a batch weighs, and from that what it costs.

use crate::past::{Overrides, SessionPast};
use crate::proof::{self, Proof};
use crate::{BalanceOf, Config, Pallet, WeightInfo};
use agentkeys_limits::{Action, Record, SessionLog, Standing, Trust};
use alloc::collections::BTreeSet;
use frame_support::{dispatch::DispatchClass, pallet_prelude::*};
use sp_runtime::helpers_128bit::multiply_by_rational_with_rounding;
use sp_runtime::{Rounding, SaturatedConversion, Saturating};

/// What the `submit_audit` benchmark reads and writes for each subject.
const BENCHMARKED: (u64, u64) = (5, 2);

/// How many sessions and users `records` are about.
pub(crate) fn subjects<A: Ord>(records: &[Record<A>]) -> u32 {
    records.iter().map(|record| &record.subject).collect::<BTreeSet<_>>().len().saturated_into()
}

/// What a batch does beyond what every batch does.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    pub records: u32,
    pub subjects: u32,
    pub reads: u64,
    pub writes: u64,
    pub proof: u64,
    pub closes: u32,
    pub classified: u32,
}

impl Work {
    /// Counts the reading of an entry whose proof takes `bytes`.
    pub fn read(&mut self, bytes: u64) {
        self.reads.saturating_inc();
        self.proof.saturating_accrue(bytes);
    }

    /// Counts the writing of an entry, unless it is `dirty` already.
    pub fn write(&mut self, dirty: &mut bool) {
        if !core::mem::replace(dirty, true) {
            self.writes.saturating_inc();
        }
    }

    /// The most that `records` records about `subjects` subjects can do, if so many are `Closed`
    /// and `Escalated`.
    pub fn worst<T: Config>(records: u32, subjects: u32, closes: u32, steps: u32) -> Self {
        let mut each = Self { writes: 5, ..Self::default() };
        let (log, past) = (proof::entry::<SessionLog>(), proof::entry::<SessionPast>());
        let (standing, overrides) = (proof::entry::<Standing>(), proof::entry::<Overrides>());
        let (session, master) = (Proof::<T>::session(), Proof::<T>::master());
        let (uses, membership) = (Proof::<T>::uses(), Proof::<T>::membership());
        [proof::PATH, session, log, past, uses, master, standing, overrides, membership]
            .into_iter()
            .for_each(|bytes| each.read(bytes));
        let (all, closes) = (|one: u64| one.saturating_mul(subjects.into()), closes.min(subjects));
        // Counted more than once: each map's top branch, four more of which closing touches, and
        // what closing and the records both need.
        let tops = |maps: u64, times: u32| {
            proof::BRANCH.saturating_mul(maps).saturating_mul(times.saturating_sub(1).into())
        };
        let repeated = Proof::<T>::past_and_uses()
            .saturating_mul(closes.into())
            .saturating_add(tops(each.reads, subjects))
            .saturating_add(tops(4, closes));
        Self {
            records,
            subjects,
            reads: all(each.reads),
            writes: all(each.writes).saturating_add(steps.min(subjects).into()),
            proof: all(each.proof).saturating_sub(repeated),
            closes,
            classified: subjects,
        }
    }

    pub fn weight<T: Config>(&self) -> Weight {
        let (database, subjects) = (T::DbWeight::get(), u64::from(self.subjects));
        let assumed = database.reads_writes(BENCHMARKED.0, BENCHMARKED.1).saturating_mul(subjects);
        let execution = T::WeightInfo::submit_audit(self.records, self.subjects)
            .saturating_sub(assumed)
            .max(T::WeightInfo::submit_audit(self.records, 0));
        let closing = T::WeightInfo::close_session().saturating_mul(self.closes.into());
        let time = execution
            .saturating_add(database.reads_writes(self.reads, self.writes))
            .saturating_add(closing);
        time.set_proof_size(0).saturating_add(T::Trust::weight(self.classified))
    }

    /// The weight with its proof, which the price leaves out.
    pub fn weight_with_proof<T: Config>(&self) -> Weight {
        let closing = Proof::<T>::close_session().saturating_mul(self.closes.into());
        let bytes = Proof::<T>::batch().saturating_add(self.proof).saturating_add(closing);
        self.weight::<T>().saturating_add(proof::at_least(Weight::zero(), bytes))
    }

    /// What a batch that did this keeps of the weight that it declared.
    ///
    /// The tally of its proof has a whole path for each entry, though entries share their map's
    /// top branch, and has some entries of a closed session twice. [`Self::worst`] has each once,
    /// so it can be the lower of the two bounds.
    pub fn kept<T: Config>(&self) -> Weight {
        let worst = Self::worst::<T>(self.records, self.subjects, self.closes, 0);
        Self { proof: self.proof.min(worst.proof), ..*self }.weight_with_proof::<T>()
    }
}

/// The price of weight: a batch of one read costs `BatchFee + RecordFee`, and any other costs in
/// proportion to its time.
pub(crate) struct Tariff<T> {
    /// The time that any extrinsic takes.
    overhead: u64,
    lone_time: u64,
    runtime: PhantomData<T>,
}

impl<T: Config> Tariff<T> {
    pub fn new() -> Self {
        let overhead = T::BlockWeights::get().get(DispatchClass::Normal).base_extrinsic.ref_time();
        let lone = Work { records: 1, subjects: 1, reads: 4, writes: 2, ..Work::default() };
        let lone_time = lone.weight::<T>().ref_time().saturating_add(overhead);
        Self { overhead, lone_time, runtime: PhantomData }
    }

    pub fn lone_price() -> BalanceOf<T> {
        T::BatchFee::get().saturating_add(T::RecordFee::get())
    }

    pub fn price(&self, work: &Work) -> BalanceOf<T> {
        let time = work.weight::<T>().ref_time().saturating_add(self.overhead);
        let lone_price = Self::lone_price().saturated_into();
        multiply_by_rational_with_rounding(
            lone_price,
            time.into(),
            self.lone_time.into(),
            Rounding::NearestPrefUp,
        )
        .unwrap_or(lone_price)
        .saturated_into()
    }
}

impl<T: Config> Pallet<T> {
    /// The most that a batch can weigh. What it does not use is refunded.
    pub(crate) fn batch_weight(records: &[Record<T::AccountId>]) -> Weight {
        let count = |is: fn(&Action<T::AccountId>) -> bool| {
            records.iter().filter(|record| is(&record.action)).count().saturated_into()
        };
        let worst = Work::worst::<T>(
            records.len().saturated_into(),
            subjects(records).min(T::MaxBatchSubjects::get()),
            count(|action| matches!(action, Action::Closed)),
            count(|action| matches!(action, Action::Escalated { .. })),
        );
        worst.weight_with_proof::<T>()
    }
}
