//! Predictions from a parametric model, with delta-method errors.

use std::borrow::Cow;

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
    /// Infinite where survival falls too slowly.
    Mean,
}

pub struct Forecast {
    distribution: Distribution,
    own: Vec<f64>,
    /// The time at which each row is free of the event, or one for all.
    starts: Vec<f64>,
    rows: RowMatrix,
    /// Of every column of `rows`.
    coefficients: Vec<f64>,
    covariance: Matrix,
}

/// A number, and its derivatives by the linear predictor and then the distribution's parameters.
type Sloped = (f64, Vec<f64>);

/// One row's distribution.
struct Subject<'a> {
    distribution: &'a Distribution,
    predictor: f64,
    /// The distribution's parameters. A spline has the row's multiples, the predictor among them.
    own: Cow<'a, [f64]>,
    start: f64,
}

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
        starts: Vec<f64>,
    ) -> Self {
        let mut coefficients = parameters[..size].to_vec();
        coefficients.resize(columns.len() + 1, 1.0);
        let own = parameters[size..].to_vec();
        Self {
            distribution,
            own,
            starts,
            rows: pack_with_intercept(columns, centres, rows),
            coefficients,
            covariance,
        }
    }

    /// One centred covariate of `rows` rows, or after the last the centred offset.
    pub fn centred_column(&self, rows: usize, column: usize) -> Vec<f64> {
        parallel::tabulate(rows, |row| self.rows.row(row)[column + 1])
    }

    fn subject(&self, row: usize) -> Subject<'_> {
        let (values, distribution) = (self.rows.row(row), &self.distribution);
        let own = match distribution {
            Distribution::Spline(spline) => {
                spline.multiples(values, &self.coefficients, &self.own).into()
            }
            _ => Cow::from(&self.own[..]),
        };
        let start = self.starts[row.min(self.starts.len() - 1)];
        Subject { distribution, predictor: dot(values, &self.coefficients), own, start }
    }

    /// For each of `rows` rows, a time at which a spline's hazard is negative, or NaN if there is none.
    pub fn negative_hazards(&self, rows: usize) -> Vec<f64> {
        parallel::tabulate(rows, |row| match &self.distribution {
            Distribution::Spline(spline) => {
                spline.falling(&self.subject(row).own).unwrap_or(f64::NAN)
            }
            _ => f64::NAN,
        })
    }

    /// The value, and its derivatives by every parameter.
    fn of_row(&self, row: usize, quantity: Quantity, at: f64) -> Sloped {
        let subject = self.subject(row);
        let (value, slopes) = match quantity {
            Quantity::CumulativeHazard => subject.since_start(at),
            Quantity::Hazard => subject.hazard(at, false),
            Quantity::Quantile => subject.quantile(at),
            Quantity::RestrictedMean => subject.restricted_mean(at),
            Quantity::Mean => subject.mean(),
        };
        let covariates = &self.rows.row(row)[..self.covariance.nrows() - self.own.len()];
        let by_column = |(j, x): (usize, &f64)| match &self.distribution {
            Distribution::Spline(spline) => x * slopes[spline.function(j)],
            _ => x * slopes[0],
        };
        (
            value,
            covariates
                .iter()
                .enumerate()
                .map(by_column)
                .chain(slopes[1..].iter().copied())
                .collect(),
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

impl Subject<'_> {
    /// The cumulative hazard from zero, or the hazard.
    fn hazard(&self, time: f64, cumulative: bool) -> Sloped {
        crate::watch::spend(256);
        if time < 0.0 || (cumulative && time == 0.0) {
            return (0.0, vec![0.0; self.distribution.size() + 1]);
        }
        let at = Time::new(time.clamp(1e-300, 1e300));
        with_distribution!(
            self.distribution,
            &self.own,
            None,
            |lifetime| {
                let found = if cumulative {
                    -lifetime(self.predictor).log_survival(at)
                } else {
                    lifetime(self.predictor).log_hazard(at).exp()
                };
                (found.value, found.gradient.to_vec())
            },
            |cuts| {
                let mut slopes = vec![1.0; self.distribution.size() + 1];
                let baseline = Bands::new(cuts, &self.own).hazard(
                    cumulative.then_some(0.0),
                    at.plain,
                    &mut slopes[1..],
                );
                slopes.iter_mut().for_each(|slope| *slope *= baseline * self.predictor.exp());
                (slopes[0], slopes)
            },
            |spline| spline.hazard(&self.own, at, cumulative)
        )
    }

    fn since_start(&self, time: f64) -> Sloped {
        let ((value, mut slopes), before) =
            (self.hazard(time.max(self.start), true), self.hazard(self.start, true));
        add_scaled(&mut slopes, -1.0, &before.1);
        (value - before.0, slopes)
    }

    /// Newton's method on the logarithms of time and cumulative hazard, inside a bracket.
    fn quantile(&self, level: f64) -> Sloped {
        let target = (level + self.hazard(self.start, true).0).ln();
        let (mut low, mut high, mut log_time) = (-690.0, 690.0, 0.0f64);
        for iteration in 0..200 {
            let (time, (cumulative, _)) = (log_time.exp(), self.hazard(log_time.exp(), true));
            let (excess, rate) = (cumulative.ln() - target, self.hazard(time, false).0);
            if excess.abs() < 1e-13 || high - low < 1e-14 {
                let slopes = self.since_start(time).1;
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
        (f64::NAN, vec![f64::NAN; self.distribution.size() + 1])
    }

    fn restricted_mean(&self, tau: f64) -> Sloped {
        if tau <= self.start {
            return (tau, vec![0.0; self.distribution.size() + 1]);
        }
        self.area(tau * 1e-18, tau)
    }

    fn mean(&self) -> Sloped {
        const FAR: f64 = 1e250;
        let (early, (cumulative, slopes)) = (self.quantile(1e-3).0, self.since_start(FAR));
        // From there on survival is taken as a power of time, which it is if anything is left of it.
        let (left, excess) = ((FAR.ln() - cumulative).exp(), FAR * self.hazard(FAR, false).0 - 1.0);
        if early.is_nan() || (left > 1e-20 * early && excess <= 0.0) {
            return (f64::INFINITY, vec![f64::NAN; slopes.len()]);
        }
        let mut area = self.area(early * 1e-15, FAR);
        if left > 1e-20 * early {
            area.0 += left / excess;
            add_scaled(&mut area.1, -left / excess, &slopes);
            add_scaled(&mut area.1, -FAR * left / (excess * excess), &self.hazard(FAR, false).1);
        }
        area
    }

    /// The area under survival, which is taken as 1 up to `early`. Across each panel of log time, the
    /// cumulative hazard changes little.
    fn area(&self, early: f64, tau: f64) -> Sloped {
        let mut area = (self.start.max(early), vec![0.0; self.distribution.size() + 1]);
        let corners = match self.distribution {
            Distribution::Piecewise(cuts) => cuts.clone(),
            Distribution::Spline(spline) => spline.knots().collect(),
            _ => Vec::new(),
        };
        let inner = corners.into_iter().filter(|&own| area.0 < own && own < tau);
        let ends: Vec<f64> = [area.0].into_iter().chain(inner).chain([tau]).map(f64::ln).collect();
        let mut panels: Vec<[f64; 2]> = ends.windows(2).rev().map(|own| [own[0], own[1]]).collect();
        let before = self.hazard(self.start, true).0;
        while let Some([low, high]) = panels.pop() {
            let [first, last] = [low, high].map(|log_time| self.hazard(log_time.exp(), true).0);
            let is_steep =
                last > 1e-15 && (last > 4.0 * first || (last - first).abs() > 2.0 || last.is_nan());
            if first.is_nan() || high - (first.min(last) - before) < area.0.ln() - 45.0 {
                continue;
            } else if high - low > 3.0 || (is_steep && high - low > 1e-9) {
                panels.extend([[0.5 * (low + high), high], [low, 0.5 * (low + high)]]);
                continue;
            }
            for (log_time, weight) in gauss_legendre(low, high) {
                let (cumulative, slopes) = self.since_start(log_time.exp());
                let piece = weight * (log_time - cumulative).exp();
                area.0 += piece;
                add_scaled(&mut area.1, -piece, &slopes);
            }
        }
        area
    }
}
