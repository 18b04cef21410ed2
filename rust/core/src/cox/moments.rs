//! The one choice between running sums, which are fast, and log-sum-exp sums, which never subtract.

use super::information::Sums;
use super::means::Means;
use super::ties::SlotWeights;
use super::{Cox, log_sum_exp, running};
use crate::newton::Evaluation;
use crate::parallel;

/// The sums over each risk set at one set of coefficients, which are of every stored column.
pub enum RiskSums<'a> {
    Running(running::State<'a>),
    LogSumExp(log_sum_exp::State<'a>),
}

impl<'a> RiskSums<'a> {
    pub fn new(cox: &'a Cox, coefficients: &[f64], slot_weights: SlotWeights<'a>) -> Self {
        Self::choose(cox, coefficients, running::State::new(cox, coefficients, slot_weights))
    }

    /// For a partition's means. Only the merged sums can tell that it must work `stably`.
    pub fn of_partition(cox: &'a Cox, coefficients: &[f64], stably: bool) -> Self {
        let running = (!stably).then(|| running::State::without_hazards(cox, coefficients));
        Self::choose(cox, coefficients, running.flatten())
    }

    fn choose(cox: &'a Cox, coefficients: &[f64], running: Option<running::State<'a>>) -> Self {
        let stable = || Self::LogSumExp(log_sum_exp::State::new(cox, coefficients));
        running.map_or_else(stable, Self::Running)
    }

    pub fn loglik(&self, slot_weights: SlotWeights) -> f64 {
        match self {
            Self::Running(state) => state.loglik,
            Self::LogSumExp(state) => state.evaluate(slot_weights).loglik,
        }
    }

    /// The weighted number of events expected at each position.
    pub fn expected(&self, slot_weights: SlotWeights) -> Vec<f64> {
        match self {
            Self::Running(state) => {
                let mut expected = vec![0.0; state.risk.len()];
                let outputs =
                    parallel::blocks(expected.len()).zip(expected.chunks_mut(parallel::BLOCK));
                parallel::map(outputs, |(rows, out)| state.expected(rows, out));
                expected
            }
            Self::LogSumExp(state) => {
                state.deviations(slot_weights, |_| 0.0).iter().map(|own| own[0]).collect()
            }
        }
    }

    pub fn into_means(self) -> Means {
        match self {
            Self::Running(state) => Means::of_running(&state),
            Self::LogSumExp(state) => state.means,
        }
    }

    /// Some terms of the likelihood, by `running` unless its subtractions lose too many digits.
    pub fn terms(
        &self,
        coefficients: &[f64],
        running: impl FnOnce(&running::State) -> Option<Sums>,
        stable: impl FnOnce(&log_sum_exp::State) -> Evaluation,
    ) -> Evaluation {
        match self {
            Self::Running(state) => running(state)
                .and_then(|sums| sums.if_accurate(state.cox.size))
                .unwrap_or_else(|| stable(&log_sum_exp::State::new(state.cox, coefficients))),
            Self::LogSumExp(state) => stable(state),
        }
    }

    /// The terms that `slot_weights` ask for, added to those that are `known`.
    pub fn evaluate(
        &self,
        coefficients: &[f64],
        slot_weights: SlotWeights,
        known: Option<&Evaluation>,
    ) -> Evaluation {
        let with_known = |mut sums: Sums| {
            known.inspect(|known| sums.evaluation.add(known));
            sums
        };
        self.terms(
            coefficients,
            |state| Some(with_known(Sums::of_state(state))),
            |state| with_known(Sums::exact(state.evaluate(slot_weights))).evaluation,
        )
    }
}
