//! Risk-set moments that hold for any risk scores and any drift: the slow, sure route.
//!
//! Weights stay on the log scale, means and variances are updated in Welford's manner, and no row
//! is ever taken out of a sum.

use super::Cox;
use super::ties::TieSums;
use crate::linalg::{Isa, LogSum, Matrix, add_scaled, dot};
use crate::newton::Evaluation;
use crate::risk::{Accumulator, RiskSum};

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

    pub fn add(&mut self, log_weight: f64, point: &[f64]) {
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

/// The logarithm of the sum of two weights, and each one's share of it.
fn shares(log_a: f64, log_b: f64) -> (f64, [f64; 2]) {
    let ratio = (-(log_a - log_b).abs()).exp();
    let (large, small) = ((1.0 + ratio).recip(), ratio / (1.0 + ratio));
    (log_a.max(log_b) + ratio.ln_1p(), if log_a >= log_b { [large, small] } else { [small, large] })
}

/// A weighted mean of two numbers, measured from the heavier so that a far, light one is harmless.
fn between(a: f64, b: f64, [share_a, share_b]: [f64; 2]) -> f64 {
    if share_a >= share_b { a + share_b * (b - a) } else { b + share_a * (a - b) }
}

/// `total += weight * (a - b)(a - b)'`.
fn add_square(total: &mut [f64], weight: f64, a: &[f64], b: &[f64]) {
    for (i, row) in total.chunks_exact_mut(a.len().max(1)).enumerate() {
        let factor = weight * (a[i] - b[i]);
        row.iter_mut().zip(a.iter().zip(b)).for_each(|(entry, (a, b))| *entry += factor * (a - b));
    }
}

/// One risk set, scaled so that its total risk is 1.
pub struct RiskSet {
    pub log_total: f64,
    pub risk: RiskSum,
    pub ties: TieSums,
    pub survivors: Moments,
    pub failing: Moments,
}

impl RiskSet {
    /// The point that lies the given shares of the way between the survivors' mean and the failing's.
    pub fn mean(&self, shares: [f64; 2]) -> Vec<f64> {
        let total = shares[0] + shares[1];
        let shares = shares.map(|share| share / total);
        let means = self.survivors.mean.iter().zip(&self.failing.mean);
        means.map(|(&survivors, &failing)| between(survivors, failing, shares)).collect()
    }

    /// [`Self::mean`] over the denominators, weighted by the sums `of_survivors` and `of_failing`.
    fn tied_mean(&self, of_survivors: f64, of_failing: f64) -> Vec<f64> {
        self.mean([of_survivors * self.risk.survivors, of_failing * self.risk.failing])
    }

    /// The mean that an event is compared with.
    pub fn event_mean(&self) -> Vec<f64> {
        self.tied_mean(self.ties.hazard, self.ties.own_hazard)
    }

    /// The mean that goes with a survivor's hazard.
    pub fn hazard_mean(&self) -> Vec<f64> {
        self.tied_mean(self.ties.squares[0], self.ties.squares[1])
    }

    /// The mean that goes with a failing row's hazard.
    pub fn own_hazard_mean(&self) -> Vec<f64> {
        self.tied_mean(self.ties.squares[1], self.ties.squares[2])
    }
}

/// The model at one set of coefficients.
pub struct State<'a> {
    pub cox: &'a Cox,
    pub predictor: Vec<f64>,
    pub slots: Vec<RiskSet>,
}

impl<'a> State<'a> {
    pub fn new(cox: &'a Cox, coefficients: &[f64]) -> Self {
        let Cox { sets, covariates, .. } = cox;
        let columns = covariates.columns();
        let predictor = (0..sets.rows()).map(|at| dot(covariates.row(at), coefficients)).collect();
        let mut state = Self { cox, predictor, slots: Vec::new() };

        let mut survivors = vec![Moments::of_mean(columns); sets.slots()];
        cox.nested().gather(
            &mut Moments::of_mean(columns),
            |sum, position| state.add_row(sum, position),
            |sum, slot| survivors[slot].add(sum.log_weight, &sum.mean),
        );
        let risk_set = |(slot, survivors): (usize, Moments)| {
            let mut failing = Moments::of_mean(columns);
            sets.events(slot).for_each(|position| state.add_row(&mut failing, position));
            let (log_total, shares) = shares(survivors.log_weight, failing.log_weight);
            let risk = RiskSum { survivors: shares[0], failing: shares[1] };
            let ties = cox.ties.failures(sets, slot).sums(Isa::PORTABLE, risk);
            RiskSet { log_total, risk, ties, survivors, failing }
        };
        state.slots = survivors.into_iter().enumerate().map(risk_set).collect();
        state
    }

    fn add_row(&self, sum: &mut Moments, position: usize) {
        let log_weight = self.predictor[position] + self.cox.sets.mass(position).ln();
        sum.add(log_weight, self.cox.covariates.row(position));
    }

    pub fn evaluate(&self) -> Evaluation {
        let sets = &self.cox.sets;
        let columns = self.cox.covariates.columns();
        let (mut loglik, mut logs) = (0.0, LogSum::default());
        let mut score = vec![0.0; columns];
        let mut information = vec![0.0; columns * columns];
        let mut moments = Moments::with_variance(columns);
        // A risk set's variance is that within its parts plus that between their means.
        for (slot, set) in self.slots.iter().enumerate() {
            let mean = set.event_mean();
            moments.clear();
            for position in sets.events(slot) {
                let mass = sets.mass(position);
                loglik += mass * (self.predictor[position] - set.log_total);
                for ((score, x), mean) in
                    score.iter_mut().zip(self.cox.covariates.row(position)).zip(&mean)
                {
                    *score += mass * (x - mean);
                }
                self.add_row(&mut moments, position);
            }
            self.cox.ties.failures(sets, slot).add_logs(Isa::PORTABLE, set.risk, &mut logs);
            add_scaled(&mut information, set.ties.own_hazard * set.risk.failing, &moments.variance);
            let between = set.ties.squares[1] * set.risk.survivors * set.risk.failing;
            add_square(&mut information, between, &set.survivors.mean, &set.failing.mean);
        }
        self.cox.nested().gather(
            &mut moments,
            |sum, position| self.add_row(sum, position),
            |sum, slot| {
                let set = &self.slots[slot];
                let weight = set.ties.hazard * (sum.log_weight - set.log_total).exp();
                add_scaled(&mut information, weight, &sum.variance);
                add_square(&mut information, weight, &sum.mean, &set.survivors.mean);
            },
        );
        let entry = |i: usize, j: usize| information[i.max(j) * columns + i.min(j)];
        let information = Matrix::from_fn(columns, columns, entry);
        Evaluation { loglik: loglik - logs.value(), score, information }
    }
}
