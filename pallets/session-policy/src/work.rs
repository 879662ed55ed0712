//! What a batch weighs.

use crate::past::{Latecomers, Overrides, SessionPast};
use crate::proof::{self, Proof};
use crate::{Config, Pallet, WeightInfo};
use agentkeys_limits::{Action, BatchShares, Purse, Record, SessionLog, Standing, Subjects, Trust};
use frame_support::{dispatch::DispatchClass, pallet_prelude::*};
use sp_runtime::{PerThing, Perbill, Rounding, SaturatedConversion, Saturating};

/// What a transaction's extensions are taken to weigh, since the pallet cannot see them. The SDK's
/// usual ones take about 0.6 ms and 10 kB.
const EXTENSIONS: Weight = Weight::from_parts(1_500_000_000, 16_000);
/// A transaction's length without its records.
const ENVELOPE_BYTES: u64 = 256;

/// What the `submit_audit` benchmark reads and writes for each subject.
const BENCHMARKED: (u64, u64) = (5, 2);

/// The sessions and users that `records` are about. A session with records about money counts twice,
/// which more than covers the two purses, so those make no batch heavier than the heaviest without.
pub(crate) fn subjects<A: Ord>(records: &[Record<A>]) -> Subjects<'_, A> {
    let mut subjects = Subjects::default();
    for record in records {
        subjects.add(record);
    }
    subjects
}

pub(crate) fn max_subjects<T: Config>() -> u32 {
    T::MaxBatchSubjects::get().max(Subjects::<T::AccountId>::OF_ONE_RECORD)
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
    /// The approvals that are checked. Each counts among the subjects too, whose weight covers it.
    pub signatures: u32,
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

    /// Counts the reading and the writing of a purse.
    pub fn purse(&mut self) {
        self.read(proof::entry::<Purse>());
        self.writes.saturating_inc();
    }

    /// The most that one read or call can do.
    pub fn dearest_lone<T: Config>() -> Self {
        let mut work = Self { subjects: 2, ..Self::worst::<T>(1, 1, 0, 0) };
        // The third stands for its approvals, which are smaller.
        (0..3).for_each(|_| work.purse());
        work
    }

    /// The most that `records` records about `subjects` subjects can do, if so many are `Closed`
    /// and `Escalated`.
    pub fn worst<T: Config>(records: u32, subjects: u32, closes: u32, steps: u32) -> Self {
        let mut each = Self { writes: 5, ..Self::default() };
        let (log, past) = (proof::entry::<SessionLog>(), proof::entry::<SessionPast>());
        let (standing, overrides) = (proof::entry::<Standing>(), proof::entry::<Overrides>());
        let (session, master) = (Proof::<T>::session(), Proof::<T>::master());
        let (uses, membership) = (Proof::<T>::uses(), Proof::<T>::membership());
        let (late, former) = (proof::entry::<Latecomers>(), Proof::<T>::former_homes());
        [proof::PATH, session, log, past, late, uses]
            .into_iter()
            .chain([master, standing, overrides, membership, former])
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
            reads: all(each.reads).saturating_add(steps.min(1).into()),
            writes: all(each.writes).saturating_add(steps.min(subjects).into()),
            proof: all(each.proof).saturating_sub(repeated),
            closes,
            classified: subjects,
            signatures: 0,
        }
    }

    pub fn weight<T: Config>(&self) -> Weight {
        let (database, subjects) = (T::DbWeight::get(), u64::from(self.subjects));
        let assumed = database.reads_writes(BENCHMARKED.0, BENCHMARKED.1).saturating_mul(subjects);
        let execution = T::WeightInfo::submit_audit(self.records, self.subjects)
            .saturating_sub(assumed)
            .max(T::WeightInfo::submit_audit(self.records, 0));
        let closing = T::WeightInfo::close_session().saturating_mul(self.closes.into());
        // An extrinsic's base weight has the check of one signature, and two schemes are tried.
        let base = |weights: frame_system::limits::BlockWeights| {
            weights.get(DispatchClass::Normal).base_extrinsic.saturating_mul(2)
        };
        let check = (self.signatures > 0).then(T::BlockWeights::get).map(base).unwrap_or_default();
        let time = execution
            .saturating_add(check.saturating_mul(self.signatures.into()))
            .saturating_add(database.reads_writes(self.reads, self.writes))
            .saturating_add(closing);
        time.set_proof_size(0).saturating_add(T::Trust::weight(self.classified))
    }

    /// The weight with its proof.
    pub fn weight_with_proof<T: Config>(&self) -> Weight {
        let closing = Proof::<T>::close_session().saturating_mul(self.closes.into());
        let bytes = Proof::<T>::batch().saturating_add(self.proof).saturating_add(closing);
        self.weight::<T>().saturating_add(proof::at_least(Weight::zero(), bytes))
    }

    /// The most bytes that its transaction takes. The rest of an approval's are in its proof.
    pub fn length<T: Config>(&self) -> u64 {
        let each: u64 = Record::<T::AccountId>::max_encoded_len().saturated_into();
        let each = each.saturating_sub(agentkeys_limits::Approval::EXTRA_BYTES);
        each.saturating_mul(self.records.into()).saturating_add(ENVELOPE_BYTES)
    }

    /// What a block must have free for it: its weight, its length, which counts as proof, and the
    /// weight of the extensions.
    pub fn in_block<T: Config>(&self) -> Weight {
        let length = Weight::from_parts(0, self.length::<T>());
        self.weight_with_proof::<T>().saturating_add(length).saturating_add(EXTENSIONS)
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

/// The parts of [`BatchShares`], as the differences between batches of the largest size.
pub(crate) fn shares<T: Config>() -> BatchShares {
    let weights = T::BlockWeights::get();
    let normal = weights.get(DispatchClass::Normal);
    let room = normal.max_total.unwrap_or(weights.max_block);
    let (records, subjects) = (T::MaxBatchRecords::get(), T::MaxBatchSubjects::get());
    let batch =
        |records, subjects, closes| Work::worst::<T>(records, subjects, closes, 0).in_block::<T>();
    let each = |more: Weight, less: Weight, count: u32| {
        more.saturating_sub(less).checked_div(count.into()).unwrap_or_default()
    };
    let (lone, long, wide) = (batch(1, 1, 0), batch(records, 1, 0), batch(records, subjects, 0));
    let parts = [
        lone.saturating_add(normal.base_extrinsic),
        each(long, lone, records.saturating_sub(1)),
        each(wide, long, subjects.saturating_sub(1)),
        each(batch(records, subjects, subjects), wide, subjects),
    ];
    let share = |part: u64, whole: u64| {
        Perbill::from_rational_with_rounding(part, whole, Rounding::NearestPrefUp)
            .map_or(BatchShares::WHOLE, Perbill::deconstruct)
    };
    BatchShares {
        time: parts.map(|part| share(part.ref_time(), room.ref_time())),
        proof: parts.map(|part| share(part.proof_size(), room.proof_size())),
    }
}

/// How many of `records` close a session.
pub(crate) fn closes<A>(records: &[Record<A>]) -> u32 {
    records.iter().filter(|record| matches!(record.action, Action::Closed)).count().saturated_into()
}

impl<T: Config> Pallet<T> {
    /// The most that a batch can weigh. What it does not use is refunded.
    pub(crate) fn batch_weight(records: &[Record<T::AccountId>]) -> Weight {
        let steps = records.iter().filter(|it| matches!(it.action, Action::Escalated { .. }));
        let worst = Work::worst::<T>(
            records.len().saturated_into(),
            subjects(records).count().min(max_subjects::<T>()),
            closes(records),
            steps.count().saturated_into(),
        );
        worst.weight_with_proof::<T>()
    }
}
