//! Risk-set moments that hold for any risk scores and any drift: the slow, sure route.
//!
//! Weights stay on the log scale, means and variances are updated in Welford's manner, and no row
//! is ever taken out of a sum.

use super::Cox;
use super::means::{Means, RiskSet, between, shares};
use super::ties::SlotWeights;
use crate::linalg::{CodedMatrix, Matrix, RowMatrix, add_scaled};
use crate::newton::Evaluation;
use crate::risk::Accumulator;

/// A weighted mean, with the variance too where that is asked for.
#[derive(Debug, Clone)]
pub struct Moments {
    pub log_weight: f64,
    pub mean: Vec<f64>,
    /// Row-major, or empty.
    variance: Vec<f64>,
}

impl Moments {
    pub fn of_mean(columns: usize) -> Self {
        Self { log_weight: f64::NEG_INFINITY, mean: vec![0.0; columns], variance: Vec::new() }
    }

    fn with_variance(columns: usize) -> Self {
        Self { variance: vec![0.0; columns * columns], ..Self::of_mean(columns) }
    }

    pub fn set(&mut self, (log_weight, mean): (f64, &[f64])) {
        self.log_weight = log_weight;
        self.mean.copy_from_slice(mean);
    }

    pub fn add(&mut self, log_weight: f64, point: &[f64]) {
        crate::watch::spend(16 + self.mean.len());
        if log_weight == f64::NEG_INFINITY {
            return;
        }
        let (log_total, [old, new]) = shares(self.log_weight, log_weight);
        if !self.variance.is_empty() {
            self.variance.iter_mut().for_each(|entry| *entry *= old);
            add_square(&mut self.variance, old * new, point, &self.mean);
        }
        for (mean, &value) in self.mean.iter_mut().zip(point) {
            *mean = between(*mean, value, [old, new]);
        }
        self.log_weight = log_total;
    }
}

impl Accumulator for Moments {
    fn clear(&mut self) {
        self.log_weight = f64::NEG_INFINITY;
        self.mean.fill(0.0);
        self.variance.fill(0.0);
    }
}

/// `total += weight * (a - b)(a - b)'`.
fn add_square(total: &mut [f64], weight: f64, a: &[f64], b: &[f64]) {
    crate::watch::spend(total.len());
    for (i, row) in total.chunks_exact_mut(a.len().max(1)).enumerate() {
        let factor = weight * (a[i] - b[i]);
        row.iter_mut().zip(a.iter().zip(b)).for_each(|(entry, (a, b))| *entry += factor * (a - b));
    }
}

/// The model at one set of coefficients.
pub struct State<'a> {
    cox: &'a Cox,
    predictor: Vec<f64>,
    pub means: Means,
}

impl<'a> State<'a> {
    pub fn new(cox: &'a Cox, coefficients: &[f64]) -> Self {
        let predictor = cox.predictor(coefficients);
        Self { means: means_of(cox, &predictor, &cox.covariates), cox, predictor }
    }

    pub fn evaluate(&self, slot_weights: SlotWeights) -> Evaluation {
        let (Cox { sets, covariates, .. }, predictor) = (self.cox, &self.predictor);
        let columns = covariates.columns();
        let (mut total, mut information) =
            (Evaluation::zero(columns), vec![0.0; columns * columns]);
        let mut of_survivors =
            slot_weights.survivors.map_or(vec![0.0; sets.slots()], <[f64]>::to_vec);
        for slot in (0..sets.slots()).filter(|&slot| slot_weights.factor(slot) != 0.0) {
            let set = self.means.risk_set(slot, slot_weights.failures(sets, slot));
            let events = sets.events(slot).map(|at| {
                let weight = slot_weights.factor(slot) * sets.weight(at) * sets.mark(at);
                (weight, predictor[at], covariates.row(at))
            });
            total.loglik += set.add_events(events, &mut total.score);
            add_between(&set, &mut information);
            of_survivors[slot] = add_failing(self.cox, predictor, slot, &set, &mut information);
        }
        add_survivors(self.cox, predictor, &self.means, &of_survivors, &mut information);
        Evaluation { information: symmetric(&information, columns), ..total }
    }

    /// For each position: its weighted expected events, and their sum of `value` less the risk
    /// sets' means of it.
    pub fn deviations(
        &self,
        slot_weights: SlotWeights,
        value: impl Fn(usize) -> f64,
    ) -> Vec<[f64; 2]> {
        let (sets, predictor) = (&self.cox.sets, &self.predictor);
        let values: Vec<f64> = (0..sets.rows()).map(value).collect();
        let means = means_of(self.cox, predictor, &RowMatrix::from_rows(&values, 1).into());
        let mut found = vec![[0.0; 2]; sets.rows()];
        let mut add = |at: usize, log_hazard: f64, mean: f64| {
            let expected = sets.weight(at) * (predictor[at] + log_hazard).exp();
            add_scaled(&mut found[at], expected, &[1.0, values[at] - mean]);
        };
        let of_slot = |slot: usize| {
            let set = means.risk_set(slot, slot_weights.failures(sets, slot));
            let own = (set.ties.own_hazard.ln() - set.log_total, set.own_hazard_mean().sum());
            sets.events(slot).for_each(|at| add(at, own.0, own.1));
            (set.ties.hazard.ln() - set.log_total, [set.hazard_mean().sum()])
        };
        let hazards: Vec<(f64, [f64; 1])> = (0..sets.slots()).map(of_slot).collect();
        self.cox.nested().spread(
            &mut Moments::of_mean(1),
            |sum, slot| sum.add(hazards[slot].0, &hazards[slot].1),
            |sum, at| add(at, sum.log_weight, sum.mean[0]),
        );
        found
    }
}

/// The risk-set means of `table`, which has a row for each position.
fn means_of(cox: &Cox, predictor: &[f64], table: &CodedMatrix) -> Means {
    let (sets, columns) = (&cox.sets, table.columns());
    let add_row = |sum: &mut Moments, at: usize| {
        sum.add(predictor[at] + sets.weight(at).ln(), &table.row(at))
    };
    let mut survivors = vec![Moments::of_mean(columns); sets.slots()];
    cox.nested().gather(&mut Moments::of_mean(columns), add_row, |sum, slot| {
        survivors[slot].add(sum.log_weight, &sum.mean)
    });
    let (mut means, mut failing) = (Means::zeros(sets.slots(), columns), Moments::of_mean(columns));
    for (slot, survivors) in survivors.into_iter().enumerate() {
        failing.clear();
        sets.events(slot).for_each(|position| add_row(&mut failing, position));
        means.set(slot, [survivors.log_weight, failing.log_weight], &survivors.mean, &failing.mean);
    }
    means
}

// A risk set's variance is that between the means of its failing and its survivors, plus that
// within each. The rows of a partition add their share of the last two.

pub fn add_between(set: &RiskSet, total: &mut [f64]) {
    add_square(total, set.variance_weights()[2], set.survivors, set.failing);
}

/// Returns the slot's weight for [`add_survivors`].
pub fn add_failing(
    cox: &Cox,
    predictor: &[f64],
    slot: usize,
    set: &RiskSet,
    total: &mut [f64],
) -> f64 {
    for at in cox.sets.events(slot) {
        let share = (predictor[at] + cox.sets.weight(at).ln() - set.log_total).exp();
        add_square(total, set.ties.own_hazard * share, &cox.covariates.row(at), set.failing);
    }
    set.variance_weights()[0]
}

pub fn add_survivors(
    cox: &Cox,
    predictor: &[f64],
    means: &Means,
    weights: &[f64],
    total: &mut [f64],
) {
    cox.nested().gather(
        &mut Moments::with_variance(cox.covariates.columns()),
        |sum, at| sum.add(predictor[at] + cox.sets.weight(at).ln(), &cox.covariates.row(at)),
        |sum, slot| {
            if sum.log_weight != f64::NEG_INFINITY {
                let (log_risk, mean) = means.survivors(slot);
                let weight = weights[slot] * (sum.log_weight - log_risk).exp();
                add_scaled(total, weight, &sum.variance);
                add_square(total, weight, &sum.mean, mean);
            }
        },
    );
}

/// The matrix that has the lower triangle of these row-major values.
pub fn symmetric(values: &[f64], columns: usize) -> Matrix {
    Matrix::from_fn(columns, columns, |i, j| values[i.max(j) * columns + i.min(j)])
}
