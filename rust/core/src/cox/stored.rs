//! Residuals that are held for each position, for where running sums do not serve.

use super::direct::DirectSums;
use super::exact::marginal;
use super::ipcw_residuals::IpcwResiduals;
use super::log_sum_exp::Moments;
use super::means::{Means, RiskSet};
use super::varying::LowRank;
use super::{Cox, Ties};
use crate::linalg::{Lanes, RowMatrix, add_scaled, dot};
use crate::parallel;

pub(super) struct Stored {
    pub scores: RowMatrix,
    pub expected: Vec<f64>,
}

/// At each slot, the log of a survivor's hazard and the mean that goes with it.
struct Hazards {
    logs: Vec<f64>,
    means: RowMatrix,
}

impl Hazards {
    fn new(cox: &Cox) -> Self {
        Self {
            logs: Vec::new(),
            means: RowMatrix::zeros(cox.sets.slots(), cox.covariates.columns()),
        }
    }

    fn push(&mut self, log_hazard: f64, mean: impl Iterator<Item = f64>) {
        self.means
            .row_mut(self.logs.len())
            .iter_mut()
            .zip(mean)
            .for_each(|(out, mean)| *out = mean);
        self.logs.push(log_hazard);
    }
}

/// `score += martingale * (x - mean)`.
pub(super) fn add_deviation(
    score: &mut [f64],
    martingale: f64,
    x: &[f64],
    mean: impl IntoIterator<Item = f64>,
) {
    score
        .iter_mut()
        .zip(x)
        .zip(mean)
        .for_each(|((score, x), mean)| *score += martingale * (x - mean));
}

impl Cox {
    /// [`marginal::slopes`], at a slot that has marginal ties.
    pub(super) fn marginal_slopes(
        &self,
        slot: usize,
        means: &Means,
        direct: &mut DirectSums,
    ) -> Option<(Vec<f64>, Vec<f64>)> {
        (self.ties == Ties::Marginal && self.deaths(slot) > 1.0).then(|| {
            let (log_risk, mean) = means.survivors(slot);
            if log_risk == f64::NEG_INFINITY {
                return (vec![0.0; self.sets.events(slot).len()], mean.to_vec());
            }
            direct.load(slot, self.sets.events(slot));
            marginal::slopes(direct, log_risk, &Lanes::new(mean.len()).padded(mean))
        })
    }

    fn covariates_at(&self, position: usize, factors: &[f64]) -> Vec<f64> {
        self.covariates.row(position).iter().zip(factors).map(|(x, factor)| x * factor).collect()
    }
}

impl Stored {
    pub fn zeros(cox: &Cox) -> Self {
        let (rows, columns) = (cox.sets.rows(), cox.covariates.columns());
        Self { scores: RowMatrix::zeros(rows, columns), expected: vec![0.0; rows] }
    }

    /// Against given risk sets, which may hold other rows too. Each comes with the factor that its
    /// terms have been multiplied by.
    pub fn within<'a>(
        cox: &Cox,
        coefficients: &[f64],
        set_at: impl Fn(usize) -> (RiskSet<'a>, f64),
    ) -> Self {
        let (mut stored, mut hazards) = (Self::zeros(cox), Hazards::new(cox));
        for slot in 0..cox.sets.slots() {
            stored.add_events(cox, coefficients, slot, set_at(slot), &mut hazards);
        }
        stored.with_survivals(cox, coefficients, &hazards)
    }

    pub fn of_marginal_ties(cox: &Cox, coefficients: &[f64], factors: Option<&[f64]>) -> Self {
        let (mut stored, mut hazards) = (Self::zeros(cox), Hazards::new(cox));
        let (means, mut direct) =
            (Means::new(cox, coefficients), DirectSums::new(cox, coefficients));
        let (sets, slot_weights) = (&cox.sets, cox.approximation(factors));
        for slot in 0..sets.slots() {
            let factor = slot_weights.factor(slot);
            let Some((slopes, centre)) = cox.marginal_slopes(slot, &means, &mut direct) else {
                let set = means.risk_set(slot, slot_weights.failures(sets, slot));
                stored.add_events(cox, coefficients, slot, (set, factor), &mut hazards);
                continue;
            };
            let (mut total, time_factors) = (0.0, cox.time_factors(slot));
            for (position, slope) in sets.events(slot).zip(slopes) {
                let x = cox.covariates_at(position, &time_factors);
                add_deviation(
                    stored.scores.row_mut(position),
                    factor * slope,
                    &x,
                    centre.iter().copied(),
                );
                stored.expected[position] = 1.0 - slope;
                total += factor * sets.weight(position) * slope;
            }
            let log_risk = if total > 0.0 { means.survivors(slot).0 } else { 0.0 };
            hazards.push(total.ln() - log_risk, centre.into_iter());
        }
        stored.with_survivals(cox, coefficients, &hazards)
    }

    fn add_events(
        &mut self,
        cox: &Cox,
        coefficients: &[f64],
        slot: usize,
        (set, factor): (RiskSet, f64),
        hazards: &mut Hazards,
    ) {
        hazards.push(set.ties.hazard.ln() - set.log_total, set.hazard_mean());
        let time_factors = cox.time_factors(slot);
        for position in cox.sets.events(slot) {
            let (x, score) =
                (cox.covariates_at(position, &time_factors), self.scores.row_mut(position));
            let expected = set.ties.own_hazard * (dot(&x, coefficients) - set.log_total).exp();
            add_deviation(score, factor * cox.sets.mark(position), &x, set.event_mean());
            add_deviation(score, -expected, &x, set.own_hazard_mean());
            self.expected[position] = expected;
        }
    }

    fn with_survivals(mut self, cox: &Cox, coefficients: &[f64], hazards: &Hazards) -> Self {
        let (Hazards { logs, means }, Self { scores, expected }) = (hazards, &mut self);
        if let Some(ipcw) = &cox.ipcw {
            let terms = IpcwResiduals::new(cox, ipcw, coefficients, |slot, mean| {
                mean.copy_from_slice(means.row(slot));
                logs[slot]
            });
            let lanes = Lanes::new(means.columns());
            let mut sum = lanes.zeros();
            for (at, position) in ipcw.position.iter().map(|&own| own as usize).enumerate() {
                lanes.clear(&mut sum);
                expected[position] += terms.add(lanes, &mut sum, 1.0, at);
                add_scaled(scores.row_mut(position), 1.0, &sum);
            }
        }
        if cox.is_time_varying() {
            match LowRank::new(cox, coefficients) {
                Some(sums) => sums.add_survivals(logs, means, &mut self),
                None => self.add_survivals_one_by_one(cox, coefficients, logs, means),
            }
            return self;
        }
        cox.nested().spread(
            &mut Moments::of_mean(means.columns()),
            |sum, slot| sum.add(logs[slot], means.row(slot)),
            |sum, position| {
                let x = &*cox.covariates.row(position);
                let events = (dot(x, coefficients) + sum.log_weight).exp();
                expected[position] += events;
                add_deviation(scores.row_mut(position), -events, x, sum.mean.iter().copied());
            },
        );
        self
    }

    fn add_survivals_one_by_one(
        &mut self,
        cox: &Cox,
        coefficients: &[f64],
        log_hazards: &[f64],
        means: &RowMatrix,
    ) {
        const ROWS: usize = 256;
        let (sets, columns) = (&cox.sets, cox.covariates.columns());
        let outputs = self
            .scores
            .rows_from_mut(0)
            .chunks_mut(ROWS * columns)
            .zip(self.expected.chunks_mut(ROWS));
        parallel::map(
            parallel::pieces(sets.rows(), ROWS).zip(outputs),
            |(rows, (scores, expected))| {
                let mut x = vec![0.0; columns];
                let outputs = scores.chunks_exact_mut(columns).zip(expected);
                for ((position, stratum), (score, expected)) in sets.with_strata(rows).zip(outputs)
                {
                    let (span, row) = (sets.span(position), &*cox.covariates.row(position));
                    let first = sets.slots_of(stratum).start.max(span.before as usize);
                    crate::watch::spend(columns * sets.slots_of(stratum).len());
                    let end = span.last as usize - usize::from(sets.is_event(position));
                    for (slot, log_hazard) in log_hazards[..end].iter().enumerate().skip(first) {
                        x.copy_from_slice(row);
                        cox.varying.apply(slot, &mut x);
                        let hazard = (dot(&x, coefficients) + log_hazard).exp();
                        *expected += hazard;
                        add_deviation(score, -hazard, &x, means.row(slot).iter().copied());
                    }
                }
            },
        );
    }
}
