//! A baseline from merged risk sets. Its robust variances are sums over partitions of whole clusters.

use super::baseline::{Baseline, Errors, Sandwich};
use super::increments::Method;
use super::variances::Robust;
use crate::cox::distributed::markers;
use crate::cox::{Cox, MergedSets, Partition};
use crate::linalg::{Gram, Matrix, RowMatrix};

/// The arguments of [`Baseline::new`], with the risk sets in place of their rows.
pub struct MergedHazard<'a> {
    /// Under the method's own ties.
    pub sets: &'a MergedSets,
    pub times: &'a [f64],
    pub coefficients: &'a [f64],
    pub root: &'a Matrix,
    pub start_time: f64,
    pub method: Method,
    /// From [`MergedSets::product_limit`], for that method.
    pub product_limit: Option<RowMatrix>,
}

impl MergedHazard<'_> {
    fn increments(&self, cox: &Cox, is_robust: bool) -> Baseline {
        let Self { sets, times, coefficients, root, start_time, method, .. } = *self;
        let mut baseline =
            Baseline::without_increments(cox, times, coefficients, root, method, start_time);
        baseline.set_hazards(
            cox,
            |slot| sets.risk_set(slot),
            self.product_limit.as_ref(),
            is_robust,
        );
        baseline
    }

    /// A baseline whose areas and paths have only this partition's share of their variance. With it come
    /// the partition's shares at each slot, of the hazard's variance and its covariance with the
    /// coefficients. `fitted` are the risk sets under the fit's own tie method.
    pub fn share(
        &self,
        partition: &Partition,
        fitted: &MergedSets,
        sandwich: &Sandwich,
    ) -> (Baseline, RowMatrix) {
        let (mut baseline, sets) = (self.increments(&partition.0, true), &partition.0.sets);
        let residuals = || partition.residuals(self.coefficients, fitted);
        let mut robust = Robust::new(&partition.0, &baseline.coefficients, residuals, sandwich);
        markers(sets).for_each(|position| robust.parts[0][position] = f64::NEG_INFINITY);
        let mut share = Gram::new(baseline.dimensions());
        share.add_rows(robust.loadings.strided(), &vec![1.0; sandwich.clusters.count(sets)]);
        (baseline.errors, baseline.share) = (Errors::Robust(robust), Some(share.finish()));
        let mut sums = RowMatrix::zeros(sets.slots(), 1 + baseline.dimensions());
        let baseline = baseline.accumulated(|slot, variance, covariance| {
            sums.row_mut(slot)[0] = variance;
            sums.row_mut(slot)[1..].copy_from_slice(covariance);
        });
        (baseline, sums)
    }

    /// Errors are robust if the total of the partitions' shares is given. Those of areas and of paths are
    /// then NaN, as they must come from each partition's own [`Self::share`].
    pub fn baseline(&self, events: &Cox, robust_sums: Option<&RowMatrix>) -> Baseline {
        let mut baseline = self.increments(events, robust_sums.is_some());
        let Some(sums) = robust_sums else { return baseline.accumulated(|_, _, _| {}) };
        (baseline.cumulative, baseline.centres) =
            baseline.accumulate(|slots, cumulative, centres| {
                let scale = cumulative[slots.end - 1].log_hazard;
                for (slot, sums) in slots.map(|slot| (slot, sums.row(slot))) {
                    cumulative[slot].make_robust(centres.row_mut(slot), scale, sums[0], &sums[1..]);
                }
            });
        baseline.errors = Errors::Pointwise;
        baseline
    }
}
