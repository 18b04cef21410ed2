//! Royston and Parmar's (2002) model: the log cumulative hazard is a natural cubic spline in log time.
//!
//! That logarithm and its slope are linear in the parameters. So a row is a [`Jet`] in at most three
//! of those, however many parameters there are.

use super::censoring::{Lifetime, Observation, Time};
use super::jet::Jet;
use crate::error::{Result, require};
use crate::linalg::{Cholesky, Matrix, add_scaled, dot};

/// Function 0 is the constant. Function `k` is 1 at knot `k`, and 0 at the other knots.
#[derive(Debug, Clone, PartialEq)]
pub struct Spline {
    /// Logarithms of times.
    knots: Vec<f64>,
    /// For each knot, each function's second derivative there.
    bends: Vec<Vec<f64>>,
    /// For the intercept and each coefficient, the function that multiplies it.
    functions: Vec<usize>,
}

impl Spline {
    /// `functions` leaves out the intercept, and any coefficients at the end that have the constant.
    pub fn new(times: &[f64], functions: &[usize]) -> Result<Self> {
        let knots: Vec<f64> = times.iter().map(|time| time.ln()).collect();
        let (count, widths) = (knots.len(), knots.windows(2).map(|own| own[1] - own[0]));
        let widths: Vec<f64> = widths.collect();
        let increase = widths.iter().all(|own| own.is_finite() && *own > 0.0);
        require(count > 1 && increase, "the knots must be positive, and increase")?;
        require(functions.iter().all(|&own| own < count), "a function for each knot")?;
        // The slopes on the two sides of each inner knot agree.
        let system = Matrix::from_fn(count - 2, count - 2, |i, j| match i.abs_diff(j) {
            0 => (widths[i] + widths[i + 1]) / 3.0,
            1 => widths[i.max(j)] / 6.0,
            _ => 0.0,
        });
        let (factor, mut bends) = (Cholesky::of(&system), vec![vec![0.0; count]; count]);
        for function in 1..count {
            let chord =
                |i: usize| (f64::from(i + 1 == function) - f64::from(i == function)) / widths[i];
            let turns: Vec<f64> = (0..count - 2).map(|i| chord(i + 1) - chord(i)).collect();
            for (at_knot, bend) in bends[1..].iter_mut().zip(factor.solve(&turns)) {
                at_knot[function] = bend;
            }
        }
        Ok(Self { knots, bends, functions: [&[0], functions].concat() })
    }

    /// The number of the baseline's parameters, beside the intercept.
    pub fn size(&self) -> usize {
        self.knots.len() - 1
    }

    pub fn knots(&self) -> impl Iterator<Item = f64> {
        self.knots.iter().map(|own| own.exp())
    }

    pub fn function(&self, coefficient: usize) -> usize {
        *self.functions.get(coefficient).unwrap_or(&0)
    }

    /// Writes each function's value at a log time, or its slope.
    pub fn basis(&self, at: f64, of_slope: bool, out: &mut [f64]) {
        let piece = self.knots.partition_point(|&own| own <= at).clamp(1, self.size()) - 1;
        let (low, high) = (self.knots[piece], self.knots[piece + 1]);
        let (width, inside) = (high - low, at.clamp(low, high));
        let (a, b) = ((high - inside) / width, (inside - low) / width);
        // Of the values at the two knots, and of the second derivatives there.
        let slopes = [
            -1.0 / width,
            1.0 / width,
            (1.0 - 3.0 * a * a) * width / 6.0,
            (3.0 * b * b - 1.0) * width / 6.0,
        ];
        let mut weights = [
            a,
            b,
            (a * a - 1.0) * a * width * width / 6.0,
            (b * b - 1.0) * b * width * width / 6.0,
        ];
        add_scaled(&mut weights, at - inside, &slopes);
        let weights = if of_slope { slopes } else { weights };
        for ((out, left), right) in
            out.iter_mut().zip(&self.bends[piece]).zip(&self.bends[piece + 1])
        {
            *out = weights[2] * left + weights[3] * right;
        }
        add_scaled(&mut out[piece..], 1.0, &weights[..2]);
        out[0] = f64::from(!of_slope);
    }

    /// One row's multiple of each function. `coefficients` are those of its columns, and `own` the baseline's.
    pub fn multiples(&self, row: &[f64], coefficients: &[f64], own: &[f64]) -> Vec<f64> {
        let mut multiples = [&[0.0], own].concat();
        for (j, (x, b)) in row.iter().zip(coefficients).enumerate() {
            multiples[self.function(j)] += x * b;
        }
        multiples
    }

    /// The derivatives by every parameter, from those by a row's multiples.
    pub fn by_parameters(&self, row: &[f64], by_multiples: &[f64], out: &mut [f64]) {
        for (j, (out, x)) in out.iter_mut().zip(row).enumerate() {
            *out = x * by_multiples[self.function(j)];
        }
        out[row.len()..][..self.size()].copy_from_slice(&by_multiples[1..]);
    }

    /// The cumulative hazard or the hazard, and its derivatives by the `multiples`.
    pub fn hazard(&self, multiples: &[f64], time: Time, cumulative: bool) -> (f64, Vec<f64>) {
        let [mut values, mut slopes] = [0; 2].map(|_| vec![0.0; multiples.len()]);
        self.basis(time.log, false, &mut values);
        let (mut log_size, mut slope) = (dot(&values, multiples), 1.0);
        if !cumulative {
            self.basis(time.log, true, &mut slopes);
            (log_size, slope) = (log_size - time.log, dot(&slopes, multiples));
        }
        if !cumulative && time.plain <= 1e-300 {
            // At the origin a power of time is zero or infinite.
            let limit = if slope > 1.0 { 0.0 } else { f64::INFINITY };
            return (limit, vec![0.0 * limit; multiples.len()]);
        }
        let size = log_size.min(700.0).exp();
        (
            size * slope,
            values
                .iter()
                .zip(slopes)
                .map(|(own, of_slope)| size * (own * slope + of_slope))
                .collect(),
        )
    }

    /// The time at which the log cumulative hazard falls fastest, if it ever does.
    pub fn falling(&self, multiples: &[f64]) -> Option<f64> {
        let bends: Vec<f64> = self.bends.iter().map(|own| dot(own, multiples)).collect();
        // The slope is least at an end, or where the second derivative rises through zero.
        let turns = (0..self.size()).filter(|&k| bends[k] < 0.0 && bends[k + 1] >= 0.0).map(|k| {
            self.knots[k]
                + (self.knots[k + 1] - self.knots[k]) * bends[k] / (bends[k] - bends[k + 1])
        });
        let mut slopes = vec![0.0; multiples.len()];
        let found = turns.chain([self.knots[0], self.knots[self.size()]]).map(|at| {
            self.basis(at, true, &mut slopes);
            (dot(&slopes, multiples), at)
        });
        found.filter(|own| own.0 < 0.0).min_by(|a, b| a.0.total_cmp(&b.0)).map(|own| own.1.exp())
    }

    /// A row's log-likelihood, by the log cumulative hazards at its entry, at its left end, and at its
    /// right end or for an exact time by the slope. Writes the `bases` of those three.
    pub fn loglik(
        &self,
        multiples: &[f64],
        seen: &Observation,
        bases: &mut [Vec<f64>; 3],
    ) -> Jet<3> {
        let is_exact = seen.right.is_some_and(|right| right.plain == seen.left.plain);
        let times = [seen.entry, Some(seen.left).filter(|own| own.plain > 0.0), seen.right];
        let logs = std::array::from_fn(|k| {
            bases[k].fill(0.0);
            times[k].inspect(|time| self.basis(time.log, k == 2 && is_exact, &mut bases[k]));
            Jet::variable(dot(&bases[k], multiples), k)
        });
        seen.loglik(&ThreeValues { left: seen.left.plain, logs })
    }
}

struct ThreeValues {
    left: f64,
    logs: [Jet<3>; 3],
}

impl Lifetime<3> for ThreeValues {
    fn log_density(&self, time: Time) -> Jet<3> {
        self.logs[2].ln() + self.logs[1] - self.logs[1].exp() - time.log
    }

    fn log_survival(&self, time: Time) -> Jet<3> {
        -self.logs[usize::from(time.plain >= self.left) + usize::from(time.plain > self.left)].exp()
    }
}
