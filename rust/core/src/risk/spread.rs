//! Spread: for each row, the sum of a slot quantity over the slots at which it is at risk.

use super::{RiskSets, Span};
use crate::linalg::{Lanes, RowMatrix, add_scaled};

/// Running totals of a slot quantity, from which each row reads the sum over its slots.
#[derive(Debug, Clone)]
pub struct Spread(Vec<f64>);

impl Spread {
    #[inline(always)]
    pub fn over(&self, span: Span) -> f64 {
        self.0[span.last as usize] - self.0[span.before as usize]
    }

    /// The running totals, indexed as [`Span`] describes.
    #[inline(always)]
    pub fn totals(&self) -> &[f64] {
        &self.0
    }
}

/// [`Spread`] for a vector at each slot.
#[derive(Debug, Clone)]
pub struct SpreadRows(RowMatrix);

impl SpreadRows {
    #[inline(always)]
    pub fn fetch(&self, index: usize) {
        self.0.fetch(index);
    }

    /// `total += scale *` the sum over the row's slots.
    #[inline(always)]
    pub fn add_over(&self, lanes: Lanes, total: &mut [f64], scale: f64, span: Span) {
        let row = |index: u32| self.0.padded(lanes, index as usize);
        lanes.add_difference(total, scale, row(span.last), row(span.before));
    }
}

impl RiskSets {
    /// Prepares the sums of `value(slot)` over each row's slots.
    pub fn spread(&self, value: impl Fn(usize) -> f64) -> Spread {
        self.spread_values(std::iter::once(0.0).chain((0..self.slots()).map(value)).collect())
    }

    /// [`Self::spread`] in place. Index 0 of `values` is zero, and index `slot + 1` is the slot's.
    pub fn spread_values(&self, mut values: Vec<f64>) -> Spread {
        for stratum in 0..self.strata() {
            values[1..][self.slots_of(stratum)].iter_mut().fold(0.0, |total, value| {
                *value += total;
                *value
            });
        }
        Spread(values)
    }

    /// [`Self::spread_values`] for vectors.
    pub fn spread_rows(&self, mut values: RowMatrix) -> SpreadRows {
        let columns = values.columns();
        for slot in (0..self.slots()).filter(|&slot| !self.opens[slot]) {
            let (previous, rest) = values.rows_from_mut(slot).split_at_mut(columns);
            add_scaled(&mut rest[..columns], 1.0, previous);
        }
        SpreadRows(values)
    }
}
