//! The score and information from running sums, in memory or over partitions.
//!
//! The score is `X' (observed - expected)`. The information is `X' diag(expected) X` less the
//! weighted squares of the risk-set means, so no square matrix is carried through the sweep.

use super::Cox;
use super::running::State;
use super::ties::{Failures, TieSums};
use crate::linalg::{Gram, Lanes, Matrix, RowSet, Strided, add_scaled, sum_matrices, vectorised};
use crate::newton::Evaluation;
use crate::parallel;
use crate::risk::{CACHED_ROWS, Chunk, Gathered};

/// The least share of `X' diag(expected) X` that may be left on the information's diagonal. Less
/// means a covariate that moves with time far more than it varies within risk sets.
const MIN_REMAINDER: f64 = 1e-4;

/// Terms of the likelihood that were formed by a subtraction.
pub struct Sums {
    pub evaluation: Evaluation,
    /// The diagonal of `X' diag(expected) X`.
    pub magnitude: Vec<f64>,
}

impl Sums {
    pub fn zero(columns: usize) -> Self {
        Self { evaluation: Evaluation::zero(columns), magnitude: vec![0.0; columns] }
    }

    pub fn of_state(state: &State) -> Self {
        if state.cox.covariates.has_factors() {
            return Self::of_factors(state, 1);
        }
        let total = Self::beside_rows(state);
        let chunks = parallel::map(state.cox.chunks.iter(), |chunk| sum_chunk(state, chunk));
        chunks.into_iter().fold(total, Self::plus)
    }

    /// The log-likelihood, and the terms of any retained rows.
    fn beside_rows(state: &State) -> Self {
        let retained = state.retained.as_ref().map(|own| own.terms(state));
        let mut sums = retained.unwrap_or_else(|| Self::zero(state.cox.covariates.columns()));
        sums.evaluation.loglik = state.loglik;
        sums
    }

    /// With more than one slot in a `run`, each run's means are pooled before they are squared. That
    /// overstates the information by their variance within runs, which is close enough to take steps by.
    pub fn of_factors(state: &State, run: usize) -> Self {
        let Cox { sets, chunks, covariates, .. } = state.cox;
        let columns = covariates.columns();
        let (mut score, rows) = covariates.moments(sets.rows(), |rows, residual, expected| {
            state.expected(rows.clone(), expected);
            state.slot_weights.observed(sets, rows, residual);
            add_scaled(residual, -1.0, expected);
        });
        let means = if run > 1 {
            let (pooled, mut means) =
                (parallel::map(chunks.iter(), |own| pooled(state, own, run)), Gram::new(columns));
            for (events, sum) in pooled.iter().flatten() {
                means.push(Lanes::new(columns), events.recip(), sum);
            }
            means.finish()
        } else {
            let chunks = chunks.iter().as_slice();
            let tasks = chunks.chunks(chunks.len().div_ceil(Gram::most_tasks(columns)));
            let parts = parallel::map(tasks, |chunks| squared_means(state, chunks));
            parts.iter().for_each(|(_, given_back)| add_scaled(&mut score, 1.0, given_back));
            sum_matrices(columns, parts.into_iter().map(|part| part.0))
        };
        let mut sums = Self::of_squares(rows, means);
        sums.evaluation.score = score;
        sums.plus(Self::beside_rows(state))
    }

    /// Terms that needed no subtraction.
    pub fn exact(evaluation: Evaluation) -> Self {
        Self { magnitude: vec![0.0; evaluation.score.len()], evaluation }
    }

    /// An information of `X' diag(expected) X` alone.
    pub fn of_rows(rows: Matrix) -> Self {
        let zero = Evaluation::zero(rows.nrows());
        let magnitude = (0..rows.nrows()).map(|j| rows[(j, j)]).collect();
        Self { evaluation: Evaluation { information: rows, ..zero }, magnitude }
    }

    /// The same, less the weighted squares of the means.
    pub fn of_squares(rows: Matrix, means: Matrix) -> Self {
        let mut sums = Self::of_rows(rows);
        sums.evaluation.information -= means;
        sums
    }

    pub fn plus(mut self, other: Self) -> Self {
        self.evaluation.add(&other.evaluation);
        add_scaled(&mut self.magnitude, 1.0, &other.magnitude);
        self
    }

    /// `None` where the subtraction has lost too many digits in one of the first `size` columns.
    pub fn if_accurate(self, size: usize) -> Option<Evaluation> {
        let Self { evaluation, magnitude } = self;
        let remains =
            (0..size).all(|j| evaluation.information[(j, j)] >= MIN_REMAINDER * magnitude[j]);
        (remains && evaluation.is_finite()).then_some(evaluation)
    }
}

fn sum_chunk(state: &State, chunk: &Chunk) -> Sums {
    let (sets, table) = (&state.cox.sets, state.cox.covariates.dense());
    let columns = table.columns;
    // The sweep runs backward, and will want earlier rows next.
    let (mut rows, mut means) =
        (Gram::new(columns).fetching(-(CACHED_ROWS as isize)), Gram::new(columns));
    let mut score = Lanes::new(columns).zeros();
    let (mut expected, mut residual) = ([0.0; CACHED_ROWS], [0.0; CACHED_ROWS]);
    let mut weights = Vec::new();
    state.sweep(chunk, |mut gathered| {
        for piece in parallel::pieces(gathered.rows.len(), CACHED_ROWS) {
            let positions = gathered.rows.start + piece.start..gathered.rows.start + piece.end;
            state.expected(positions.clone(), &mut expected);
            state.slot_weights.observed(sets, positions.clone(), &mut residual);
            add_scaled(&mut residual, -1.0, &expected[..piece.len()]);
            rows.add_rows(table.from(positions.start), &expected[..piece.len()]);
            table.add_rows(
                &RowSet::Range(positions.clone()),
                positions.start,
                &residual,
                &mut score,
            );
        }
        weigh_means(state, &mut gathered, &mut weights, &mut means, &mut score);
        means.add_rows(Strided::padded(gathered.survivors, columns), &weights);
    });
    let mut sums = Sums::of_squares(rows.finish(), means.finish());
    sums.evaluation.score.copy_from_slice(&score[..columns]);
    sums
}

/// With what [`weigh_means`] gives back to the score.
fn squared_means(state: &State, chunks: &[Chunk]) -> (Matrix, Vec<f64>) {
    let columns = state.cox.covariates.columns();
    let (mut means, mut weights, mut score) =
        (Gram::new(columns), Vec::new(), Lanes::new(columns).zeros());
    for chunk in chunks {
        state.sweep(chunk, |mut gathered| {
            weigh_means(state, &mut gathered, &mut weights, &mut means, &mut score);
            means.add_rows(Strided::padded(gathered.survivors, columns), &weights);
        });
    }
    (means.finish(), score)
}

/// For each `run` of slots within a stratum: its events, and the sum of their risk sets' means.
fn pooled(state: &State, chunk: &Chunk, run: usize) -> Vec<(f64, Vec<f64>)> {
    let mut runs = Vec::new();
    let Cox { sets, covariates, .. } = state.cox;
    let (mut sum, mut events) = (Lanes::new(covariates.columns()).zeros(), 0.0);
    state.sweep(chunk, |gathered| {
        vectorised(
            covariates.columns(),
            #[inline(always)]
            |lanes| {
                for (index, slot) in gathered.slots.clone().enumerate().rev() {
                    let failures = state.slot_weights.failures(sets, slot);
                    let (ties, place) =
                        (failures.sums(lanes.isa, state.sums[slot]), index * lanes.width());
                    lanes.add(&mut sum, ties.hazard, &gathered.survivors[place..]);
                    lanes.add(&mut sum, ties.own_hazard, &gathered.failing[place..]);
                    events += failures.weight;
                    if (slot - chunk.slots.start).is_multiple_of(run) || sets.opens(slot) {
                        runs.push((std::mem::take(&mut events), sum.clone()));
                        lanes.clear(&mut sum);
                    }
                }
            },
        );
    });
    runs
}

/// Turns each slot's sum over survivors into a vector to be squared, and sets its weight.
fn weigh_means(
    state: &State,
    gathered: &mut Gathered,
    weights: &mut Vec<f64>,
    means: &mut Gram,
    score: &mut [f64],
) {
    let Cox { sets, covariates, .. } = state.cox;
    weights.resize(gathered.slots.len(), 0.0);
    vectorised(
        covariates.columns(),
        #[inline(always)]
        |lanes| {
            let risks = &state.sums[gathered.slots.clone()];
            let (width, (starts, ends)) =
                (lanes.width(), sets.event_bounds(gathered.slots.clone()));
            let (all_survivors, all_failing) = (&mut *gathered.survivors, &*gathered.failing);
            let (is_plain, weights) =
                (state.slot_weights.is_plain(sets), &mut weights[..risks.len()]);
            for index in 0..risks.len() {
                let (risk, weight) = (risks[index], &mut weights[index]);
                let (survivors, failing) =
                    (&mut all_survivors[index * width..], &all_failing[index * width..]);
                if is_plain && ends[index] - starts[index] == 1 {
                    *weight = (risk.total() * risk.total()).recip();
                    lanes.add(survivors, 1.0, failing);
                    continue;
                }
                let failures = state.slot_weights.failures(sets, gathered.slots.start + index);
                let ties = failures.sums(lanes.isa, risk);
                if failures.is_of_survivors() {
                    // Gives back what this term took from the score through `expected`.
                    lanes.add(score, ties.hazard, survivors);
                }
                *weight = complete_square(lanes, failures, ties, survivors, failing, means);
            }
        },
    );
}

/// Makes two outer products of Efron's `d`, from a slot's sums of risk times covariates. One goes
/// into `means`. The other is left in `survivors`, and its weight is returned.
#[inline(always)]
pub fn complete_square(
    lanes: Lanes,
    failures: Failures,
    ties: TieSums,
    survivors: &mut [f64],
    failing: &[f64],
    means: &mut Gram,
) -> f64 {
    let [plain, mixed, own] = ties.squares;
    if !failures.is_split() {
        lanes.add(survivors, 1.0, failing);
    } else if !failures.is_of_survivors() {
        lanes.add(survivors, mixed / plain, failing);
        means.push(lanes, own - mixed / plain * mixed, failing);
    }
    plain
}
