//! Cox regression with the elastic net, along a path of penalties, and its cross-validation. See
//! "Penalised Cox regression" in `docs/methods.md`.
//!
//! The likelihood is asked only for each row's residual, so the number of columns does not matter to it.

mod columns;
mod direction;
mod likelihood;
mod preconditioner;
mod screen;
mod solver;

pub use columns::{Scaling, Standardised};

use super::Ties;
use crate::error::{Result, require};
use crate::linalg::quick_dot;
use crate::risk::Rows;
use crate::{parallel, watch};
use likelihood::ByPredictor;
use solver::Solver;

pub struct Net<'a> {
    pub table: &'a Standardised,
    pub rows: Rows<'a>,
    pub offset: Option<&'a [f64]>,
    pub ties: Ties,
    pub l1_ratio: f64,
    /// Whether the penalty is on the coefficients of columns with variance 1.
    pub standardize: bool,
    pub is_penalised: &'a [bool],
    /// At one penalty.
    pub max_steps: usize,
}

/// Which rows are held out of which fit.
#[derive(Clone, Copy)]
pub struct Folds<'a> {
    pub count: usize,
    pub first: &'a [u32],
    /// Whether the further copies that `freq` stands for go to the next folds in turn.
    pub are_dealt: bool,
}

impl Folds<'_> {
    fn kept(&self, rows: &Rows, row: usize, fold: usize) -> f64 {
        let (freq, count) = (rows.freq.map_or(1.0, |own| own[row]), self.count as f64);
        let turn = ((fold + self.count - self.first[row] as usize) % self.count) as f64;
        match self.are_dealt {
            true => freq - (freq / count).floor() - f64::from(turn < freq % count),
            false => freq * f64::from(turn > 0.0),
        }
    }
}

/// The solutions at some penalties.
#[derive(Debug, Clone, Default)]
pub struct Path {
    /// The coefficients that are not zero, on the scale of the data. A fold has none.
    pub coefficients: Vec<Vec<(usize, f64)>>,
    /// For a fold, what its rows add to the log-likelihood of the others.
    pub loglik: Vec<f64>,
    pub converged: Vec<bool>,
    /// The weighted events. For a fold, those held out.
    pub events: f64,
}

impl Net<'_> {
    fn solver(&self, freq: impl Fn(usize) -> f64 + Sync, is_whole: bool) -> Result<Solver<'_>> {
        require(self.ties == self.ties.approximation(), "a penalty needs Breslow or Efron ties")?;
        let (rows, scalings) = (&self.rows, &self.table.scalings);
        let likelihood = ByPredictor::new(rows, &freq, self.ties)?;
        let weight = |row: usize| freq(row) * rows.weight.map_or(1.0, |own| own[row]);
        let total = likelihood.weight();
        let shares: Vec<f64> = (0..rows.exit.len()).map(|row| weight(row) / total).collect();
        let mut weighted = shares.clone();
        let factor = |(column, scaling): (usize, &Scaling)| {
            let mut variance = 1.0;
            if !is_whole {
                let values = self.table.column(column);
                let mean = quick_dot(values, &shares);
                for ((out, share), x) in weighted.iter_mut().zip(&shares).zip(values) {
                    *out = share * (x - mean) * (x - mean);
                }
                variance = crate::linalg::total(&weighted);
                watch::spend(values.len());
            }
            match (scaling.scale > 0.0 && variance > 1e-20, self.is_penalised[column]) {
                (false, _) => f64::INFINITY,
                (_, false) => 0.0,
                _ if self.standardize => variance.sqrt(),
                _ => scaling.scale.recip(),
            }
        };
        Solver::new(self, likelihood, scalings.iter().enumerate().map(factor).collect())
    }

    fn freq(&self, row: usize) -> f64 {
        self.rows.freq.map_or(1.0, |own| own[row])
    }

    /// The least penalty at which every penalised coefficient is zero. With no lasso there is none,
    /// and it is that for an `l1_ratio` of 0.001.
    pub fn largest_alpha(&self) -> Result<f64> {
        Ok(self.solver(|row| self.freq(row), true)?.alpha())
    }

    /// The path of all rows over decreasing `alphas`, and then that of each fold.
    pub fn paths(&self, alphas: &[f64], folds: Option<Folds>) -> Result<Vec<Path>> {
        let of_task = |task: usize| match folds.filter(|_| task > 0) {
            Some(folds) => self.held_out(alphas, folds, task - 1),
            None => self.path(alphas),
        };
        parallel::map(0..=folds.map_or(0, |own| own.count), of_task).into_iter().collect()
    }

    fn path(&self, alphas: &[f64]) -> Result<Path> {
        let mut solver = self.solver(|row| self.freq(row), true)?;
        let mut path = Path { events: solver.likelihood.events(), ..Path::default() };
        for (index, &alpha) in alphas.iter().enumerate() {
            watch::set_iteration(index + 1);
            path.converged.push(solver.advance(alpha));
            path.loglik.push(solver.residuals.loglik * solver.likelihood.weight());
            let all = solver.coefficients.iter().zip(&self.table.scalings).enumerate();
            let nonzero = all.filter(|(_, (b, _))| **b != 0.0);
            path.coefficients.push(nonzero.map(|(j, (b, own))| (j, b / own.scale)).collect());
        }
        Ok(path)
    }

    /// By Verweij and van Houwelingen (1993), so that held-out rows keep their whole risk sets.
    fn held_out(&self, alphas: &[f64], folds: Folds, fold: usize) -> Result<Path> {
        let mut solver = self.solver(|row| folds.kept(&self.rows, row, fold), false)?;
        let mut whole = ByPredictor::new(&self.rows, |row| self.freq(row), self.ties)?;
        let mut path =
            Path { events: whole.events() - solver.likelihood.events(), ..Path::default() };
        for (index, &alpha) in alphas.iter().enumerate() {
            watch::set_iteration(index + 1);
            path.converged.push(solver.advance(alpha));
            let of_all = whole.evaluate(&solver.predictor).loglik * whole.weight();
            path.loglik.push(of_all - solver.residuals.loglik * solver.likelihood.weight());
        }
        Ok(path)
    }
}
