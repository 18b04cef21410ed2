//! The score and information from one sweep.
//!
//! The score is `X' (observed - expected)`. The information is `X' diag(expected) X` less the
//! weighted squares of the risk-set means, so no square matrix is carried through the sweep.

use super::Cox;
use super::running::{CACHED_ROWS, State};
use crate::linalg::{Gram, Lanes, Matrix, RowSet, Strided, add_scaled, sum_matrices, vectorised};
use crate::newton::Evaluation;
use crate::parallel;
use crate::risk::{Chunk, Gathered};

/// The least share of `X' diag(expected) X` that may be left on the information's diagonal. Less
/// means a covariate that moves with time far more than it varies within risk sets.
const MIN_REMAINDER: f64 = 1e-4;

struct Sums {
    score: Vec<f64>,
    information: Matrix,
    /// The diagonal of `X' diag(expected) X`.
    magnitude: Vec<f64>,
}

/// `None` where running sums would lose too many digits.
pub fn evaluate(cox: &Cox, coefficients: &[f64]) -> Option<Evaluation> {
    let state = State::new(cox, coefficients)?;
    let columns = cox.covariates.columns();
    let chunks = parallel::map(cox.chunks.iter(), |chunk| sum_chunk(&state, chunk));
    let (mut score, mut magnitude) = (vec![0.0; columns], vec![0.0; columns]);
    for chunk in &chunks {
        add_scaled(&mut score, 1.0, &chunk.score);
        add_scaled(&mut magnitude, 1.0, &chunk.magnitude);
    }
    let information = sum_matrices(columns, chunks.into_iter().map(|chunk| chunk.information));
    let remains = (0..cox.size).all(|j| information[(j, j)] >= MIN_REMAINDER * magnitude[j]);
    let evaluation = Evaluation { loglik: state.loglik, score, information };
    (remains && evaluation.is_finite()).then_some(evaluation)
}

fn sum_chunk(state: &State, chunk: &Chunk) -> Sums {
    let (sets, table) = (&state.cox.sets, state.cox.covariates.strided());
    let columns = table.columns;
    let (mut rows, mut means) = (Gram::new(columns), Gram::new(columns));
    let mut score = Lanes::new(columns).zeros();
    let (mut expected, mut residual) = ([0.0; CACHED_ROWS], [0.0; CACHED_ROWS]);
    let mut weights = Vec::new();
    state.sweep(chunk, |mut gathered| {
        for piece in parallel::pieces(gathered.rows.len(), CACHED_ROWS) {
            let positions = gathered.rows.start + piece.start..gathered.rows.start + piece.end;
            state.expected(positions.clone(), &mut expected);
            sets.observed(positions.clone(), &mut residual);
            add_scaled(&mut residual, -1.0, &expected[..piece.len()]);
            rows.add_rows(table.from(positions.start), &expected[..piece.len()]);
            table.add_rows(
                &RowSet::Range(positions.clone()),
                positions.start,
                &residual,
                &mut score,
            );
        }
        weigh_means(state, &mut gathered, &mut weights, &mut means);
        means.add_rows(Strided::padded(gathered.at_risk, columns), &weights);
    });
    let rows = rows.finish();
    let magnitude = (0..columns).map(|j| rows[(j, j)]).collect();
    Sums { score, information: rows - means.finish(), magnitude }
}

/// Sets the weight of each slot's sum. Completing the square turns Efron's `d` outer products
/// into two: one of them goes straight into `means`, and the other takes the place of the sum.
fn weigh_means(state: &State, gathered: &mut Gathered, weights: &mut Vec<f64>, means: &mut Gram) {
    let Cox { sets, ties, covariates, .. } = state.cox;
    weights.resize(gathered.slots.len(), 0.0);
    vectorised(
        covariates.columns(),
        #[inline(always)]
        |lanes| {
            let risks = &state.sums[gathered.slots.clone()];
            for (index, (weight, &risk)) in weights.iter_mut().zip(risks).enumerate() {
                let failures = ties.failures(sets, gathered.slots.start + index);
                let [plain, mixed, own] = failures.sums(lanes.isa, risk).squares;
                *weight = plain;
                if failures.is_split() {
                    let (share, failing) =
                        (mixed / plain, &gathered.failing[index * lanes.width()..]);
                    lanes.add(&mut gathered.at_risk[index * lanes.width()..], share - 1.0, failing);
                    means.push(lanes, own - share * mixed, failing);
                }
            }
        },
    );
}
