//! The two exact likelihoods for tied times.
//!
//! At a time with one event both equal Breslow's, so those slots take the usual route. Each tied
//! slot is a one-dimensional integral.

pub mod discrete;
mod gentle;
pub mod marginal;
mod series;

use super::likelihood::Sums;
use super::local::{Local, Terms};
use super::means::Means;
use super::ties::Weighing;
use super::{Cox, Ties, careful, running};
use crate::newton::Evaluation;
use crate::parallel;

/// Each slot's factor, split by how the slot is evaluated.
struct Split {
    untied: Vec<f64>,
    /// Zero too where everyone at risk fails, as that has probability 1.
    tied: Vec<f64>,
}

impl Cox {
    pub(super) fn has_ties(&self) -> bool {
        (0..self.sets.slots()).any(|slot| self.deaths(slot) > 1.0)
    }

    fn deaths(&self, slot: usize) -> f64 {
        self.sets.freq_of(self.sets.events(slot))
    }

    pub(super) fn evaluate_exactly(&self, coefficients: &[f64], weighing: Weighing) -> Evaluation {
        let counts = self.sets.row_counts();
        let factors = |wanted: &dyn Fn(usize) -> bool| {
            (0..counts.len())
                .map(|slot| if wanted(slot) { weighing.factor(slot) } else { 0.0 })
                .collect()
        };
        let split = Split {
            untied: factors(&|slot| self.deaths(slot) == 1.0),
            tied: factors(&|slot| self.deaths(slot) > 1.0 && counts[slot].survivors > 0.0),
        };
        self.exact_by_running_sums(coefficients, &split)
            .unwrap_or_else(|| self.exact_carefully(coefficients, &split))
    }

    fn exact_by_running_sums(&self, coefficients: &[f64], split: &Split) -> Option<Evaluation> {
        let state = running::State::new(self, coefficients, Weighing::plain(Ties::Breslow))?;
        let (tied, survivors) = if self.ties == Ties::Discrete {
            (series::evaluate(&state, coefficients, &split.tied), None)
        } else {
            let (evaluation, weights) =
                self.marginal_terms(coefficients, &Means::of_running(&state), &split.tied);
            (Sums::exact(evaluation), Some(weights))
        };
        drop(state);
        if survivors.is_none() && split.untied.iter().all(|&factor| factor == 0.0) {
            return tied.if_accurate(self.size);
        }
        let rest = Weighing {
            ties: Ties::Breslow,
            events: Some(&split.untied),
            survivors: survivors.as_deref(),
        };
        Sums::of_state(&running::State::new(self, coefficients, rest)?)
            .plus(tied)
            .if_accurate(self.size)
    }

    fn exact_carefully(&self, coefficients: &[f64], split: &Split) -> Evaluation {
        let state = careful::State::new(self, coefficients);
        let (mut total, survivors) = if self.ties == Ties::Discrete {
            let weighing = Weighing { events: Some(&split.tied), ..Weighing::plain(self.ties) };
            (self.evaluate_locally(coefficients, weighing, |_| true), None)
        } else {
            let (evaluation, weights) =
                self.marginal_terms(coefficients, &state.means, &split.tied);
            (evaluation, Some(weights))
        };
        let rest = Weighing {
            ties: Ties::Breslow,
            events: Some(&split.untied),
            survivors: survivors.as_deref(),
        };
        total.add(&state.evaluate(rest));
        total
    }

    /// The tied slots' terms but for the survivors' variance, and that variance's weight at each.
    fn marginal_terms(
        &self,
        coefficients: &[f64],
        means: &Means,
        factors: &[f64],
    ) -> (Evaluation, Vec<f64>) {
        let columns = self.covariates.columns();
        let mut weights = vec![0.0; factors.len()];
        let tasks = self.chunks.iter().zip(self.chunks.split_slots(&mut weights, 1));
        let pieces = parallel::map(tasks, |(chunk, weights)| {
            let (mut local, mut terms) = (Local::new(self, coefficients), Terms::new(columns));
            for (slot, weight) in
                chunk.slots.clone().zip(weights).filter(|(slot, _)| factors[*slot] != 0.0)
            {
                let (log_risk, mean) = means.survivors(slot);
                let mean = terms.lanes.padded(mean);
                local.load(slot, self.sets.events(slot));
                *weight =
                    marginal::add_slot(&mut local, log_risk, &mean, factors[slot], &mut terms);
            }
            terms.finish()
        });
        let mut total = Evaluation::zero(columns);
        pieces.iter().for_each(|piece| total.add(piece));
        (total, weights)
    }
}
