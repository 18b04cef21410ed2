//! Gather and spread.

use super::{Chunks, RiskSets, Span};
use crate::linalg::{Compensated, Lanes, RowMatrix, add_scaled};
use crate::parallel;

/// A row quantity summed over one risk set, in two parts so that neither needs a subtraction.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct RiskSum {
    /// Over those at risk who have no event at this time. Exactly zero where there are none.
    pub survivors: f64,
    pub failing: f64,
}

impl RiskSum {
    #[inline(always)]
    pub fn total(self) -> f64 {
        self.survivors + self.failing
    }
}

/// A sum that counts its terms, so that it is exactly zero once they have all been taken out.
#[derive(Clone, Copy, Default)]
struct Members {
    sum: Compensated,
    count: usize,
}

impl Members {
    #[inline(always)]
    fn add(&mut self, value: f64) {
        self.sum.add(value);
        self.count += 1;
    }

    #[inline(always)]
    fn remove(&mut self, value: f64) {
        self.sum.add(-value);
        self.count -= 1;
        if self.count == 0 {
            self.sum = Compensated::default();
        }
    }

    fn merge(&mut self, other: &Self) {
        self.sum.merge(other.sum);
        self.count += other.count;
    }
}

/// Running totals of a slot quantity, from which each row reads the sum over its slots.
#[derive(Debug, Clone)]
pub struct Spread(Vec<f64>);

impl Spread {
    #[inline(always)]
    pub fn over(&self, span: Span) -> f64 {
        self.0[span.last as usize] - self.before(span)
    }

    /// The total over the slots that the row missed by entering late.
    #[inline(always)]
    pub fn before(&self, span: Span) -> f64 {
        self.0[span.before as usize]
    }
}

/// [`Spread`] for a vector at each slot.
#[derive(Debug, Clone)]
pub struct SpreadRows(RowMatrix);

impl SpreadRows {
    /// `total += scale *` the sum over the row's slots.
    #[inline(always)]
    pub fn add_over(&self, lanes: Lanes, total: &mut [f64], scale: f64, span: Span) {
        let row = |index: u32| self.0.padded(lanes, index as usize);
        lanes.add_centred(total, scale, row(span.last), row(span.before));
    }
}

impl RiskSets {
    /// For each slot, the sum of `value(position)` over its risk set.
    pub fn gather(&self, chunks: &Chunks, value: impl Fn(usize) -> f64 + Sync) -> Vec<RiskSum> {
        let by_origin = parallel::map(chunks.iter(), |chunk| {
            let mut sums = vec![Members::default(); chunk.index];
            chunks.for_each_carried(self, chunk, |origin, at| sums[origin].add(value(at)));
            sums
        });
        let carries = chunks.carries(by_origin, Members::default(), Members::merge);
        let mut sums = vec![RiskSum::default(); self.slots()];
        let outputs = parallel::split(&mut sums, chunks.iter().map(|chunk| chunk.slots.len()));
        parallel::map(chunks.iter().zip(outputs), |(chunk, out)| {
            for part in chunk.parts(self) {
                let mut at_risk = if part.carried { carries[chunk.index] } else { Members::default() };
                for step in part.steps(self) {
                    for position in step.censored.filter(|&at| self.span(at).last > 0) {
                        at_risk.add(value(position));
                    }
                    let survivors = at_risk.sum.value();
                    let mut failing = 0.0;
                    for position in step.events {
                        failing += value(position);
                        at_risk.add(value(position));
                    }
                    out[step.slot - chunk.slots.start] = RiskSum { survivors, failing };
                    step.entering.iter().for_each(|&at| at_risk.remove(value(at as usize)));
                }
            }
        });
        sums
    }

    /// The weighted numbers at risk and failing at each slot.
    pub fn counts(&self) -> Vec<RiskSum> {
        self.gather(&Chunks::new(self, 1), |position| self.mass(position))
    }

    /// Prepares the sums of `value(slot)` over each row's slots.
    pub fn spread(&self, value: impl Fn(usize) -> f64) -> Spread {
        let mut totals = Vec::with_capacity(self.slots() + 1);
        totals.push(0.0);
        for stratum in 0..self.strata() {
            let mut total = 0.0;
            totals.extend(self.slots_of(stratum).map(|slot| {
                total += value(slot);
                total
            }));
        }
        Spread(totals)
    }

    /// [`Self::spread`] for vectors. Row 0 of `values` is zero, and row `slot + 1` is the slot's.
    pub fn spread_rows(&self, mut values: RowMatrix) -> SpreadRows {
        let columns = values.columns();
        for stratum in 0..self.strata() {
            for slot in self.slots_of(stratum).skip(1) {
                let (previous, rest) = values.rows_from_mut(slot).split_at_mut(columns);
                add_scaled(&mut rest[..columns], 1.0, previous);
            }
        }
        SpreadRows(values)
    }
}
