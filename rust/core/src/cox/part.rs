//! Some of the rows of a Cox model that is too large for one machine.
//!
//! An evaluation takes two rounds. In the first, the parts' [`Means`] merge into the [`Pooled`] risk
//! sets. In the second, each part adds its rows' share of the information.

use std::sync::Arc;

use super::careful::{self, add_square};
use super::means::Means;
use super::pooled::{Pooled, factor};
use super::residuals::{Residuals, Stored};
use super::ties::Weighing;
use super::{Cox, Ties, covariates, running};
use crate::Result;
use crate::linalg::{Gram, Matrix, RowMatrix, sum_matrices};
use crate::parallel;
use crate::risk::{CACHED_ROWS, Clusters, Grid, RiskSets, Rows};
use crate::table::Column;

/// Its rows must include a *marker* for each slot of the whole data: an event of weight zero that
/// is at risk no earlier than it must be. So all parts have the same slots.
pub struct Part(pub(super) Arc<Cox>);

impl Part {
    /// Any offset is the last of `columns`. All parts share the `centres`, a row for each stratum.
    pub fn new(
        rows: &Rows,
        columns: &[&dyn Column],
        size: usize,
        centres: &RowMatrix,
    ) -> Result<Self> {
        let sets = RiskSets::new(rows, Grid::Events)?;
        let mut packed = covariates::pack_about(&sets, columns, centres);
        markers(&sets).for_each(|position| packed.row_mut(position).fill(0.0));
        Ok(Self(Arc::new(Cox::of_sets(sets, packed, RowMatrix::zeros(0, 0), size, Ties::Breslow))))
    }

    /// Rebuilds a part from the same rows and its [`Self::packed`] covariates.
    pub fn of_packed(rows: &Rows, packed: RowMatrix, size: usize) -> Result<Self> {
        Ok(Self(Arc::new(Cox::of_packed(rows, packed, RowMatrix::zeros(0, 0), size)?)))
    }

    pub fn packed(&self) -> &RowMatrix {
        &self.0.covariates
    }

    /// The means by weight alone, of which the events' are the same in every evaluation.
    pub fn plain_means(&self) -> Means {
        self.means_at(&vec![0.0; self.0.with_offset(&vec![0.0; self.0.size]).len()], false)
    }

    /// `carefully` keeps a covariate that is constant within a risk set exactly so.
    pub fn means(&self, coefficients: &[f64], carefully: bool) -> Means {
        self.means_at(&self.0.with_offset(coefficients), carefully)
    }

    fn means_at(&self, coefficients: &[f64], carefully: bool) -> Means {
        match (!carefully).then(|| running::State::without_hazards(&self.0, coefficients)).flatten()
        {
            Some(state) => Means::of_running(&state),
            None => careful::State::new(&self.0, coefficients).means,
        }
    }

    /// `X' diag(expected) X` under [`Pooled::hazards`], and the events that rows would have been
    /// expected to have before entering. The first is not finite if a risk is out of range.
    pub fn squares(&self, coefficients: &[f64], hazards: &[[f64; 2]]) -> (Matrix, f64) {
        let cox = &*self.0;
        let (sets, columns) = (&cox.sets, cox.covariates.columns());
        let (coefficients, hazard) =
            (cox.with_offset(coefficients), sets.spread(|slot| hazards[slot][0]));
        let blocks = parallel::map(parallel::blocks(sets.rows()), |block| {
            let (mut gram, mut missed, mut buffer) = (Gram::new(columns), 0.0, [0.0; CACHED_ROWS]);
            for piece in parallel::pieces(block.len(), CACHED_ROWS) {
                let rows = block.start + piece.start..block.start + piece.end;
                let (expected, plain) = (&mut buffer[..rows.len()], Weighing::plain(cox.ties));
                if running::score_rows(cox, rows.clone(), &coefficients, plain, expected).is_nan() {
                    expected.fill(f64::NAN);
                }
                for (risk, position) in expected.iter_mut().zip(rows.clone()) {
                    let span = sets.span(position);
                    let spared = hazards[span.last.saturating_sub(1) as usize][1];
                    missed += *risk * hazard.totals()[span.before as usize];
                    *risk *= hazard.over(span) - f64::from(sets.is_event(position)) * spared;
                }
                gram.add_rows(cox.covariates.strided().from(rows.start), expected);
            }
            (gram.finish(), missed)
        });
        let missed = blocks.iter().map(|block| block.1).sum();
        (sum_matrices(columns, blocks.into_iter().map(|block| block.0)), missed)
    }

    /// The rows' share of the information's variances, taken about the pooled means.
    pub fn variances(
        &self,
        coefficients: &[f64],
        pooled: &Pooled,
        factors: Option<&[f64]>,
    ) -> Matrix {
        let cox = &*self.0;
        let (sets, columns) = (&cox.sets, cox.covariates.columns());
        let predictor = cox.predictor(&cox.with_offset(coefficients));
        let mut information = vec![0.0; columns * columns];
        let add_events = |slot: usize| {
            let (set, factor) = (pooled.risk_set(slot), factor(factors, slot));
            for at in sets.events(slot) {
                let share = (predictor[at] + sets.mass(at).ln() - set.log_total).exp();
                let weight = factor * set.ties.own_hazard * share;
                add_square(&mut information, weight, cox.covariates.row(at), set.failing);
            }
            factor * set.variance_weights()[0]
        };
        let weights: Vec<f64> = (0..sets.slots()).map(add_events).collect();
        careful::add_survivors(cox, &predictor, &pooled.means, &weights, &mut information);
        careful::symmetric(&information, columns)
    }

    /// Reads a [`Pooled::to_table`].
    pub fn pooled(&self, table: &[f64]) -> Result<Pooled> {
        Pooled::from_table(table, &self.0)
    }

    /// [`Cox::score_variance`], for a part that holds whole clusters.
    pub fn score_variance(
        &self,
        coefficients: &[f64],
        pooled: &Pooled,
        clusters: &Clusters,
    ) -> Matrix {
        self.residuals(coefficients, pooled).cross_product(&self.0, clusters)
    }

    /// [`Cox::expected_events`] and [`Cox::score_residuals`].
    pub fn row_values(&self, coefficients: &[f64], pooled: &Pooled) -> (Vec<f64>, RowMatrix) {
        let stored = self.stored(coefficients, pooled);
        let expected = self.0.sets.by_row(|position, _| stored.expected[position]);
        (expected, Residuals::Stored(stored).by_row(&self.0))
    }

    pub(super) fn residuals(&self, coefficients: &[f64], pooled: &Pooled) -> Residuals<'_> {
        Residuals::Stored(self.stored(coefficients, pooled))
    }

    fn stored(&self, coefficients: &[f64], pooled: &Pooled) -> Stored {
        let coefficients = self.0.with_offset(coefficients);
        let mut stored = Stored::within(&self.0, &coefficients, |slot| pooled.risk_set(slot));
        markers(&self.0.sets).for_each(|position| stored.scores.row_mut(position).fill(0.0));
        stored
    }
}

pub(super) fn markers(sets: &RiskSets) -> impl Iterator<Item = usize> {
    (0..sets.rows()).filter(|&position| sets.mass(position) == 0.0)
}
