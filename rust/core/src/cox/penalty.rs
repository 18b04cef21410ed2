//! Penalties on a log-likelihood.

use crate::linalg::Cholesky;
use crate::newton::Evaluation;

/// A term that is added to the log-likelihood.
pub trait Penalty {
    /// Adds the term, and changes the score into one that is zero at the penalised maximum. The
    /// information stays that of the likelihood.
    fn apply(&self, coefficients: &[f64], evaluation: &mut Evaluation);
}

/// Half the log determinant of the information of some `columns` (Firth 1993).
///
/// Its gradient is a central difference, good to about 1e-9 of a standard error. That costs two
/// evaluations for each coefficient, and serves every tie method alike.
pub struct Firth<'a, F> {
    pub evaluate: F,
    pub columns: &'a [usize],
}

impl<F> Firth<'_, F> {
    fn value(&self, evaluation: &Evaluation) -> f64 {
        let factor = Cholesky::new(&evaluation.information, self.columns, 1e-14);
        if factor.kept().len() == self.columns.len() {
            0.5 * factor.log_determinant()
        } else {
            f64::NEG_INFINITY
        }
    }
}

impl<F: Fn(&[f64]) -> Evaluation> Penalty for Firth<'_, F> {
    fn apply(&self, coefficients: &[f64], evaluation: &mut Evaluation) {
        evaluation.loglik += self.value(evaluation);
        for &column in self.columns.iter().filter(|_| evaluation.loglik.is_finite()) {
            let step = 5e-5 / evaluation.information[(column, column)].sqrt();
            let at = |shift: f64| {
                let mut moved = coefficients.to_vec();
                moved[column] += shift;
                self.value(&(self.evaluate)(&moved))
            };
            evaluation.score[column] += (at(step) - at(-step)) / (2.0 * step);
        }
    }
}

/// Minus the sum of `lasso |b| + ridge b^2 / 2` (Zou and Hastie 2005).
pub struct ElasticNet {
    pub lasso: Vec<f64>,
    pub ridge: Vec<f64>,
}

impl Penalty for ElasticNet {
    /// At zero, the score is the slope on the side that goes uphill, or zero if neither does.
    fn apply(&self, coefficients: &[f64], evaluation: &mut Evaluation) {
        for ((b, lasso), ridge) in coefficients.iter().zip(&self.lasso).zip(&self.ridge) {
            evaluation.loglik -= lasso * b.abs() + 0.5 * ridge * b * b;
        }
        for (j, score) in evaluation.score.iter_mut().enumerate() {
            let (b, lasso) = (coefficients[j], self.lasso[j]);
            *score -= match b == 0.0 {
                true => score.clamp(-lasso, lasso),
                false => lasso.copysign(b) + self.ridge[j] * b,
            };
        }
    }
}
