//! Bounds on the scores of the columns that are not worked on, mostly without reading them.
//!
//! Along a path the residuals stay near the span of a few earlier ones, at which every score is known.
//! By Cauchy and Schwarz, what is left over moves no score by more than its length times the column's.

use super::Standardised;
use crate::linalg::{Cholesky, Matrix, add_scaled, quick_dot as dot};

pub const REFERENCES: usize = 3;

struct Reference {
    residuals: Vec<f64>,
    /// From the rounded columns, and how many of their units those may be off by.
    scores: Vec<f64>,
    error: f64,
}

#[derive(Default)]
pub struct Screen(Vec<Reference>);

impl Screen {
    /// Takes every column's score at these residuals.
    pub fn refresh(&mut self, table: &Standardised, residuals: &[f64]) {
        let all: Vec<usize> = (0..table.scalings.len()).collect();
        let (scores, error) = table.rounded_products(&all, residuals);
        self.0.insert(0, Reference { residuals: residuals.to_vec(), scores, error });
        self.0.truncate(REFERENCES);
    }

    /// For each of some columns, no less than the size of its score. It uses the last `count` refreshes.
    pub fn bounds(
        &self,
        table: &Standardised,
        columns: &[usize],
        residuals: &[f64],
        count: usize,
    ) -> Vec<f64> {
        let known = &self.0[..count.min(self.0.len())];
        let size = known.len();
        let products =
            Matrix::from_fn(size, size, |i, j| dot(&known[i].residuals, &known[j].residuals));
        let right: Vec<f64> = known.iter().map(|own| dot(&own.residuals, residuals)).collect();
        let (shares, mut left, mut error) =
            (Cholesky::of(&products).solve(&right), residuals.to_vec(), 0.0);
        for (own, share) in known.iter().zip(&shares) {
            add_scaled(&mut left, -share, &own.residuals);
            error += share.abs() * own.error;
        }
        let distance = dot(&left, &left).sqrt();
        let bound = |&j: &usize| {
            let score: f64 =
                known.iter().zip(&shares).map(|(own, share)| share * own.scores[j]).sum();
            score.abs() + error * table.scalings[j].step + distance * table.scalings[j].length
        };
        columns.iter().map(bound).collect()
    }
}
