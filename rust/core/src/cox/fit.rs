//! Maximising the partial likelihood.

use super::Cox;
use crate::linalg::Cholesky;
use crate::newton::{self, Evaluation, Maximum, Settings};
use crate::{Error, Result};

#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// Starting values. The default is zero.
    pub init: Option<&'a [f64]>,
    pub max_iterations: usize,
    /// Asked before each evaluation of the likelihood.
    pub interrupted: &'a (dyn Fn() -> bool + Sync),
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self { init: None, max_iterations: 50, interrupted: &|| false }
    }
}

#[derive(Debug, Clone)]
pub struct Fit {
    /// Coefficients that are not `estimable` are zero in it.
    pub maximum: Maximum,
    /// The columns that are not redundant.
    pub estimable: Vec<usize>,
    /// With every coefficient zero.
    pub null: Evaluation,
}

impl Cox {
    pub fn fit(&self, options: Options) -> Result<Fit> {
        let objective = |coefficients: &[f64]| match (options.interrupted)() {
            true => Err(Error::Interrupted),
            false => Ok(self.evaluate(coefficients)),
        };
        let mut start = vec![0.0; self.size];
        let null = objective(&start)?;
        if !null.is_finite() {
            return Err(Error::Overflow);
        }
        let estimable = Cholesky::of(&null.information).kept();
        if let Some(init) = options.init {
            crate::error::require(init.len() == self.size, "one starting value for each column")?;
            estimable.iter().for_each(|&column| start[column] = init[column]);
        }
        let at_start =
            if start.iter().all(|&b| b == 0.0) { null.clone() } else { objective(&start)? };
        let settings = Settings {
            free: &estimable,
            max_iterations: options.max_iterations,
            unit: self.unit(),
            polish: self.sets.rows() < 20_000,
        };
        let maximum = newton::maximise(objective, start, at_start, settings)?;
        Ok(Fit { maximum, estimable, null })
    }

    /// The mean weight of a subject. Past a billion subjects, 1e-7 of a standard error is below
    /// rounding error, so they count as a billion heavier ones.
    fn unit(&self) -> f64 {
        let rows = 0..self.sets.rows();
        self.sets.mass_of(rows.clone()) / self.sets.freq_of(rows).min(1e9)
    }
}
