//! A parametric model of each stratum, with one vector of parameters, most of which they share.

use super::Parametric;
use crate::cox::Likelihood;
use crate::newton::Evaluation;

/// Each stratum's model, with the places of its parameters.
pub struct Strata<'a>(pub Vec<(&'a Parametric, Vec<usize>)>);

impl Likelihood for Strata<'_> {
    fn size(&self) -> usize {
        self.0.iter().flat_map(|(_, places)| places).max().map_or(0, |last| last + 1)
    }

    fn evaluate(&self, parameters: &[f64]) -> Evaluation {
        Evaluation::of_parts(&self.0, parameters, Parametric::evaluate)
    }

    fn unit(&self) -> f64 {
        self.0.iter().map(|(own, _)| own.unit()).fold(0.0, f64::max)
    }

    fn is_cheap(&self) -> bool {
        self.0.iter().all(|(own, _)| own.is_cheap())
    }

    fn is_concave(&self) -> bool {
        false
    }
}
