//! Risk-set moments that hold for any risk scores and any drift: the slow, sure route.
//!
//! Weights stay on the log scale, means and variances are updated in Welford's manner, and no row
//! is ever taken out of a sum.

use std::cell::RefCell;

use super::Cox;
use super::means::{Means, RiskSet, between, shares};
use super::ties::SlotWeights;
use crate::linalg::{CodedMatrix, Gram, Lanes, Matrix, RowMatrix, add_scaled};
use crate::newton::Evaluation;
use crate::risk::Accumulator;

/// A weighted mean.
#[derive(Debug, Clone)]
pub struct Moments {
    pub log_weight: f64,
    pub mean: Vec<f64>,
}

impl Moments {
    pub fn of_mean(columns: usize) -> Self {
        Self { log_weight: f64::NEG_INFINITY, mean: vec![0.0; columns] }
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
        let (log_total, shares) = shares(self.log_weight, log_weight);
        for (mean, &value) in self.mean.iter_mut().zip(point) {
            *mean = between(*mean, value, shares);
        }
        self.log_weight = log_total;
    }
}

impl Accumulator for Moments {
    fn clear(&mut self) {
        self.log_weight = f64::NEG_INFINITY;
        self.mean.fill(0.0);
    }
}

/// A sum of weighted squares of differences.
pub struct Squares {
    gram: Gram,
    difference: Vec<f64>,
}

impl Squares {
    pub fn new(columns: usize) -> Self {
        Self { gram: Gram::new(columns), difference: Lanes::new(columns).zeros() }
    }

    /// Adds `weight * (a - b)(a - b)'`.
    fn add(&mut self, weight: f64, a: &[f64], b: &[f64]) {
        self.difference.iter_mut().zip(a.iter().zip(b)).for_each(|(out, (a, b))| *out = a - b);
        self.gram.push(Lanes::new(a.len()), weight, &self.difference);
    }

    pub fn finish(self) -> Matrix {
        self.gram.finish()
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
        let (mut total, mut information) = (Evaluation::zero(columns), Squares::new(columns));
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
        Evaluation { information: information.finish(), ..total }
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

pub fn add_between(set: &RiskSet, total: &mut Squares) {
    total.add(set.variance_weights()[2], set.survivors, set.failing);
}

/// Returns the slot's weight for [`add_survivors`].
pub fn add_failing(
    cox: &Cox,
    predictor: &[f64],
    slot: usize,
    set: &RiskSet,
    total: &mut Squares,
) -> f64 {
    for at in cox.sets.events(slot) {
        let share = (predictor[at] + cox.sets.weight(at).ln() - set.log_total).exp();
        total.add(set.ties.own_hazard * share, &cox.covariates.row(at), set.failing);
    }
    set.variance_weights()[0]
}

pub fn add_survivors(
    cox: &Cox,
    predictor: &[f64],
    means: &Means,
    weights: &[f64],
    total: &mut Squares,
) {
    // Each row adds one square to its walk's sum of squares, which counts at all slots that come after.
    let mut later = cox.nested().totals(&mut Moments::of_mean(0), |sum, slot| {
        if weights[slot] > 0.0 && means.survivors(slot).0 > f64::NEG_INFINITY {
            sum.add(weights[slot].ln() - means.survivors(slot).0, &[]);
        }
        sum.log_weight
    });
    let total = RefCell::new(total);
    cox.nested().gather(
        &mut Moments::of_mean(cox.covariates.columns()),
        |sum, at| {
            let (log_risk, row) =
                (predictor[at] + cox.sets.weight(at).ln(), cox.covariates.row(at));
            let later = later.next().unwrap_or(f64::NEG_INFINITY);
            if sum.log_weight.min(log_risk) > f64::NEG_INFINITY {
                let log_product = sum.log_weight.min(log_risk)
                    - (-(sum.log_weight - log_risk).abs()).exp().ln_1p();
                total.borrow_mut().add((log_product + later).exp(), &row, &sum.mean);
            }
            sum.add(log_risk, &row);
        },
        |sum, slot| {
            if sum.log_weight != f64::NEG_INFINITY {
                let (log_risk, mean) = means.survivors(slot);
                total.borrow_mut().add(
                    weights[slot] * (sum.log_weight - log_risk).exp(),
                    &sum.mean,
                    mean,
                );
            }
        },
    );
}
