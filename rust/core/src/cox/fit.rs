//! Maximising the partial likelihood, with or without Firth's penalty.

use super::Cox;
use super::information::Sums;
use super::moments::RiskSums;
use super::penalty::{Firth, Penalty};
use super::running::State;
use super::ties::SlotWeights;
use crate::error::require;
use crate::linalg::Cholesky;
use crate::newton::{Evaluation, Maximum, Search, Settings};
use crate::{Error, Result};

/// About how many means a rough information squares.
const ROUGH_MEANS: usize = 256;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// Starting values. The default is zero.
    pub init: Option<&'a [f64]>,
    pub max_iterations: usize,
    /// Whether to add half the log determinant of the information.
    pub firth: bool,
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self { init: None, max_iterations: 50, firth: false }
    }
}

impl Options<'_> {
    /// Whoever asks for a few steps expects Newton's own, from zero.
    fn may_take_shortcuts(&self) -> bool {
        !self.firth && self.max_iterations >= 20
    }
}

#[derive(Debug, Clone)]
pub struct Fit {
    /// Coefficients that are not `estimable` are zero in it.
    pub maximum: Maximum,
    /// The columns that are not redundant.
    pub estimable: Vec<usize>,
    /// With every coefficient zero. Only its log-likelihood has any penalty. `None` where the fit
    /// began elsewhere, and had no need of it.
    pub null: Option<Evaluation>,
}

/// A log-likelihood in regression coefficients, and the ways to maximise it.
pub trait Likelihood {
    /// The number of coefficients.
    fn size(&self) -> usize;

    fn evaluate(&self, coefficients: &[f64]) -> Evaluation;

    /// The weight of a typical subject.
    fn unit(&self) -> f64;

    /// Whether an evaluation takes so little time that one more does not matter.
    fn is_cheap(&self) -> bool;

    fn is_concave(&self) -> bool {
        true
    }

    /// Whether [`Self::evaluate_roughly`] takes far less time than [`Self::evaluate`].
    fn has_rough_route(&self) -> bool {
        false
    }

    /// With an information that may be a little too large.
    fn evaluate_roughly(&self, coefficients: &[f64]) -> Evaluation {
        self.evaluate(coefficients)
    }

    /// A point near the maximum, where that is cheap to find and no coefficient is redundant.
    fn warm_start(&self) -> Option<Vec<f64>> {
        None
    }

    fn fit(&self, options: Options) -> Result<Fit> {
        if options.init.is_none()
            && options.may_take_shortcuts()
            && let Some(start) = self.warm_start()
        {
            let all: Vec<usize> = (0..self.size()).collect();
            if let Ok(maximum @ Maximum { converged: true, .. }) =
                self.maximise(start, None, &all, &all, options)
            {
                let maximum = Maximum { iterations: maximum.iterations + 1, ..maximum };
                return Ok(Fit { maximum, estimable: all, null: None });
            }
        }
        let mut start = vec![0.0; self.size()];
        let mut null = self.evaluate(&start);
        if !null.is_finite() {
            return Err(Error::Overflow);
        }
        let factor = Cholesky::of(&null.information);
        let estimable = factor.kept();
        if let Some(init) = options.init {
            require(init.len() == self.size(), "one starting value for each column")?;
            estimable.iter().for_each(|&column| start[column] = init[column]);
        }
        let known = (!options.firth && start.iter().all(|&b| b == 0.0)).then(|| null.clone());
        let maximum = self.maximise(start, known, &estimable, &estimable, options)?;
        if options.firth {
            null.loglik += 0.5 * factor.log_determinant();
        }
        Ok(Fit { maximum, estimable, null: Some(null) })
    }

    /// The maximum over the `free` coefficients, with the others held at `start`. Any penalty
    /// covers all that are `estimable`.
    fn fit_within(
        &self,
        start: Vec<f64>,
        free: &[usize],
        estimable: &[usize],
        options: Options,
    ) -> Result<Maximum> {
        self.maximise(start, None, free, estimable, options)
    }

    #[doc(hidden)]
    fn maximise(
        &self,
        start: Vec<f64>,
        at_start: Option<Evaluation>,
        free: &[usize],
        estimable: &[usize],
        options: Options,
    ) -> Result<Maximum> {
        let firth = Firth { evaluate: |at: &[f64]| self.evaluate(at), columns: estimable };
        let objective = |coefficients: &[f64]| {
            let mut evaluation = self.evaluate(coefficients);
            if options.firth {
                firth.apply(coefficients, &mut evaluation);
            }
            evaluation
        };
        let is_staged = options.may_take_shortcuts() && self.has_rough_route();
        let rough = |coefficients: &[f64]| self.evaluate_roughly(coefficients);
        let at_start =
            at_start.unwrap_or_else(|| if is_staged { rough(&start) } else { objective(&start) });
        let settings = Settings {
            free,
            max_iterations: options.max_iterations,
            unit: self.unit(),
            polish: self.is_cheap(),
            may_be_infinite: !options.firth,
            concave: self.is_concave(),
        };
        let mut search = Search::new(start, at_start, settings)?;
        if is_staged {
            search.approach(rough, objective);
        }
        search.climb(objective);
        Ok(search.finish())
    }
}

impl Likelihood for Cox {
    fn size(&self) -> usize {
        self.size
    }

    fn evaluate(&self, coefficients: &[f64]) -> Evaluation {
        self.evaluate_weighted(coefficients, None)
    }

    /// Past a billion subjects, 1e-7 of a standard error is below rounding error, so they count as
    /// a billion heavier ones.
    fn unit(&self) -> f64 {
        let rows = 0..self.sets.rows();
        self.sets.mean_mark() * self.sets.weight_of(rows.clone()) / self.sets.freq_of(rows).min(1e9)
    }

    fn is_cheap(&self) -> bool {
        self.sets.rows() < 20_000 && !self.is_time_varying()
    }

    /// Squaring the means costs the square of the columns at each slot, which with factors can be
    /// far more than the rows do.
    fn has_rough_route(&self) -> bool {
        let (slots, dense) = (self.sets.slots(), self.covariates.dense_columns().len());
        let of_rows = 2 * self.sets.rows() * (dense.pow(2) + 250);
        self.covariates.has_factors()
            && !self.is_time_varying()
            && self.retained.is_none()
            && slots > 4 * (ROUGH_MEANS + self.sets.strata())
            && slots * self.covariates.columns().pow(2) > of_rows
    }

    fn evaluate_roughly(&self, coefficients: &[f64]) -> Evaluation {
        if !self.has_rough_route() {
            return self.evaluate(coefficients);
        }
        let (all, plain) = (&self.with_offset(coefficients), SlotWeights::plain(self.ties));
        let pooled = |state: &State| Some(Sums::of_factors(state, self.sets.slots() / ROUGH_MEANS));
        let sums = RiskSums::new(self, all, plain);
        sums.terms(all, pooled, |state| state.evaluate(plain)).leading(self.size)
    }

    fn warm_start(&self) -> Option<Vec<f64>> {
        super::warm_start::refined(self, &self.subsample()?)
    }
}
