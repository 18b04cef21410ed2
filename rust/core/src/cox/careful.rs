//! Risk-set moments that hold for any risk scores and any drift: the slow, sure route.
//!
//! Weights stay on the log scale, means and variances are updated in Welford's manner, and no row
//! is ever taken out of a sum.

use super::Cox;
use super::means::{Means, between, shares};
use super::ties::Weighing;
use crate::linalg::{Matrix, add_scaled};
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
pub fn add_square(total: &mut [f64], weight: f64, a: &[f64], b: &[f64]) {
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
        let (sets, columns) = (&cox.sets, cox.covariates.columns());
        let means = Means::zeros(sets.slots(), columns);
        let mut state = Self { cox, predictor: cox.predictor(coefficients), means };
        let mut survivors = vec![Moments::of_mean(columns); sets.slots()];
        cox.nested().gather(
            &mut Moments::of_mean(columns),
            |sum, position| state.add_row(sum, position),
            |sum, slot| survivors[slot].add(sum.log_weight, &sum.mean),
        );
        let mut failing = Moments::of_mean(columns);
        for (slot, survivors) in survivors.into_iter().enumerate() {
            failing.clear();
            sets.events(slot).for_each(|position| state.add_row(&mut failing, position));
            state.means.set(
                slot,
                [survivors.log_weight, failing.log_weight],
                &survivors.mean,
                &failing.mean,
            );
        }
        state
    }

    fn add_row(&self, sum: &mut Moments, position: usize) {
        let log_weight = self.predictor[position] + self.cox.sets.mass(position).ln();
        sum.add(log_weight, self.cox.covariates.row(position));
    }

    /// A risk set's variance is that within its parts plus that between their means.
    pub fn evaluate(&self, weighing: Weighing) -> Evaluation {
        let Cox { sets, covariates, .. } = self.cox;
        let columns = covariates.columns();
        let mut total = Evaluation::zero(columns);
        let mut information = vec![0.0; columns * columns];
        let mut moments = Moments::with_variance(columns);
        // For each slot, the weight of the survivors' variance.
        let mut of_survivors = weighing.survivors.map_or(vec![0.0; sets.slots()], <[f64]>::to_vec);
        for slot in (0..sets.slots()).filter(|&slot| weighing.factor(slot) != 0.0) {
            let set = self.means.risk_set(slot, weighing.failures(sets, slot));
            let events = sets.events(slot).map(|at| {
                (weighing.factor(slot) * sets.mass(at), self.predictor[at], covariates.row(at))
            });
            total.loglik += set.add_events(events, &mut total.score);
            moments.clear();
            sets.events(slot).for_each(|position| self.add_row(&mut moments, position));
            let [survivors, failing, between] = set.variance_weights();
            add_scaled(&mut information, failing, &moments.variance);
            add_square(&mut information, between, set.survivors, set.failing);
            of_survivors[slot] = survivors;
        }
        add_survivors(self.cox, &self.predictor, &self.means, &of_survivors, &mut information);
        Evaluation { information: symmetric(&information, columns), ..total }
    }
}

/// Adds each slot's weight times the variance of its survivors, or these rows' share of that.
pub fn add_survivors(
    cox: &Cox,
    predictor: &[f64],
    means: &Means,
    weights: &[f64],
    total: &mut [f64],
) {
    cox.nested().gather(
        &mut Moments::with_variance(cox.covariates.columns()),
        |sum, at| sum.add(predictor[at] + cox.sets.mass(at).ln(), cox.covariates.row(at)),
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
