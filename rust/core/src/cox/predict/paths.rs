//! Curves along a path of covariates, which may also pass from one stratum to another.

use std::ops::Range;

use super::curves::{Area, Predicted, Shape, Value};
use crate::linalg::{add_scaled, dot};

impl Predicted {
    /// The slots of one row of a path, up to `until`.
    fn leg(&self, row: u32, until: f64) -> Range<usize> {
        let Shape::Path { start, stop } = &self.shape else { return 0..0 };
        self.baseline.slots_between(
            self.stratum(row),
            start[row as usize],
            stop[row as usize].min(until),
        )
    }

    /// The row's risk as a multiple of the whole risk set's.
    pub(super) fn relative_risk(&self, row: u32, slot: usize) -> f64 {
        (self.predictor(row) - self.baseline.increments[slot].log_total).min(300.0).exp()
    }

    pub(super) fn trace_path(&self, rows: &[u32], times: &[f64], mut visit: impl FnMut(Value)) {
        let baseline = &*self.baseline;
        let last = times.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let (mut hazard, mut gradient) = (0.0, vec![0.0; baseline.dimensions()]);
        let (mut steps, mut variances) = (Vec::new(), baseline.variances());
        for &row in rows {
            variances.add(
                self.leg(row, last),
                |slot| self.relative_risk(row, slot),
                |slot, variance, covariance| {
                    let increment =
                        self.relative_risk(row, slot) * baseline.increments[slot].hazard;
                    hazard += increment;
                    add_scaled(&mut gradient, increment, self.point(row));
                    add_scaled(&mut gradient, -increment, baseline.means.row(slot));
                    let variance = variance
                        + 2.0 * dot(covariance, &gradient)
                        + baseline.variance_along(&gradient);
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

    /// Takes from `area` the time lost before `tau`.
    pub(super) fn lose_path_area(&self, rows: &[u32], tau: f64, area: &mut Area) {
        let baseline = &*self.baseline;
        let (mut steps, mut hazard) = (Vec::new(), 0.0);
        for (row, slot) in
            rows.iter().flat_map(|&row| self.leg(row, tau).map(move |slot| (row, slot)))
        {
            hazard += self.relative_risk(row, slot) * baseline.increments[slot].hazard;
            steps.push((row, slot, (-hazard).exp()));
        }
        let (mut until, mut later) = (tau, 0.0);
        for (row, slot, survival) in steps.into_iter().rev() {
            let width = std::mem::replace(&mut until, baseline.time[slot]) - baseline.time[slot];
            area.estimate -= width * (1.0 - survival);
            later += width * survival;
            if later > 0.0 {
                area.weights[slot] = later * self.relative_risk(row, slot);
                add_scaled(
                    &mut area.gradient,
                    area.weights[slot] * baseline.increments[slot].hazard,
                    self.point(row),
                );
            }
        }
    }
}
