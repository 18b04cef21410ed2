//! Curves along a path of covariates, which may also pass from one stratum to another.
//! Logistic hazards and effects that change with time are not proportional, so their curves too
//! are followed slot by slot.

use std::ops::Range;

use super::baseline::Errors;
use super::curves::{Area, Predicted, Shape, Value};
use crate::linalg::{add_scaled, dot};

/// What is read from a curve.
#[derive(Clone, Copy)]
pub(super) enum Span {
    At(f64),
    /// Its area.
    Until(f64),
}

impl Predicted {
    /// The slots of one row of a path, up to `until`.
    pub(super) fn leg(&self, row: u32, until: f64) -> Range<usize> {
        let Shape::Path { start, stop } = &self.shape else {
            return self.baseline.slots_until(self.stratum(row), until);
        };
        self.baseline.slots_between(
            self.stratum(row),
            start[row as usize],
            stop[row as usize].min(until),
        )
    }

    /// The row's risk as a multiple of the whole risk set's.
    pub(super) fn relative_risk(&self, row: u32, slot: usize) -> f64 {
        (self.predictor_at(row, slot) - self.baseline.increments[slot].log_total).min(300.0).exp()
    }

    /// What a slot adds to the row's cumulative hazard, and its derivative by the slot's own hazard.
    fn step(&self, row: u32, slot: usize) -> [f64; 2] {
        let risk = self.relative_risk(row, slot);
        let [hazard, slope] =
            self.baseline.method.hazard(risk * self.baseline.increments[slot].hazard);
        [hazard, slope * risk]
    }

    /// A path of one row from two of the baseline's totals. `None` where their difference loses digits.
    fn by_difference(&self, row: u32, time: f64) -> Option<Value> {
        let (baseline, slots) = (&*self.baseline, self.leg(row, time));
        let Some(last) = slots.clone().next_back() else { return Some(Value::START) };
        let first = baseline.slots_until(self.stratum(row), f64::NEG_INFINITY).start;
        let (before, end) = (slots.start.max(first + 1) - 1, baseline.cumulative[last]);
        let share = f64::from(slots.start > first)
            * (baseline.cumulative[before].log_hazard - end.log_hazard).exp();
        let centres = baseline.centres.row(last).iter().zip(baseline.centres.row(before));
        let gradient =
            self.point(row).iter().zip(centres).map(|(x, (a, b))| x - a - share * (x - b));
        let variance = end.variance - share * share * baseline.cumulative[before].variance
            + gradient.map(|own| own * own).sum::<f64>();
        let whole = (self.predictor(row) + end.log_hazard).exp();
        (share < 0.999 && whole.is_finite() && variance > 1e-6 * end.variance)
            .then(|| Value { hazard: whole * (1.0 - share), error: whole * variance.sqrt() })
    }

    pub(super) fn trace_path(
        &self,
        rows: &[u32],
        times: &[f64],
        errors: bool,
        mut visit: impl FnMut(Value),
    ) {
        let is_plain = !self.is_stepwise() && self.frailty.is_none();
        let has_totals = !errors || matches!(self.baseline.errors, Errors::ModelBased);
        let (&[row], true) = (rows, is_plain && has_totals) else {
            return self.walk_path(rows, times, errors, visit);
        };
        let found: Vec<_> = times.iter().map(|&time| self.by_difference(row, time)).collect();
        let rest: Vec<f64> =
            times.iter().zip(&found).filter(|own| own.1.is_none()).map(|own| *own.0).collect();
        let mut walked = Vec::new();
        self.walk_path(rows, &rest, errors, |value| walked.push(value));
        let mut walked = walked.into_iter();
        found.into_iter().filter_map(|own| own.or_else(|| walked.next())).for_each(&mut visit);
    }

    fn walk_path(&self, rows: &[u32], times: &[f64], errors: bool, mut visit: impl FnMut(Value)) {
        if times.is_empty() {
            return;
        }
        let baseline = &*self.baseline;
        let last = times.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let (mut hazard, mut gradient) = (0.0, vec![0.0; baseline.dimensions()]);
        let (mut steps, mut variances) =
            (Vec::new(), if errors { baseline.variances() } else { baseline.plain_variances() });
        for &row in rows {
            variances.add(
                self.leg(row, last),
                |slot| self.step(row, slot)[1],
                |slot, variance, covariance| {
                    let [increment, weight] = self.step(row, slot);
                    let by_predictor = weight * baseline.increments[slot].hazard;
                    hazard += increment;
                    self.add_point_at(&mut gradient, by_predictor, row, slot);
                    add_scaled(&mut gradient, -by_predictor, baseline.means.row(slot));
                    let variance = variance
                        + 2.0 * dot(covariance, &gradient)
                        + baseline.variance_along(&gradient);
                    let [hazard, slope, by_variance] = self.marginal(hazard);
                    let first = slope * gradient.first().unwrap_or(&0.0);
                    let variance =
                        slope * slope * variance + by_variance * (by_variance + 2.0 * first);
                    steps.push((
                        baseline.time[slot],
                        Value { hazard, error: variance.abs().sqrt() },
                    ));
                },
            );
        }
        for time in times {
            let passed = steps.partition_point(|(step, _)| step <= time);
            visit(passed.checked_sub(1).map_or(Value::START, |step| steps[step].1));
        }
    }

    /// Takes from `area` a `share` of what the path has lost of its survival, or of its time.
    pub(super) fn lose(&self, rows: &[u32], span: Span, share: f64, area: &mut Area) {
        let (baseline, Span::At(end) | Span::Until(end)) = (&*self.baseline, span);
        let (mut steps, mut hazard) = (Vec::new(), 0.0);
        for (row, slot) in
            rows.iter().flat_map(|&row| self.leg(row, end).map(move |slot| (row, slot)))
        {
            let [increment, weight] = self.step(row, slot);
            hazard += increment;
            steps.push((row, slot, weight, hazard));
        }
        crate::watch::spend(64 * steps.len());
        let (mut until, mut later) = (end, 0.0);
        for (from_end, (row, slot, weight, hazard)) in steps.into_iter().rev().enumerate() {
            let length = std::mem::replace(&mut until, baseline.time[slot]) - baseline.time[slot];
            let width =
                share * if let Span::At(_) = span { f64::from(from_end == 0) } else { length };
            let [hazard, slope, by_variance] = self.marginal(hazard);
            let survival = (-hazard).exp();
            area.estimate -= width * (1.0 - survival);
            later += width * survival * slope;
            if later != 0.0 {
                area.weights[slot] += later * weight;
                let by_predictor = later * weight * baseline.increments[slot].hazard;
                self.add_point_at(&mut area.gradient, by_predictor, row, slot);
                add_scaled(&mut area.gradient, width * survival, &[by_variance]);
            }
        }
    }

    /// [`Self::lose`] for the mean of some rows' curves.
    pub(super) fn lose_each(&self, rows: &[u32], span: Span, area: &mut Area) {
        let total: f64 = rows.iter().map(|&row| self.weight(row)).sum();
        rows.iter().for_each(|&row| self.lose(&[row], span, self.weight(row) / total, area));
    }

    pub(super) fn stepwise_mixture_at(&self, rows: &[u32], time: f64, errors: bool) -> Value {
        let mut area = Area::zero(&self.baseline);
        self.lose_each(rows, Span::At(time), &mut area);
        let lost = area.estimate.clamp(-1.0, 0.0);
        let variance =
            if errors { self.variance(&area, &mut self.baseline.variances()) } else { 0.0 };
        Value { hazard: 0.0 - lost.ln_1p(), error: variance.sqrt() / (1.0 + lost) }
    }
}
