//! Curves for rows whose covariates never change, alone or averaged.

use std::ops::Range;

use super::baseline::squared_distance;
use super::curves::{Area, Predicted, Shape, Value};
use crate::linalg::{add_scaled, dot};

/// Weighted sums over rows of one stratum at one slot.
pub(super) struct Sums {
    /// For a mean of rates, these are the sums of the cumulative hazards and of 1.
    failure: f64,
    pub survival: f64,
    /// Of survival times cumulative hazard, and of that times the row's point.
    pub slope: f64,
    pub gradient: Vec<f64>,
}

impl Sums {
    fn zero(dimensions: usize) -> Self {
        Self { failure: 0.0, survival: 0.0, slope: 0.0, gradient: vec![0.0; dimensions] }
    }
}

impl Predicted {
    /// The cumulative hazard, and the standard error of its logarithm.
    fn row_at_slot(&self, row: u32, slot: usize) -> (f64, f64) {
        let sum = self.baseline.cumulative[slot];
        let variance =
            sum.variance + squared_distance(self.point(row), self.baseline.centres.row(slot));
        let log_hazard = self.predictor(row) + sum.log_hazard;
        (
            if log_hazard.is_finite() { log_hazard.min(700.0).exp() } else { log_hazard },
            variance.sqrt(),
        )
    }

    pub(super) fn row_at(&self, row: u32, time: f64) -> Value {
        let Some(slot) = self.baseline.slots_until(self.stratum(row), time).next_back() else {
            return Value::START;
        };
        let (hazard, relative) = self.row_at_slot(row, slot);
        let [marginal, slope, by_variance] = self.marginal(hazard);
        if by_variance == 0.0 {
            return Value { hazard: marginal, error: slope * hazard * relative };
        }
        let first = slope * hazard * (self.point(row)[0] - self.baseline.centres.row(slot)[0]);
        let variance =
            (slope * hazard * relative).powi(2) + by_variance * (by_variance + 2.0 * first);
        Value { hazard: marginal, error: variance.abs().sqrt() }
    }

    /// The first event time at which the estimate (`part` 0), its lower limit (1) or its upper
    /// limit (2) has `crossed`. Limits are not monotone, so stretches of time are ruled out by
    /// the most that the standard error can change over them.
    pub(super) fn first_time(&self, row: u32, part: usize, crossed: impl Fn(Value) -> bool) -> f64 {
        let (cumulative, direction) = (&self.baseline.cumulative, [0.0, 1.0, -1.0][part]);
        let mut slots = self.baseline.slots_until(self.stratum(row), f64::INFINITY);
        if part > 0 {
            slots.end = slots.start
                + cumulative[slots.clone()].partition_point(|sum| sum.log_hazard.is_finite());
        }
        let mut pending: Vec<Range<usize>> = vec![slots];
        while let Some(slots) = pending.pop().filter(|slots| !slots.is_empty()) {
            crate::watch::spend(64);
            let (hazard, relative) = self.row_at_slot(row, slots.end - 1);
            let reach = cumulative[slots.end - 1].travelled - cumulative[slots.start].travelled;
            let relative = if part == 0 { 0.0 } else { (relative + direction * reach).max(0.0) };
            if crossed(Value { hazard, error: hazard * relative }) {
                if slots.len() == 1 {
                    return self.baseline.time[slots.start];
                }
                let middle = slots.start + slots.len() / 2;
                pending.extend([middle..slots.end, slots.start..middle]);
            }
        }
        f64::NAN
    }

    pub(super) fn weight(&self, row: u32) -> f64 {
        match &self.shape {
            Shape::Mixture(Some(weights)) => weights[row as usize],
            _ => 1.0,
        }
    }

    pub(super) fn by_stratum<'a>(
        &'a self,
        rows: &'a [u32],
    ) -> impl Iterator<Item = (usize, &'a [u32])> {
        rows.chunk_by(|&a, &b| self.stratum(a) == self.stratum(b))
            .map(|rows| (self.stratum(rows[0]), rows))
    }

    pub(super) fn sums(&self, rows: &[u32], log_hazard: f64) -> Sums {
        crate::watch::spend(64 * rows.len());
        let mut sums = Sums::zero(self.baseline.dimensions());
        for &row in rows {
            let (weight, hazard) =
                (self.weight(row), (self.predictor(row) + log_hazard).min(700.0).exp());
            let [marginal, slope, by_variance] = self.marginal(hazard);
            let survival = if self.is_rate { weight } else { weight * (-marginal).exp() };
            sums.failure += if self.is_rate { weight * hazard } else { weight - survival };
            sums.survival += survival;
            sums.slope += survival * slope * hazard;
            add_scaled(&mut sums.gradient, survival * slope * hazard, self.point(row));
            add_scaled(&mut sums.gradient, survival, &[by_variance]);
        }
        sums
    }

    pub(super) fn mixture_at(&self, rows: &[u32], time: f64, errors: bool) -> Value {
        let baseline = &self.baseline;
        let (mut survival, mut failure, mut variance) = (0.0, 0.0, 0.0);
        let mut gradient = vec![0.0; baseline.dimensions()];
        // Clusters may tie the strata's baselines together, which only the whole sum can show.
        let is_joint = errors
            && baseline.robust().is_some_and(|robust| !robust.are_nested)
            && self.by_stratum(rows).nth(1).is_some();
        let mut joint = is_joint.then(|| Area::zero(baseline));
        let mut shared = vec![0.0; baseline.covariances.columns()];
        for (stratum, rows) in self.by_stratum(rows) {
            let slot = baseline.slots_until(stratum, time).next_back();
            let sums = self.sums(
                rows,
                slot.map_or(f64::NEG_INFINITY, |slot| baseline.cumulative[slot].log_hazard),
            );
            (survival, failure) = (survival + sums.survival, failure + sums.failure);
            if let Some(slot) = slot.filter(|_| sums.slope > 0.0) {
                variance += sums.slope * sums.slope * baseline.cumulative[slot].variance;
                add_scaled(&mut gradient, 1.0, &sums.gradient);
                add_scaled(&mut gradient, -sums.slope, baseline.centres.row(slot));
                // The centres alone would correlate the strata through the coefficients.
                let covariance = baseline.covariances.row(slot);
                variance -= 2.0 * sums.slope * dot(&shared, covariance);
                add_scaled(&mut shared, sums.slope, covariance);
                if let Some(joint) = &mut joint {
                    add_scaled(&mut joint.gradient, 1.0, &sums.gradient);
                    for earlier in baseline.slots_until(stratum, time) {
                        let log_scale = baseline.increments[earlier].log_total
                            + baseline.cumulative[slot].log_hazard;
                        joint.weights[earlier] = sums.slope * (-log_scale).exp();
                    }
                }
            }
        }
        let variance = match joint {
            Some(joint) => self.variance(&joint, &mut baseline.variances()),
            None => variance + dot(&gradient, &gradient),
        };
        let ratio = failure.max(0.0) / survival.max(0.0);
        let hazard = if self.is_rate { ratio } else { ratio.ln_1p() };
        Value { hazard, error: variance.abs().sqrt() / survival }
    }

    /// Takes from `area` the time lost before `tau`.
    pub(super) fn lose_mixture_area(&self, rows: &[u32], tau: f64, area: &mut Area) {
        let baseline = &self.baseline;
        let total: f64 = rows.iter().map(|&row| self.weight(row)).sum();
        for (stratum, rows) in self.by_stratum(rows) {
            // `later` is the summed slope from this slot on, in units of this slot's cumulative hazard.
            let (mut until, mut later, mut later_log_hazard) = (tau, 0.0, f64::INFINITY);
            let log_hazard = |slot: usize| baseline.cumulative[slot].log_hazard;
            let mut slots = baseline.slots_until(stratum, tau);
            while let Some(last) = slots.clone().next_back() {
                let below = baseline.cumulative[slots.start..last]
                    .partition_point(|sum| sum.log_hazard <= log_hazard(last) - Panel::WIDTH);
                let run = slots.start + below..slots.end;
                slots.end = run.start;
                let mut panel = (rows.len() > 4 && run.len() > 2 * NODES)
                    .then(|| Panel::new(log_hazard(last), |node| self.sums(rows, node)));
                for slot in run.rev() {
                    let log_hazard = log_hazard(slot);
                    let width = (std::mem::replace(&mut until, baseline.time[slot])
                        - baseline.time[slot])
                        / total;
                    let [failure, slope] = match &mut panel {
                        Some(panel) if panel.has(log_hazard) => panel.visit(log_hazard, width),
                        _ => {
                            let sums = self.sums(rows, log_hazard);
                            if log_hazard.is_finite() {
                                add_scaled(&mut area.gradient, width, &sums.gradient);
                            }
                            [sums.failure, sums.slope]
                        }
                    };
                    area.estimate -= width * failure;
                    if log_hazard.is_finite() {
                        later = width * slope + later * (log_hazard - later_log_hazard).exp();
                        later_log_hazard = log_hazard;
                        area.weights[slot] =
                            later * (-baseline.increments[slot].log_total - log_hazard).exp();
                    }
                }
                panel.into_iter().for_each(|panel| panel.add_gradient(&mut area.gradient));
            }
        }
    }
}

const NODES: usize = 16;

/// [`Sums`] are smooth in the log hazard, so a Chebyshev series serves all the slots in a stretch of it.
struct Panel {
    top: f64,
    /// The coefficient of each polynomial.
    series: [Sums; NODES],
    /// Each polynomial's weighted sum over the slots visited.
    moments: [f64; NODES],
}

impl Panel {
    /// On this width the series is good to 1e-12.
    const WIDTH: f64 = 1.0;

    fn new(top: f64, sums_at: impl Fn(f64) -> Sums) -> Self {
        let angle = |node: usize| std::f64::consts::PI * (node as f64 + 0.5) / NODES as f64;
        let at_nodes: [Sums; NODES] = std::array::from_fn(|node| {
            sums_at(top - Self::WIDTH * (1.0 - angle(node).cos()) / 2.0)
        });
        let series = std::array::from_fn(|degree| {
            let mut term = Sums::zero(at_nodes[0].gradient.len());
            let scale = if degree == 0 { 1.0 } else { 2.0 } / NODES as f64;
            for (node, sums) in at_nodes.iter().enumerate() {
                let weight = scale * (degree as f64 * angle(node)).cos();
                term.failure += weight * sums.failure;
                term.slope += weight * sums.slope;
                add_scaled(&mut term.gradient, weight, &sums.gradient);
            }
            term
        });
        Self { top, series, moments: [0.0; NODES] }
    }

    fn has(&self, log_hazard: f64) -> bool {
        self.top - log_hazard <= Self::WIDTH
    }

    /// The failure and the slope. The gradient there, times `weight`, is kept for the end.
    fn visit(&mut self, log_hazard: f64, weight: f64) -> [f64; 2] {
        let position = 1.0 - 2.0 * (self.top - log_hazard) / Self::WIDTH;
        let (mut before, mut value, mut found) = (position, 1.0, [0.0; 2]);
        for (term, moment) in self.series.iter().zip(&mut self.moments) {
            found = [found[0] + value * term.failure, found[1] + value * term.slope];
            *moment += weight * value;
            (before, value) = (value, 2.0 * position * value - before);
        }
        found
    }

    fn add_gradient(&self, total: &mut [f64]) {
        let terms = self.series.iter().zip(self.moments).filter(|(_, moment)| *moment != 0.0);
        terms.for_each(|(term, moment)| add_scaled(total, moment, &term.gradient));
    }
}
