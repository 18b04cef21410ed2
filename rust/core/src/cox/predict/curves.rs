//! Curves for new rows. Nothing is computed until it is asked for, and then only that.

use std::ops::Range;
use std::sync::Arc;

use super::baseline::Baseline;
use super::paths::Span;
use super::variances::Variances;
use super::varying::NodeSums;
use crate::cox::Frailty;
use crate::curves::Interval;
use crate::groups::Groups;
use crate::linalg::{RowMatrix, add_scaled, dot};
use crate::parallel;
use crate::table::{Column, TILE};

/// New rows, each belonging to one curve. A curve with no rows is NaN.
pub struct NewRows<'a> {
    /// Those of the fit, followed by its offset if it has one.
    pub columns: &'a [&'a dyn Column],
    pub stratum: Option<&'a [u32]>,
    pub curve: &'a [u32],
    pub curves: usize,
    /// To integrate a frailty out: its distribution and variance, and the standard error of the log of that,
    /// which must be the first coordinate of the points.
    pub frailty: Option<(Frailty, f64, f64)>,
    /// Whether a mixture averages its rows' cumulative hazards, rather than their survival.
    pub is_rate: bool,
}

/// How the rows of a curve combine.
#[derive(Debug, Clone)]
pub enum Shape {
    /// Their curves are averaged, with these weights or equal ones. Some weights may be negative.
    Mixture(Option<Vec<f64>>),
    /// They are one subject's covariates over these (start, stop] intervals.
    Path { start: Vec<f64>, stop: Vec<f64> },
}

pub struct Predicted {
    pub(super) baseline: Arc<Baseline>,
    pub(super) shape: Shape,
    pub(super) frailty: Option<(Frailty, f64, f64)>,
    pub(super) is_rate: bool,
    /// Each curve's rows, by stratum for a mixture and by time for a path.
    pub(super) members: Groups,
    stratum: Option<Vec<u32>>,
    /// Each row's centred linear predictor and then its point, for each function of time.
    rows: RowMatrix,
}

/// A cumulative hazard and its standard error.
#[derive(Clone, Copy)]
pub(super) struct Value {
    pub hazard: f64,
    pub error: f64,
}

impl Value {
    pub const START: Self = Self { hazard: 0.0, error: 0.0 };

    /// A finite hazard never gives exactly zero, which would have no limits.
    pub fn as_survival(self) -> [f64; 2] {
        if self.hazard == f64::INFINITY {
            return [0.0, f64::NAN];
        }
        let survival = (-self.hazard.clamp(0.0, 700.0)).exp();
        [survival, survival * self.error * (700.0 / self.hazard).min(1.0)]
    }
}

/// An area under a curve, and how much it falls with each slot's hazard and with the coefficients.
#[derive(Clone)]
pub(super) struct Area {
    pub estimate: f64,
    pub weights: Vec<f64>,
    /// As a point, and before the risk-set means are taken from it.
    pub gradient: Vec<f64>,
}

impl Area {
    pub fn zero(baseline: &Baseline) -> Self {
        let (weights, gradient) =
            (vec![0.0; baseline.time.len()], vec![0.0; baseline.dimensions()]);
        Self { estimate: 0.0, weights, gradient }
    }
}

impl Predicted {
    pub fn new(baseline: Arc<Baseline>, new: &NewRows, shape: Shape) -> Self {
        let (count, part) = (new.columns.len(), 1 + baseline.dimensions());
        let size = part * baseline.varying.count();
        let mut rows = RowMatrix::zeros(new.curve.len(), size);
        let outputs = rows.rows_from_mut(0).chunks_mut(size * parallel::BLOCK);
        parallel::map(parallel::blocks(new.curve.len()).zip(outputs), |(block, out)| {
            let mut tile = vec![0.0; TILE * count];
            for (start, out) in block.step_by(TILE).zip(out.chunks_mut(size * TILE)) {
                for (column, values) in new.columns.iter().zip(tile.chunks_mut(TILE)) {
                    column.read(start, &mut values[..out.len() / size]);
                }
                for (offset, out) in out.chunks_exact_mut(size).enumerate() {
                    let stratum = new.stratum.map_or(0, |stratum| stratum[start + offset] as usize);
                    for (function, out) in out.chunks_exact_mut(part).enumerate() {
                        let values = tile.iter().skip(offset).step_by(TILE);
                        let centred =
                            values.zip(baseline.stratum_centres.row(stratum)).enumerate().map(
                                |(j, (x, centre))| {
                                    if baseline.varying.of(j) == function {
                                        x - centre
                                    } else {
                                        0.0
                                    }
                                },
                            );
                        out[0] =
                            centred.clone().zip(&baseline.coefficients).map(|(x, b)| x * b).sum();
                        baseline.add_point(&mut out[1..], centred);
                    }
                }
            }
        });
        Self::of_projected(baseline, rows, new, shape)
    }

    /// Rebuilds the curves from their [`Self::projected`] rows. The columns of `new` are not read.
    pub fn of_projected(
        baseline: Arc<Baseline>,
        rows: RowMatrix,
        new: &NewRows,
        shape: Shape,
    ) -> Self {
        let mut members = Groups::of_codes(new.curve, new.curves);
        for bounds in members.bounds.windows(2) {
            let own = &mut members.members[bounds[0] as usize..bounds[1] as usize];
            match (&shape, new.stratum) {
                (Shape::Path { start, .. }, _) => {
                    own.sort_by(|&a, &b| start[a as usize].total_cmp(&start[b as usize]))
                }
                (Shape::Mixture(_), Some(stratum)) => own.sort_by_key(|&row| stratum[row as usize]),
                (Shape::Mixture(_), None) => {}
            }
        }
        let (stratum, frailty) = (new.stratum.map(<[u32]>::to_vec), new.frailty);
        Self { baseline, shape, frailty, is_rate: new.is_rate, members, stratum, rows }
    }

    /// A subject's cumulative hazard with any frailty integrated out, and its derivatives by the
    /// `hazard` at a frailty of 1 and by the first coordinate.
    pub(super) fn marginal(&self, hazard: f64) -> [f64; 3] {
        let Some((frailty, variance, error)) = self.frailty.filter(|_| hazard.is_finite()) else {
            return [hazard, 1.0, 0.0];
        };
        let [marginal, slope, by_variance] = frailty.marginal(variance, hazard);
        [marginal, slope, error * by_variance]
    }

    pub(super) fn is_stepwise(&self) -> bool {
        !self.baseline.is_proportional()
    }

    /// All that is kept of the covariates.
    pub fn projected(&self) -> &RowMatrix {
        &self.rows
    }

    pub(super) fn stratum(&self, row: u32) -> usize {
        self.stratum.as_ref().map_or(0, |stratum| stratum[row as usize] as usize)
    }

    pub(super) fn predictor(&self, row: u32) -> f64 {
        self.rows.row(row as usize)[0]
    }

    pub(super) fn point(&self, row: u32) -> &[f64] {
        &self.rows.row(row as usize)[1..]
    }

    /// The predictor and the point that one function of time multiplies.
    pub(super) fn part(&self, row: u32, function: usize) -> &[f64] {
        let size = 1 + self.baseline.dimensions();
        &self.rows.row(row as usize)[function * size..][..size]
    }

    pub(super) fn predictor_at(&self, row: u32, slot: usize) -> f64 {
        self.baseline.varying.combine(slot, |function| self.part(row, function)[0])
    }

    /// `total += scale *` the row's point at `slot`.
    pub(super) fn add_point_at(&self, total: &mut [f64], scale: f64, row: u32, slot: usize) {
        let varying = &self.baseline.varying;
        for function in 0..varying.count() {
            add_scaled(total, scale * varying.at(function, slot), &self.part(row, function)[1..]);
        }
    }

    pub(super) fn curves(&self) -> usize {
        self.members.count()
    }

    pub(super) fn sole_row(&self, curve: usize) -> Option<u32> {
        self.members.get(curve).first().copied()
    }

    pub(super) fn tasks(&self) -> impl Iterator<Item = Range<usize>> + Clone {
        parallel::pieces(self.members.count(), self.members.count().div_ceil(64))
    }

    fn trace(&self, curve: usize, times: &[f64], errors: bool, mut visit: impl FnMut(Value)) {
        crate::watch::spend(64 * times.len());
        match (self.members.get(curve), &self.shape) {
            ([], _) => {
                times.iter().for_each(|_| visit(Value { hazard: f64::NAN, error: f64::NAN }))
            }
            (rows, Shape::Path { .. }) => self.trace_path(rows, times, errors, visit),
            (rows @ [_], _) if self.is_stepwise() => self.trace_path(rows, times, errors, visit),
            (rows, _) if self.is_stepwise() => {
                parallel::map(times, |&time| self.stepwise_mixture_at(rows, time, errors))
                    .into_iter()
                    .for_each(visit)
            }
            (&[row], _) => times.iter().for_each(|&time| visit(self.row_at(row, time))),
            (rows, _) => parallel::map(times, |&time| self.mixture_at(rows, time, errors))
                .into_iter()
                .for_each(visit),
        }
    }

    /// Estimates, and standard errors if wanted, of survival or of the cumulative hazard. Each
    /// curve is read at its own range of `times`, or at all of them.
    pub fn values(
        &self,
        times: &[f64],
        ranges: Option<&[[u32; 2]]>,
        of_hazard: bool,
        errors: bool,
    ) -> [Vec<f64>; 2] {
        let times_of = |curve: usize| {
            ranges.map_or(times, |all| &times[all[curve][0] as usize..all[curve][1] as usize])
        };
        let sizes: Vec<usize> =
            self.tasks().map(|curves| curves.map(|curve| times_of(curve).len()).sum()).collect();
        let mut estimates = vec![0.0; sizes.iter().sum()];
        let mut std_errors = vec![0.0; estimates.len() * usize::from(errors)];
        let outputs = parallel::split(&mut estimates, sizes.iter().copied()).zip(parallel::split(
            &mut std_errors,
            sizes.iter().map(|size| size * usize::from(errors)),
        ));
        let by_nodes = ranges.map_or_else(|| NodeSums::new(self, times, errors), |_| None);
        parallel::map(self.tasks().zip(outputs), |(curves, (estimates, std_errors))| {
            let mut cell = 0;
            for curve in curves {
                let mut write = |value: Value| {
                    let [estimate, error] =
                        if of_hazard { [value.hazard, value.error] } else { value.as_survival() };
                    estimates[cell] = estimate;
                    std_errors.get_mut(cell).into_iter().for_each(|out| *out = error);
                    cell += 1;
                };
                let quickly = by_nodes.as_ref().zip(self.sole_row(curve));
                if !quickly.is_some_and(|(sums, row)| sums.trace(row, errors, &mut write)) {
                    self.trace(curve, times_of(curve), errors, write);
                }
            }
        });
        [estimates, std_errors]
    }

    /// For each curve, the first times at which survival, its lower limit and its upper limit are
    /// at most `level`. NaN where that never happens.
    pub fn crossings(&self, level: f64, interval: Interval, z: f64) -> Vec<[f64; 3]> {
        let band = |value: Value| {
            let [survival, error] = value.as_survival();
            let [lower, upper] = interval.limits(survival, z * error, 1.0);
            [survival, lower, upper]
        };
        let mut event_times = self.baseline.time.clone();
        event_times.sort_by(f64::total_cmp);
        event_times.dedup();
        let of_curve = |curve: usize| match (self.members.get(curve), &self.shape) {
            (&[row], Shape::Mixture(_)) if !self.is_stepwise() && self.frailty.is_none() => {
                [0, 1, 2].map(|part| self.first_time(row, part, |value| band(value)[part] <= level))
            }
            _ => {
                let (mut found, mut times) = ([f64::NAN; 3], event_times.iter());
                self.trace(curve, &event_times, true, |value| {
                    let time = times.next().copied().unwrap_or(f64::NAN);
                    for (found, _) in
                        found.iter_mut().zip(band(value)).filter(|(_, value)| *value <= level)
                    {
                        *found = found.min(time);
                    }
                });
                found
            }
        };
        parallel::map(self.tasks(), |curves| curves.map(of_curve).collect::<Vec<_>>()).concat()
    }

    /// For each curve: the restricted mean, its variance, and that of its difference from the
    /// `reference` curve.
    pub fn areas(&self, tau: f64, reference: usize) -> Vec<[f64; 3]> {
        let area = |curve: usize| {
            let mut area = Area { estimate: tau, ..Area::zero(&self.baseline) };
            match (self.members.get(curve), &self.shape) {
                ([], _) => return None,
                (rows, Shape::Path { .. }) => self.lose(rows, Span::Until(tau), 1.0, &mut area),
                (rows, _) if self.is_stepwise() => {
                    self.lose_each(rows, Span::Until(tau), &mut area)
                }
                (rows, Shape::Mixture(_)) => self.lose_mixture_area(rows, tau, &mut area),
            }
            Some(area)
        };
        let base = (reference < self.members.count()).then(|| area(reference)).flatten();
        let pieces = parallel::map(self.tasks(), |curves| {
            let mut variances = self.baseline.variances();
            let of_curve = |curve: usize| {
                let Some(mut area) = area(curve) else { return [f64::NAN; 3] };
                let own = self.variance(&area, &mut variances);
                let Some(base) = &base else { return [area.estimate, own, f64::NAN] };
                add_scaled(&mut area.weights, -1.0, &base.weights);
                add_scaled(&mut area.gradient, -1.0, &base.gradient);
                [area.estimate, own, self.variance(&area, &mut variances)]
            };
            curves.map(of_curve).collect::<Vec<_>>()
        });
        pieces.concat()
    }

    pub(super) fn variance(&self, area: &Area, variances: &mut Variances) -> f64 {
        let baseline = &*self.baseline;
        crate::watch::spend(area.weights.len());
        let mut gradient = area.gradient.clone();
        for (slot, &weight) in area.weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0)
        {
            add_scaled(
                &mut gradient,
                -weight * baseline.increments[slot].hazard,
                baseline.means.row(slot),
            );
        }
        let mut of_hazards = 0.0;
        variances.reset();
        for slots in (0..baseline.strata()).map(|stratum| baseline.slots_of(stratum)) {
            if area.weights[slots.clone()].iter().any(|&weight| weight != 0.0) {
                variances.add(
                    slots,
                    |slot| area.weights[slot],
                    |_, variance, covariance| {
                        of_hazards = variance + 2.0 * dot(covariance, &gradient);
                    },
                );
            }
        }
        (of_hazards + baseline.variance_along(&gradient)).abs()
    }
}
