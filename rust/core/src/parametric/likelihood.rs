//! The likelihood of a parametric model, summed over blocks of rows.

use std::ops::Range;

use super::censoring::{Lifetime, Observation, Time};
use super::piecewise::Bands;
use super::tails::Tails;
use super::{Distribution, Spline, with_distribution};
use crate::cox::Likelihood;
use crate::error::{Result, require};
use crate::linalg::{Cholesky, Gram, Lanes, Matrix, RowMatrix, RowSet, add_scaled};
use crate::newton::Evaluation;
use crate::parallel;
use crate::risk::Rows;
use crate::table::{Column, TILE, pack_with_intercept};

/// What the rows say beyond their exit and event.
#[derive(Debug, Clone, Copy, Default)]
pub struct Outcomes<'a> {
    /// The tick after which an event came. The default is its exit, for an exact time.
    pub left: Option<&'a [u32]>,
    /// For tabulated rows, whose exit only names their band: the events and the person-time.
    pub counts: Option<[&'a [f64]; 2]>,
}

pub struct Parametric {
    pub(super) distribution: Distribution,
    /// A 1, the centred covariates, and then any offset.
    covariates: RowMatrix,
    /// The parameters that come before the distribution's own.
    pub(super) coefficients: usize,
    times: Vec<Time>,
    /// Each row's entry, left and exit ticks.
    ticks: Vec<[u32; 3]>,
    event: Vec<bool>,
    weight: Option<Vec<f64>>,
    counts: Option<Vec<[f64; 2]>>,
    unit: f64,
}

const NO_ENTRY: u32 = u32::MAX;

impl Parametric {
    /// `columns` are `size` covariates and then any offset, each with its centre.
    pub fn new(
        rows: &Rows,
        outcomes: Outcomes,
        distribution: Distribution,
        columns: &[&dyn Column],
        centres: &[f64],
        size: usize,
    ) -> Result<Self> {
        let (len, Rows { entry, exit, times, .. }) = (rows.exit.len(), *rows);
        require(
            centres.len() == columns.len() && size <= columns.len(),
            "a centre for each column",
        )?;
        require(
            outcomes.counts.is_none() || matches!(distribution, Distribution::Piecewise(_)),
            "counts need bands",
        )?;
        let weight = (rows.weight.is_some() || rows.freq.is_some())
            .then(|| parallel::tabulate(len, |row| rows.weight(row)));
        let subjects = rows.freq.map_or(len as f64, |freq| freq.iter().sum());
        Ok(Self {
            covariates: pack_with_intercept(columns, centres, len),
            coefficients: size + 1,
            times: parallel::tabulate(times.len(), move |tick| Time::new(times[tick])),
            ticks: parallel::tabulate(len, move |row| {
                let entry =
                    entry.map(|entry| entry[row]).filter(|&tick| times[tick as usize] > 0.0);
                [entry.unwrap_or(NO_ENTRY), outcomes.left.unwrap_or(exit)[row], exit[row]]
            }),
            event: rows.event.to_vec(),
            counts: outcomes.counts.map(|[events, exposure]| {
                events.iter().zip(exposure).map(|(&a, &b)| [a, b]).collect()
            }),
            unit: weight.as_ref().map_or(len as f64, |weight| weight.iter().sum())
                / subjects.min(1e9),
            weight,
            distribution,
        })
    }

    /// The coefficients that are not redundant, the intercept among them.
    pub fn independent_columns(&self, intercept: bool) -> Vec<usize> {
        let pieces = parallel::map(self.tasks(), |rows| {
            let mut gram = Gram::new(self.covariates.columns());
            gram.add_rows(self.covariates.strided().from(rows.start), &vec![1.0; rows.len()]);
            gram.finish()
        });
        let gram = crate::linalg::sum_matrices(self.covariates.columns(), pieces);
        // Only columns that have the same function of time can be redundant together.
        let function = |column: usize| match &self.distribution {
            Distribution::Spline(spline) => spline.function(column),
            _ => 0,
        };
        let functions = 0..=(0..self.coefficients).map(function).max().unwrap_or(0);
        let kept = functions.flat_map(|own| {
            let columns = usize::from(!intercept)..self.coefficients;
            let columns: Vec<usize> = columns.filter(|&j| j == 0 || function(j) == own).collect();
            Cholesky::new(&gram, &columns, crate::linalg::REDUNDANT).kept()
        });
        kept.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    /// One centred covariate, or after the last the centred offset.
    pub fn centred_column(&self, column: usize) -> Vec<f64> {
        parallel::tabulate(self.ticks.len(), |row| self.covariates.row(row)[column + 1])
    }

    fn tasks(&self) -> impl Iterator<Item = Range<usize>> + Clone {
        let rows = self.ticks.len();
        parallel::pieces(rows, rows.div_ceil(64).max(1024).max(32 * self.size()))
    }

    #[inline(always)]
    fn observation(&self, row: usize) -> Observation {
        let [entry, left, exit] = self.ticks[row];
        Observation {
            entry: (entry != NO_ENTRY).then(|| self.times[entry as usize]),
            left: self.times[left as usize],
            right: self.event[row].then(|| self.times[exit as usize]),
        }
    }

    #[inline(always)]
    fn weight(&self, row: usize) -> f64 {
        self.weight.as_ref().map_or(1.0, |weight| weight[row])
    }

    fn predictors(&self, parameters: &[f64], rows: Range<usize>) -> Vec<f64> {
        let mut coefficients = parameters[..self.coefficients].to_vec();
        coefficients.resize(self.covariates.columns(), 1.0);
        let mut predictors = vec![0.0; rows.len()];
        self.covariates
            .strided()
            .from(rows.start)
            .multiply(&Lanes::new(coefficients.len()).padded(&coefficients), &mut predictors);
        predictors
    }

    fn sum_rows<const N: usize, L: Lifetime<N>>(
        &self,
        parameters: &[f64],
        rows: Range<usize>,
        lifetime: impl Fn(f64) -> L,
    ) -> Evaluation {
        let (table, size) = (self.covariates.strided(), self.coefficients);
        let (mut total, mut gram) = (Evaluation::zero(self.size()), Gram::new(table.columns));
        // For the score, and then the information with each own parameter: row weights, and their sums.
        let (mut weights, mut curvatures) = ([[0.0; TILE]; N], [0.0; TILE]);
        let mut sums: [Vec<f64>; N] = std::array::from_fn(|_| Lanes::new(table.columns).zeros());
        let mut own = super::jet::Jet::<N>::constant(0.0);
        for tile in parallel::pieces(rows.len(), TILE)
            .map(|tile| rows.start + tile.start..rows.start + tile.end)
        {
            for (index, (row, predictor)) in
                tile.clone().zip(self.predictors(parameters, tile.clone())).enumerate()
            {
                let term = self.observation(row).loglik(&lifetime(predictor)) * self.weight(row);
                own = own + term;
                curvatures[index] = -term.hessian[0][0];
                (0..N).for_each(|k| {
                    weights[k][index] = if k == 0 { term.gradient[0] } else { -term.hessian[0][k] }
                });
            }
            gram.add_rows(table.from(tile.start), &curvatures[..tile.len()]);
            for (weights, sum) in weights.iter().zip(&mut sums) {
                table.add_rows(&RowSet::Range(tile.clone()), tile.start, weights, sum);
            }
        }
        let gram = gram.finish();
        total.loglik = own.value;
        total.score = [&sums[0][..size], &own.gradient[1..]].concat();
        total.information =
            Matrix::from_fn(self.size(), self.size(), |i, j| match (i.min(j), i.max(j)) {
                (low, high) if high < size => gram[(low, high)],
                (low, high) if low < size => sums[high - size + 1][low],
                (low, high) => -own.hessian[low - size + 1][high - size + 1],
            });
        total
    }

    /// The row's jet, and for each of its two hazards the derivative of its logarithm.
    fn banded(
        &self,
        bands: &Bands,
        row: usize,
        predictor: f64,
        slopes: &mut [Vec<f64>; 2],
    ) -> super::jet::Jet<2> {
        let shares = slopes.each_mut().map(|slopes| {
            slopes[..self.coefficients]
                .copy_from_slice(&self.covariates.row(row)[..self.coefficients]);
            &mut slopes[self.coefficients..self.size()]
        });
        match &self.counts {
            Some(counts) => {
                bands.counted(predictor, self.observation(row).left.plain, counts[row], shares)
            }
            None => bands.loglik(predictor, &self.observation(row), shares),
        }
    }

    fn sum_bands(&self, parameters: &[f64], rows: Range<usize>, bands: &Bands) -> Evaluation {
        let (size, lanes, rates) =
            (self.coefficients, Lanes::new(self.size()), Lanes::new(bands.rates.len()));
        let (mut total, mut gram) = (Evaluation::zero(self.size()), Gram::new(self.size()));
        let (mut of_shares, mut diagonal) =
            (Gram::new(bands.rates.len()), vec![0.0; bands.rates.len()]);
        let mut slopes = [0; 2].map(|_| vec![0.0; lanes.width() + 4]);
        for (row, predictor) in rows.clone().zip(self.predictors(parameters, rows)) {
            let term = self.banded(bands, row, predictor, &mut slopes) * self.weight(row);
            total.loglik += term.value;
            for (k, slopes) in slopes.iter().enumerate().filter(|(k, _)| term.gradient[*k] != 0.0) {
                add_scaled(&mut total.score, term.gradient[k], slopes);
                if term.hessian[k][k] != 0.0 {
                    gram.push(lanes, -term.hessian[k][k], slopes);
                }
                // The logarithm of a sum of rates curves by the variance of its shares.
                if !slopes[size..].contains(&1.0) {
                    of_shares.push(rates, term.gradient[k], &slopes[size..]);
                    add_scaled(&mut diagonal, -term.gradient[k], &slopes[size..]);
                }
            }
        }
        let (gram, of_shares) = (gram.finish(), of_shares.finish());
        total.information =
            Matrix::from_fn(self.size(), self.size(), |i, j| match i.min(j).checked_sub(size) {
                Some(low) => {
                    gram[(i, j)]
                        + of_shares[(i - size, j - size)]
                        + f64::from(i == j) * diagonal[low]
                }
                None => gram[(i, j)],
            });
        total
    }

    fn multiples(&self, spline: &Spline, parameters: &[f64], row: usize) -> Vec<f64> {
        let ((coefficients, own), values) =
            (parameters.split_at(self.coefficients), self.covariates.row(row));
        let mut multiples = spline.multiples(values, coefficients, own);
        multiples[0] += values.get(self.coefficients).unwrap_or(&0.0);
        multiples
    }

    /// Each row's jet, beside the derivatives of its three variables by the parameters.
    fn splined(
        &self,
        spline: &Spline,
        parameters: &[f64],
        rows: Range<usize>,
        mut visit: impl FnMut(usize, super::jet::Jet<3>, &mut [Vec<f64>; 3]),
    ) {
        let mut bases = [0; 3].map(|_| vec![0.0; spline.size() + 1]);
        let mut slopes = [0; 3].map(|_| Lanes::new(self.size()).zeros());
        for row in rows {
            let multiples = self.multiples(spline, parameters, row);
            let term = spline.loglik(&multiples, &self.observation(row), &mut bases);
            for (k, slopes) in
                slopes.iter_mut().enumerate().filter(|(k, _)| term.gradient[*k] != 0.0)
            {
                spline.by_parameters(
                    &self.covariates.row(row)[..self.coefficients],
                    &bases[k],
                    slopes,
                );
            }
            visit(row, term, &mut slopes);
        }
    }

    fn sum_spline(&self, parameters: &[f64], rows: Range<usize>, spline: &Spline) -> Evaluation {
        let lanes = Lanes::new(self.size());
        let (mut total, mut gram) = (Evaluation::zero(self.size()), Gram::new(self.size()));
        self.splined(spline, parameters, rows, |row, term, slopes| {
            let term = term * self.weight(row);
            // Only the ends of an interval are coupled: 2 a b = a^2 + b^2 - (a - b)^2.
            let coupling = term.hessian[1][2];
            total.loglik += term.value;
            for (k, slopes) in slopes.iter().enumerate().filter(|(k, _)| term.gradient[*k] != 0.0) {
                add_scaled(&mut total.score, term.gradient[k], slopes);
                gram.push(lanes, -term.hessian[k][k] - coupling * f64::from(k > 0), slopes);
            }
            if let ([_, left, right], true) = (slopes, coupling != 0.0) {
                add_scaled(left, -1.0, right);
                gram.push(lanes, coupling, left);
            }
        });
        Evaluation { information: gram.finish(), ..total }
    }

    /// Each row's share of the score, without its weight.
    pub fn score_residuals(&self, parameters: &[f64]) -> RowMatrix {
        let (size, own) = (self.coefficients, &parameters[self.coefficients..]);
        let tails = Tails::for_rows(self.ticks.len());
        let mut scores = RowMatrix::zeros(self.ticks.len(), self.size());
        let outputs = parallel::split(
            scores.rows_from_mut(0),
            self.tasks().map(|rows| rows.len() * self.size()),
        );
        parallel::map(self.tasks().zip(outputs), |(range, out)| {
            let mut rows = range
                .clone()
                .zip(self.predictors(parameters, range.clone()))
                .zip(out.chunks_exact_mut(self.size()));
            with_distribution!(
                &self.distribution,
                own,
                Some(&tails),
                |lifetime| rows.for_each(|((row, predictor), out)| {
                    let gradient = self.observation(row).loglik(&lifetime(predictor)).gradient;
                    add_scaled(&mut out[..size], gradient[0], self.covariates.row(row));
                    out[size..].copy_from_slice(&gradient[1..]);
                }),
                |cuts| {
                    let (bands, mut slopes) =
                        (Bands::new(cuts, own), [0; 2].map(|_| vec![0.0; self.size()]));
                    for ((row, predictor), out) in rows {
                        let gradient = self.banded(&bands, row, predictor, &mut slopes).gradient;
                        slopes
                            .iter()
                            .zip(gradient)
                            .for_each(|(slopes, slope)| add_scaled(out, slope, slopes));
                    }
                },
                |spline| self.splined(spline, parameters, range, |_, term, slopes| {
                    let Some((_, out)) = rows.next() else { return };
                    (0..3).for_each(|k| add_scaled(out, term.gradient[k], &slopes[k]));
                })
            );
        });
        scores
    }

    /// Each row's cumulative hazard from its entry to its exit, or for an event in an interval,
    /// the mean of that over the interval.
    pub fn expected_events(&self, parameters: &[f64]) -> Vec<f64> {
        let (own, tails) = (&parameters[self.coefficients..], Tails::for_rows(self.ticks.len()));
        let expected = |row: usize, hazard: &mut dyn FnMut(Time) -> f64| {
            let seen = self.observation(row);
            let mut hazard = |time: Time| if time.plain > 0.0 { hazard(time) } else { 0.0 };
            let (entry, left) = (seen.entry.map_or(0.0, &mut hazard), hazard(seen.left));
            let width = seen.right.map_or(0.0, |right| (hazard(right) - left).min(700.0));
            left - entry + if width > 0.0 { 1.0 - width / width.exp_m1() } else { 0.0 }
        };
        let pieces = parallel::map(self.tasks(), |rows| {
            let rows = rows.clone().zip(self.predictors(parameters, rows));
            with_distribution!(
                &self.distribution,
                own,
                Some(&tails),
                |lifetime| rows
                    .map(|(row, predictor)| expected(row, &mut |time| -lifetime(predictor)
                        .log_survival(time)
                        .value))
                    .collect::<Vec<_>>(),
                |cuts| {
                    let (bands, mut slopes) =
                        (Bands::new(cuts, own), [0; 2].map(|_| vec![0.0; self.size()]));
                    let of_row = |(row, predictor): (usize, f64)| match self.counts {
                        Some(_) => -self.banded(&bands, row, predictor, &mut slopes).gradient[0],
                        None => expected(row, &mut |time| {
                            predictor.exp() * bands.hazard(Some(0.0), time.plain, &mut slopes[0])
                        }),
                    };
                    rows.map(of_row).collect()
                },
                |spline| {
                    let of_row = |(row, _): (usize, f64)| {
                        let multiples = self.multiples(spline, parameters, row);
                        expected(row, &mut |time| spline.hazard(&multiples, time, true).0)
                    };
                    rows.map(of_row).collect()
                }
            )
        });
        pieces.concat()
    }
}

impl Likelihood for Parametric {
    fn size(&self) -> usize {
        self.coefficients + self.distribution.size()
    }

    fn evaluate(&self, parameters: &[f64]) -> Evaluation {
        let (own, tails) = (&parameters[self.coefficients..], Tails::for_rows(self.ticks.len()));
        let pieces = parallel::map(self.tasks(), |rows| {
            with_distribution!(
                &self.distribution,
                own,
                Some(&tails),
                |lifetime| self.sum_rows(parameters, rows, lifetime),
                |cuts| { self.sum_bands(parameters, rows, &Bands::new(cuts, own)) },
                |spline| self.sum_spline(parameters, rows, spline)
            )
        });
        let mut total = Evaluation::zero(self.size());
        pieces.iter().for_each(|piece| total.add(piece));
        total
    }

    fn unit(&self) -> f64 {
        self.unit
    }

    fn is_cheap(&self) -> bool {
        self.ticks.len() < 20_000
    }

    fn is_concave(&self) -> bool {
        false
    }
}
