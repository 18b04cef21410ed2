//! Several Cox models with one vector of parameters, some of which they may share.

use super::{Cox, Likelihood};
use crate::newton::Evaluation;

/// Each model, with the parameter that each of its coefficients is.
pub struct Joint<'a> {
    pub parts: Vec<(&'a Cox, Vec<usize>)>,
    pub size: usize,
}

impl Likelihood for Joint<'_> {
    fn size(&self) -> usize {
        self.size
    }

    fn evaluate(&self, parameters: &[f64]) -> Evaluation {
        let mut total = Evaluation::zero(self.size);
        for (cox, own) in &self.parts {
            let part = cox.evaluate(&own.iter().map(|&j| parameters[j]).collect::<Vec<_>>());
            total.loglik += part.loglik;
            for (i, &row) in own.iter().enumerate() {
                total.score[row] += part.score[i];
                own.iter().enumerate().for_each(|(j, &column)| {
                    total.information[(row, column)] += part.information[(i, j)]
                });
            }
        }
        total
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
