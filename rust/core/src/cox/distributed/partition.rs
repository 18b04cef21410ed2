//! Some of the rows, and their share of each sum.

use std::sync::Arc;

use super::merged::{MergedSets, factor};
use crate::Result;
use crate::cox::log_sum_exp::{Squares, add_failing, add_survivors};
use crate::cox::means::Means;
use crate::cox::moments::RiskSums;
use crate::cox::residuals::Residuals;
use crate::cox::running::{Hazard, score_rows};
use crate::cox::stored::Stored;
use crate::cox::{Cox, Ties, covariates};
use crate::linalg::{Gram, Matrix, RowMatrix, sum_matrices};
use crate::parallel;
use crate::risk::{CACHED_ROWS, Clusters, Grid, RiskSets, Rows};
use crate::table::Column;

/// Its rows must include a *marker* for each slot of the whole data: an event of weight zero that
/// is at risk no earlier than it must be. So all partitions have the same slots.
pub struct Partition(pub(in crate::cox) Arc<Cox>);

impl Partition {
    /// Any offset is the last of `columns`. All partitions share the `centres`, a row for each stratum.
    pub fn new(
        rows: &Rows,
        columns: &[&dyn Column],
        size: usize,
        centres: &RowMatrix,
    ) -> Result<Self> {
        let sets = RiskSets::new(rows, Grid::Events)?;
        let mut packed = covariates::pack_about(&sets, columns, centres);
        markers(&sets).for_each(|position| packed.row_mut(position).fill(0.0));
        let cox = Cox::of_sets(sets, packed.into(), RowMatrix::zeros(0, 0), size, Ties::Breslow);
        Ok(Self(Arc::new(cox)))
    }

    /// Rebuilds a partition from the same rows and its [`Self::packed`] covariates.
    pub fn of_packed(rows: &Rows, packed: RowMatrix, size: usize) -> Result<Self> {
        Ok(Self(Arc::new(Cox::of_packed(rows, packed, RowMatrix::zeros(0, 0), size)?)))
    }

    pub fn packed(&self) -> &RowMatrix {
        self.0.covariates.stored()
    }

    /// The means by weight alone, of which the events' are the same in every evaluation.
    pub fn plain_means(&self) -> Means {
        self.means_at(&vec![0.0; self.0.with_offset(&vec![0.0; self.0.size]).len()], false)
    }

    /// `stably` keeps a covariate that is constant within a risk set exactly so.
    pub fn means(&self, coefficients: &[f64], stably: bool) -> Means {
        self.means_at(&self.0.with_offset(coefficients), stably)
    }

    fn means_at(&self, coefficients: &[f64], stably: bool) -> Means {
        RiskSums::of_partition(&self.0, coefficients, stably).into_means()
    }

    /// `X' diag(expected) X` under [`MergedSets::hazards`], and the events that rows would have been
    /// expected to have before entering. The first is not finite if a risk is out of range.
    pub fn squares(&self, coefficients: &[f64], hazards: &[[f64; 2]]) -> (Matrix, f64) {
        let cox = &*self.0;
        let (sets, columns) = (&cox.sets, cox.covariates.columns());
        let coefficients = cox.with_offset(coefficients);
        let hazard = Hazard::new(sets, |slot| hazards[slot]);
        let blocks = parallel::map(parallel::blocks(sets.rows()), |block| {
            let (mut gram, mut missed) = (Gram::new(columns), 0.0);
            let [mut risks, mut expected] = [[0.0; CACHED_ROWS]; 2];
            for piece in parallel::pieces(block.len(), CACHED_ROWS) {
                let rows = block.start + piece.start..block.start + piece.end;
                let risks = &mut risks[..rows.len()];
                if score_rows(cox, rows.clone(), &coefficients, None, risks).is_nan() {
                    risks.fill(f64::NAN);
                }
                for (risk, span) in risks.iter().zip(&sets.spans()[rows.clone()]) {
                    missed += risk * hazard.cumulative.totals()[span.before as usize];
                }
                hazard.expected(sets, rows.clone(), risks, &mut expected);
                gram.add_rows(cox.covariates.dense().from(rows.start), &expected[..rows.len()]);
            }
            (gram.finish(), missed)
        });
        let missed = blocks.iter().map(|block| block.1).sum();
        (sum_matrices(columns, blocks.into_iter().map(|block| block.0)), missed)
    }

    /// The rows' share of the information's variances, taken about the merged means.
    pub fn variances(
        &self,
        coefficients: &[f64],
        merged: &MergedSets,
        factors: Option<&[f64]>,
    ) -> Matrix {
        let cox = &*self.0;
        let (sets, columns) = (&cox.sets, cox.covariates.columns());
        let predictor = cox.predictor(&cox.with_offset(coefficients));
        let mut information = Squares::new(columns);
        let of_slot = |slot: usize| {
            let set = merged.weighted_set(slot, factor(factors, slot));
            add_failing(cox, &predictor, slot, &set, &mut information)
        };
        let weights: Vec<f64> = (0..sets.slots()).map(of_slot).collect();
        add_survivors(cox, &predictor, &merged.means, &weights, &mut information);
        information.finish()
    }

    /// Reads a [`MergedSets::to_table`].
    pub fn merged(&self, table: &[f64]) -> Result<MergedSets> {
        MergedSets::from_table(table, &self.0)
    }

    /// [`Cox::score_variance`], for a partition that holds whole clusters.
    pub fn score_variance(
        &self,
        coefficients: &[f64],
        merged: &MergedSets,
        clusters: &Clusters,
        factors: Option<&[f64]>,
    ) -> Matrix {
        let weighted =
            factors.map(|_| Residuals::Stored(self.stored(coefficients, merged, factors)));
        self.residuals(coefficients, merged).cross_product(weighted.as_ref(), &self.0, clusters)
    }

    /// [`Cox::expected_events`] and [`Cox::score_residuals`].
    pub fn row_values(&self, coefficients: &[f64], merged: &MergedSets) -> (Vec<f64>, RowMatrix) {
        let stored = self.stored(coefficients, merged, None);
        let expected = self.0.sets.by_row(|position, _| stored.expected[position]);
        (expected, Residuals::Stored(stored).by_row(&self.0))
    }

    pub(in crate::cox) fn residuals(
        &self,
        coefficients: &[f64],
        merged: &MergedSets,
    ) -> Residuals<'_> {
        Residuals::Stored(self.stored(coefficients, merged, None))
    }

    fn stored(&self, coefficients: &[f64], merged: &MergedSets, factors: Option<&[f64]>) -> Stored {
        let coefficients = self.0.with_offset(coefficients);
        let set_at =
            |slot| (merged.weighted_set(slot, factor(factors, slot)), factor(factors, slot));
        let mut stored = Stored::within(&self.0, &coefficients, set_at);
        markers(&self.0.sets).for_each(|position| stored.scores.row_mut(position).fill(0.0));
        stored
    }
}

pub(in crate::cox) fn markers(sets: &RiskSets) -> impl Iterator<Item = usize> {
    (0..sets.rows()).filter(|&position| sets.weight(position) == 0.0)
}
