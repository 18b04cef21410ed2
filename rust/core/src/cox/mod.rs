//! Cox regression.
//!
//! Each quantity has two routes. `running` keeps running sums, and watches for the cancellation
//! that can ruin them. When it sees any, `careful` takes over, which never subtracts.

mod careful;
mod covariates;
mod fit;
mod likelihood;
mod residuals;
mod running;
mod ties;

use std::sync::OnceLock;

pub use fit::{Fit, Options};
pub use ties::Ties;

use crate::Result;
use crate::linalg::{Lanes, RowMatrix, dot};
use crate::newton::Evaluation;
use crate::risk::{Chunks, Grid, Nested, RiskSets, Rows};
use crate::table::Column;

/// Rows and covariates in time order, ready for the likelihood and all that follows from it.
#[derive(Debug)]
pub struct Cox {
    sets: RiskSets,
    chunks: Chunks,
    /// Centred within strata. An offset is one more column, whose coefficient is fixed at 1.
    covariates: RowMatrix,
    centres: RowMatrix,
    /// The number of coefficients, which leaves out the offset.
    size: usize,
    ties: Ties,
    nested: OnceLock<Nested>,
}

impl Cox {
    /// Copies what it needs, so the columns may change afterwards.
    pub fn new(
        rows: &Rows,
        columns: &[&dyn Column],
        offset: Option<&dyn Column>,
        ties: Ties,
    ) -> Result<Self> {
        let sets = RiskSets::new(rows, Grid::Events)?;
        let all_columns: Vec<&dyn Column> = columns.iter().copied().chain(offset).collect();
        let (covariates, centres) = covariates::pack(&sets, &all_columns);
        Ok(Self {
            chunks: Chunks::new(&sets, all_columns.len()),
            covariates,
            centres,
            size: columns.len(),
            sets,
            ties,
            nested: OnceLock::new(),
        })
    }

    /// The number of coefficients.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The partial log-likelihood, score and information.
    pub fn evaluate(&self, coefficients: &[f64]) -> Evaluation {
        let coefficients = self.with_offset(coefficients);
        let full = likelihood::evaluate(self, &coefficients)
            .unwrap_or_else(|| careful::State::new(self, &coefficients).evaluate());
        Evaluation {
            loglik: full.loglik,
            score: full.score[..self.size].to_vec(),
            information: full.information.submatrix(0, 0, self.size, self.size).to_owned(),
        }
    }

    /// `x'b` plus the offset, not centred, in the caller's row order.
    pub fn linear_predictor(&self, coefficients: &[f64]) -> Vec<f64> {
        let coefficients = self.with_offset(coefficients);
        let at_centre = |stratum: usize| dot(self.centres.row(stratum), &coefficients);
        let at_centres: Vec<f64> = (0..self.sets.strata()).map(at_centre).collect();
        self.sets
            .by_row(|at, stratum| dot(self.covariates.row(at), &coefficients) + at_centres[stratum])
    }

    /// One covariate, centred, in the caller's row order. Any offset follows the last.
    pub fn centred_column(&self, column: usize) -> Vec<f64> {
        self.sets.by_row(|position, _| self.covariates.row(position)[column])
    }

    /// What was taken from each column to centre it, a row for each stratum.
    pub fn centres(&self) -> &RowMatrix {
        &self.centres
    }

    /// Restores the centres of a model that was rebuilt from its centred columns.
    pub fn with_centres(self, centres: RowMatrix) -> Self {
        Self { centres, ..self }
    }

    /// The coefficients of every stored column, padded for [`Lanes`].
    fn with_offset(&self, coefficients: &[f64]) -> Vec<f64> {
        assert_eq!(coefficients.len(), self.size, "one coefficient for each column");
        let mut all = coefficients.to_vec();
        all.resize(self.covariates.columns(), 1.0);
        Lanes::new(all.len()).padded(&all)
    }

    fn nested(&self) -> &Nested {
        self.nested.get_or_init(|| Nested::new(&self.sets))
    }
}
