//! Risk sets whose rows lie in several [`Part`](super::Part)s, and the likelihood that they make.
//!
//! All that is known here of the rows is `events`: a [`Cox`] with one row for each slot, which has
//! the weight, the number and the mean covariates of the slot's events.

use super::careful::add_square;
use super::likelihood::Sums;
use super::means::{Means, RiskSet};
use super::ties::{Failures, TieSums, Weighing};
use super::{Cox, Ties};
use crate::error::{Result, require};
use crate::linalg::{Matrix, dot};
use crate::newton::Evaluation;
use crate::parallel;

/// The numbers of [`Failures`] and [`TieSums`].
const TERMS: usize = 7;
/// How many times the events those may be that rows would have had before entering. They are
/// subtracted from cumulative hazards, and this leaves twelve digits.
const MAX_MISSED: f64 = 1e4;

/// Every slot's risk set, at one set of coefficients.
pub struct Pooled {
    pub(super) means: Means,
    terms: Vec<[f64; TERMS]>,
}

/// The parts' summed answers in the second round of an evaluation.
pub enum Scatter {
    /// From [`Part::squares`](super::Part::squares).
    Squares { squares: Matrix, missed: f64 },
    /// From [`Part::variances`](super::Part::variances).
    Variances(Matrix),
}

impl Pooled {
    /// `means` are those of all parts, merged.
    pub fn new(events: &Cox, means: Means, ties: Ties) -> Result<Self> {
        let sets = &events.sets;
        require(matches!(ties, Ties::Breslow | Ties::Efron), "exact ties cannot be pooled")?;
        require(means.slots() == sets.slots(), "the means are of other slots")?;
        let terms_at = |slot: usize| {
            let RiskSet { failures, ties, .. } =
                means.risk_set(slot, Weighing::plain(ties).failures(sets, slot));
            let [plain, mixed, own] = ties.squares;
            [failures.mass, failures.steps, ties.hazard, ties.own_hazard, plain, mixed, own]
        };
        // Efron's sums take a step for each event, so even a few slots are worth a task.
        let tasks = parallel::pieces(sets.slots(), sets.slots().div_ceil(64));
        let terms = parallel::concat(tasks.map(|slots| (slots.len(), slots)), |s| s.map(terms_at));
        Ok(Self { means, terms })
    }

    /// For sending to the parts.
    pub fn to_table(&self) -> Vec<f64> {
        [self.terms.as_flattened(), self.means.values()].concat()
    }

    pub(super) fn from_table(table: &[f64], like: &Cox) -> Result<Self> {
        let (slots, columns) = (like.sets.slots(), like.covariates.columns());
        require(table.len() == slots * (TERMS + 2 + 2 * columns), "the table is of other slots")?;
        let (terms, means) = table.split_at(slots * TERMS);
        let means = Means::from_values(means.to_vec(), columns);
        Ok(Self { means, terms: terms.as_chunks().0.to_vec() })
    }

    pub(super) fn risk_set(&self, slot: usize) -> RiskSet<'_> {
        let [mass, steps, hazard, own_hazard, squares @ ..] = self.terms[slot];
        let ties = TieSums { hazard, own_hazard, squares };
        self.means.risk_set_with(slot, Failures { mass, steps }, |_| ties)
    }

    /// At each slot, the hazard that a survivor of risk 1 meets, and what less a failing row does.
    pub fn hazards(&self, factors: Option<&[f64]>) -> Vec<[f64; 2]> {
        let at = |slot: usize| {
            let RiskSet { log_total, ties, .. } = self.risk_set(slot);
            let scale = factor(factors, slot) * (-log_total).exp();
            [scale * ties.hazard, scale * (ties.hazard - ties.own_hazard)]
        };
        (0..self.terms.len()).map(at).collect()
    }

    /// Each slot's terms are multiplied by any `factors`. `None` where [`Scatter::Squares`] has
    /// lost too many digits; the sure route is then through careful means and their variances.
    pub fn evaluate(
        &self,
        events: &Cox,
        coefficients: &[f64],
        factors: Option<&[f64]>,
        scatter: Scatter,
    ) -> Option<Evaluation> {
        let (coefficients, columns) = (events.with_offset(coefficients), self.means.columns());
        let (mut total, zeros) = (Evaluation::zero(columns), vec![0.0; columns]);
        let (mut information, mut observed) = (vec![0.0; columns * columns], 0.0);
        for slot in 0..self.terms.len() {
            let (mut set, factor) = (self.risk_set(slot), factor(factors, slot));
            set.failures.mass *= factor;
            let mean = events.covariates.row(slot);
            let event = (set.failures.mass, dot(mean, &coefficients), mean);
            total.loglik += set.add_events([event].into_iter(), &mut total.score);
            observed += set.failures.mass;
            let [survivors, failing, between] = set.variance_weights().map(|of| factor * of);
            add_square(&mut information, between, set.survivors, set.failing);
            if let Scatter::Squares { .. } = scatter {
                add_square(&mut information, -survivors, set.survivors, &zeros);
                add_square(&mut information, -failing, set.failing, &zeros);
            }
        }
        total.information = super::careful::symmetric(&information, columns);
        let full = match scatter {
            Scatter::Squares { missed, .. } if missed > MAX_MISSED * observed => return None,
            Scatter::Squares { squares, .. } => {
                Sums::of_rows(squares).plus(Sums::exact(total)).if_accurate(events.size)?
            }
            Scatter::Variances(within) => {
                Evaluation { information: total.information + within, ..total }
            }
        };
        Some(full.leading(events.size))
    }
}

pub(super) fn factor(factors: Option<&[f64]>, slot: usize) -> f64 {
    factors.map_or(1.0, |factors| factors[slot])
}
