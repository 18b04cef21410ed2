//! Several Cox models with one vector of parameters, some of which they may share.

use super::{Cox, Likelihood};
use crate::newton::Evaluation;

/// Each model, with the parameter that each of its coefficients is.
pub struct Joint<'a> {
    pub parts: Vec<(&'a Cox, Vec<usize>)>,
    pub size: usize,
}

impl Joint<'_> {
    fn sum(&self, parameters: &[f64], evaluate: fn(&Cox, &[f64]) -> Evaluation) -> Evaluation {
        if let [(cox, own)] = &self.parts[..]
            && own.iter().copied().eq(0..self.size)
        {
            return evaluate(cox, parameters);
        }
        Evaluation::of_parts(&self.parts, parameters, evaluate)
    }
}

impl Likelihood for Joint<'_> {
    fn size(&self) -> usize {
        self.size
    }

    fn evaluate(&self, parameters: &[f64]) -> Evaluation {
        self.sum(parameters, Cox::evaluate)
    }

    fn has_rough_route(&self) -> bool {
        self.parts.iter().any(|(cox, _)| cox.has_rough_route())
    }

    fn evaluate_roughly(&self, parameters: &[f64]) -> Evaluation {
        self.sum(parameters, Cox::evaluate_roughly)
    }

    fn unit(&self) -> f64 {
        self.parts.iter().map(|(cox, _)| cox.unit()).fold(0.0, f64::max)
    }

    fn is_cheap(&self) -> bool {
        self.parts.iter().all(|(cox, _)| cox.is_cheap())
    }

    fn warm_start(&self) -> Option<Vec<f64>> {
        let samples: Vec<Cox> =
            self.parts.iter().map(|(cox, _)| cox.subsample()).collect::<Option<_>>()?;
        let parts = samples.iter().zip(&self.parts).map(|(sample, (_, own))| (sample, own.clone()));
        super::warm_start::refined(self, &Joint { parts: parts.collect(), size: self.size })
    }
}
