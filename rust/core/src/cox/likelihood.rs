//! The score and information from one sweep.
//!
//! The score is `X' (observed - expected)`. The information is `X' diag(expected) X` less the
//! weighted squares of the risk-set means, so no square matrix is carried through the sweep.

use super::Cox;
use super::running::{Losses, Slot, State, Visitor};
use crate::linalg::{Gram, Lanes, add_scaled, sum_matrices, vectorised};
use crate::newton::Evaluation;
use crate::parallel;

/// The least share of `X' diag(expected) X` that may be left on the information's diagonal. Less
/// means a covariate that moves with time far more than it varies within risk sets.
const MIN_REMAINDER: f64 = 1e-4;

struct Sums {
    score: Vec<f64>,
    rows: Gram,
    means: Gram,
}

impl Visitor for Sums {
    #[inline(always)]
    fn row(&mut self, lanes: Lanes, row: &[f64], centre: &[f64], observed: f64, expected: f64) {
        lanes.add_centred(&mut self.score, observed - expected, row, centre);
        self.rows.push_sum(lanes, expected, row, -1.0, centre);
    }

    #[inline(always)]
    fn slot(&mut self, lanes: Lanes, slot: &Slot) {
        // Completing the square turns Efron's `d` outer products into two.
        let [plain, mixed, own] = slot.ties.squares;
        let share = if slot.failures.is_split() { mixed / plain } else { 1.0 };
        self.means.push_sum(lanes, plain, slot.survivors, share, slot.failing);
        if slot.failures.is_split() {
            self.means.push(lanes, own - share * mixed, slot.failing);
        }
    }
}

/// `None` where running sums would lose too many digits.
pub fn evaluate(cox: &Cox, coefficients: &[f64]) -> Option<Evaluation> {
    let state = State::new(cox, coefficients)?;
    let columns = cox.covariates.columns();
    let chunks = parallel::map(cox.chunks.iter(), |chunk| {
        vectorised(
            columns,
            #[inline(always)]
            |lanes| {
                let (rows, means) = (Gram::new(columns), Gram::new(columns));
                let mut sums = Sums { score: lanes.zeros(), rows, means };
                let losses = state.sweep(lanes, chunk, &mut sums);
                let rows = sums.rows.finish();
                let magnitude: Vec<f64> = (0..columns).map(|j| rows[(j, j)]).collect();
                (losses, sums.score, magnitude, rows - sums.means.finish())
            },
        )
    });
    let (mut score, mut magnitude) = (vec![0.0; columns], vec![0.0; columns]);
    for chunk in &chunks {
        add_scaled(&mut score, 1.0, &chunk.1);
        add_scaled(&mut magnitude, 1.0, &chunk.2);
    }
    let tolerable = Losses::are_tolerable(chunks.iter().map(|chunk| chunk.0));
    let information = sum_matrices(columns, chunks.into_iter().map(|chunk| chunk.3));
    let remains = (0..cox.size).all(|j| information[(j, j)] >= MIN_REMAINDER * magnitude[j]);
    let evaluation = Evaluation { loglik: state.loglik, score, information };
    (tolerable && remains && evaluation.is_finite()).then_some(evaluation)
}
