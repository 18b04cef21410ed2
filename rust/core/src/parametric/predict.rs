//! Predictions from a parametric model, with delta-method errors.

use super::censoring::{Lifetime, Time};
use super::piecewise::Bands;
use super::quadrature::gauss_legendre;
use super::{Distribution, with_distribution};
use crate::linalg::{Matrix, RowMatrix, add_scaled, column, dot};
use crate::parallel;
use crate::table::{Column, pack_with_intercept};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quantity {
    CumulativeHazard,
    Hazard,
    /// At the given cumulative hazard. NaN if that is never reached.
    Quantile,
    RestrictedMean,
}

pub struct Forecast {
    distribution: Distribution,
    own: Vec<f64>,
    /// Subjects are free of the event at this time.
    start: f64,
    rows: RowMatrix,
    /// Of every column of `rows`.
    coefficients: Vec<f64>,
    covariance: Matrix,
}

/// A number, and its derivatives by the linear predictor and then the distribution's parameters.
type Sloped = (f64, Vec<f64>);

impl Forecast {
    /// `columns` and `centres` are as for the model. The first `size` parameters are the intercept
    /// and the coefficients, and the rest are the distribution's.
    pub fn new(
        (distribution, size): (Distribution, usize),
        parameters: &[f64],
        covariance: Matrix,
        columns: &[&dyn Column],
        centres: &[f64],
        rows: usize,
        start: f64,
    ) -> Self {
        let mut coefficients = parameters[..size].to_vec();
        coefficients.resize(columns.len() + 1, 1.0);
        let own = parameters[size..].to_vec();
        Self {
            distribution,
            own,
            start,
            rows: pack_with_intercept(columns, centres, rows),
            coefficients,
            covariance,
        }
    }

    /// One centred covariate of `rows` rows, or after the last the centred offset.
    pub fn centred_column(&self, rows: usize, column: usize) -> Vec<f64> {
        parallel::tabulate(rows, |row| self.rows.row(row)[column + 1])
    }

    /// The cumulative hazard from zero, or the hazard.
    fn hazard(&self, predictor: f64, time: f64, cumulative: bool) -> Sloped {
        crate::watch::spend(256);
        if time < 0.0 || (cumulative && time == 0.0) {
            return (0.0, vec![0.0; self.own.len() + 1]);
        }
        let at = Time::new(time.clamp(1e-300, 1e300));
        with_distribution!(
            &self.distribution,
            &self.own,
            None,
            |lifetime| {
                let found = if cumulative {
                    -lifetime(predictor).log_survival(at)
                } else {
                    lifetime(predictor).log_hazard(at).exp()
                };
                (found.value, found.gradient.to_vec())
            },
            |cuts| {
                let mut slopes = vec![1.0; self.own.len() + 1];
                let baseline = Bands::new(cuts, &self.own).hazard(
                    cumulative.then_some(0.0),
                    at.plain,
                    &mut slopes[1..],
                );
                slopes.iter_mut().for_each(|slope| *slope *= baseline * predictor.exp());
                (slopes[0], slopes)
            }
        )
    }

    fn since_start(&self, predictor: f64, time: f64) -> Sloped {
        let ((value, mut slopes), before) = (
            self.hazard(predictor, time.max(self.start), true),
            self.hazard(predictor, self.start, true),
        );
        add_scaled(&mut slopes, -1.0, &before.1);
        (value - before.0, slopes)
    }

    /// Newton's method on the logarithms of time and cumulative hazard, inside a bracket.
    fn quantile(&self, predictor: f64, level: f64) -> Sloped {
        let target = (level + self.hazard(predictor, self.start, true).0).ln();
        let (mut low, mut high, mut log_time) = (-690.0, 690.0, 0.0f64);
        for iteration in 0..200 {
            let (time, (cumulative, _)) =
                (log_time.exp(), self.hazard(predictor, log_time.exp(), true));
            let (excess, rate) = (cumulative.ln() - target, self.hazard(predictor, time, false).0);
            if excess.abs() < 1e-13 || high - low < 1e-14 {
                let slopes = self.since_start(predictor, time).1;
                return (time, slopes.iter().map(|slope| -slope / rate).collect());
            }
            *(if excess < 0.0 { &mut low } else { &mut high }) = log_time;
            let newton = log_time - excess * cumulative / (rate * time);
            log_time = if low < newton && newton < high && iteration % 4 != 3 {
                newton
            } else {
                0.5 * (low + high)
            };
            if low > 689.0 {
                break;
            }
        }
        (f64::NAN, vec![f64::NAN; self.own.len() + 1])
    }

    /// The area under survival, on panels of log time across which the cumulative hazard changes little.
    fn restricted_mean(&self, predictor: f64, tau: f64) -> Sloped {
        let mut area = (tau, vec![0.0; self.own.len() + 1]);
        if tau <= self.start {
            return area;
        }
        area.0 = self.start.max(tau * 1e-18);
        let cuts =
            if let Distribution::Piecewise(cuts) = &self.distribution { &cuts[..] } else { &[] };
        let inner = cuts.iter().copied().filter(|&cut| area.0 < cut && cut < tau);
        let ends: Vec<f64> = [area.0].into_iter().chain(inner).chain([tau]).map(f64::ln).collect();
        let mut panels: Vec<[f64; 2]> = ends.windows(2).map(|ends| [ends[0], ends[1]]).collect();
        let before = self.hazard(predictor, self.start, true).0;
        while let Some([low, high]) = panels.pop() {
            let [first, last] =
                [low, high].map(|log_time| self.hazard(predictor, log_time.exp(), true).0);
            let is_steep =
                last > 1e-15 && (last > 4.0 * first || last - first > 2.0 || last.is_nan());
            if first - before > 60.0 || first.is_nan() {
                continue;
            } else if high - low > 3.0 || (is_steep && high - low > 1e-9) {
                panels.extend([[low, 0.5 * (low + high)], [0.5 * (low + high), high]]);
                continue;
            }
            for (log_time, weight) in gauss_legendre(low, high) {
                let (cumulative, slopes) = self.since_start(predictor, log_time.exp());
                let piece = weight * (log_time - cumulative).exp();
                area.0 += piece;
                add_scaled(&mut area.1, -piece, &slopes);
            }
        }
        area
    }

    /// The value, and its derivatives by every parameter.
    fn of_row(&self, row: usize, quantity: Quantity, at: f64) -> Sloped {
        let predictor = dot(self.rows.row(row), &self.coefficients);
        let (value, slopes) = match quantity {
            Quantity::CumulativeHazard => self.since_start(predictor, at),
            Quantity::Hazard => self.hazard(predictor, at, false),
            Quantity::Quantile => self.quantile(predictor, at),
            Quantity::RestrictedMean => self.restricted_mean(predictor, at),
        };
        let covariates = &self.rows.row(row)[..self.covariance.nrows() - self.own.len()];
        (
            value,
            covariates.iter().map(|x| x * slopes[0]).chain(slopes[1..].iter().copied()).collect(),
        )
    }

    /// A row for each pair of a row and one of `at`: the value, and its derivative by each parameter.
    pub fn gradients(&self, quantity: Quantity, rows: &[u32], at: &[f64]) -> Vec<f64> {
        let tasks = parallel::pieces(rows.len(), rows.len().div_ceil(256).max(16));
        let parts = parallel::map(tasks, |points| {
            let found = points.map(|point| self.of_row(rows[point] as usize, quantity, at[point]));
            found.flat_map(|(value, slopes)| [value].into_iter().chain(slopes)).collect::<Vec<_>>()
        });
        parts.concat()
    }

    /// Estimates and standard errors, for each of `rows` rows and then each of `at`.
    pub fn values(&self, rows: usize, quantity: Quantity, at: &[f64]) -> [Vec<f64>; 2] {
        let [mut estimates, mut errors] = [0; 2].map(|_| vec![0.0; rows * at.len()]);
        let size = estimates.len().div_ceil(256).max(16);
        let outputs = estimates.chunks_mut(size).zip(errors.chunks_mut(size));
        parallel::map(
            parallel::pieces(rows * at.len(), size).zip(outputs),
            |(cells, (estimates, errors))| {
                for (cell, (estimate, error)) in cells.zip(estimates.iter_mut().zip(errors)) {
                    let (value, slopes) =
                        self.of_row(cell / at.len(), quantity, at[cell % at.len()]);
                    let terms = slopes
                        .iter()
                        .enumerate()
                        .map(|(j, slope)| slope * dot(column(&self.covariance, j), &slopes));
                    (*estimate, *error) = (value, terms.sum::<f64>().abs().sqrt());
                }
            },
        );
        [estimates, errors]
    }
}
