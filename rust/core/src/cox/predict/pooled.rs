//! A baseline from pooled risk sets. Its robust variances are sums over parts of whole clusters.

use std::sync::Arc;

use super::baseline::{Baseline, Sandwich};
use super::variances::Robust;
use crate::cox::part::markers;
use crate::cox::{Cox, Part, Pooled};
use crate::linalg::{Gram, Matrix, RowMatrix};

/// The arguments of [`Baseline::new`], with the risk sets in place of their rows.
pub struct PooledHazard<'a> {
    /// Their ties decide between Breslow's and Efron's hazard.
    pub sets: &'a Pooled,
    pub times: &'a [f64],
    pub coefficients: &'a [f64],
    pub root: &'a Matrix,
    pub start_time: f64,
    /// The Kalbfleisch-Prentice hazard at each slot, for that method.
    pub product_limit: Option<&'a [f64]>,
}

impl PooledHazard<'_> {
    fn increments(&self, cox: &Arc<Cox>) -> Baseline {
        let Self { sets, times, coefficients, root, start_time, product_limit } = *self;
        let set_at = |slot: usize| sets.risk_set(slot);
        Baseline::of_increments(cox, times, coefficients, root, start_time, set_at, |slot, _| {
            product_limit.map(|hazards| hazards[slot])
        })
    }

    /// A baseline whose areas and paths have only this part's share of their variance. With it come
    /// the part's shares at each slot, of the hazard's variance and its covariance with the
    /// coefficients. `fitted` are the risk sets under the fit's own tie method.
    pub fn share(
        &self,
        part: &Part,
        fitted: &Pooled,
        sandwich: &Sandwich,
    ) -> (Baseline, RowMatrix) {
        let (mut baseline, sets) = (self.increments(&part.0), &part.0.sets);
        let residuals = part.residuals(self.coefficients, fitted);
        let mut robust = Robust::new(&part.0, &baseline.coefficients, residuals, sandwich);
        markers(sets).for_each(|position| robust.predictor[position] = f64::NEG_INFINITY);
        let mut share = Gram::new(baseline.dimensions());
        share.add_rows(robust.loadings.strided(), &vec![1.0; sandwich.clusters.count(sets)]);
        (baseline.robust, baseline.share) = (Some(robust), Some(share.finish()));
        let mut sums = RowMatrix::zeros(sets.slots(), 1 + baseline.dimensions());
        let baseline = baseline.accumulated(|slot, variance, covariance| {
            sums.row_mut(slot)[0] = variance;
            sums.row_mut(slot)[1..].copy_from_slice(covariance);
        });
        (baseline, sums)
    }

    /// Errors are robust if the total of the parts' shares is given. Those of areas and of paths are
    /// then NaN, as they must come from each part's own [`Self::share`].
    pub fn baseline(&self, events: &Arc<Cox>, robust_sums: Option<&RowMatrix>) -> Baseline {
        let mut baseline = self.increments(events);
        let Some(sums) = robust_sums else { return baseline.accumulated(|_, _, _| {}) };
        (baseline.cumulative, baseline.centres) = baseline.accumulate(|slots, _, record| {
            slots.for_each(|slot| record(slot, sums.row(slot)[0], &sums.row(slot)[1..]))
        });
        baseline.first_variance = f64::NAN;
        baseline
    }
}
