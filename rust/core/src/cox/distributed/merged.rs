//! Risk sets whose rows lie in several [`Partition`](super::Partition)s, and the likelihood that they make.
//!
//! All that is known here of the rows is `events`: a [`Cox`] with one row for each slot, which has
//! the weight, the number and the mean covariates of the slot's events.

use crate::cox::information::Sums;
use crate::cox::log_sum_exp::{Squares, add_between};
use crate::cox::means::{Means, RiskSet};
use crate::cox::ties::{Failures, SlotWeights, TieSums};
use crate::cox::{Cox, Ties};
use crate::error::{Result, require};
use crate::linalg::{Gram, Matrix, dot};
use crate::newton::Evaluation;
use crate::parallel;

/// The numbers of [`Failures`] and [`TieSums`].
const TERMS: usize = 7;
/// How many times the events those may be that rows would have had before entering. They are
/// subtracted from cumulative hazards, and this leaves twelve digits.
const MAX_MISSED: f64 = 1e4;

/// Every slot's risk set, at one set of coefficients.
pub struct MergedSets {
    pub(in crate::cox) means: Means,
    terms: Vec<[f64; TERMS]>,
}

/// The partitions' summed answers in the second round of an evaluation.
pub enum SecondMoments {
    /// From [`Partition::squares`](super::Partition::squares).
    Squares { squares: Matrix, missed: f64 },
    /// From [`Partition::variances`](super::Partition::variances).
    Variances(Matrix),
}

impl MergedSets {
    /// `means` are those of all partitions, merged.
    pub fn new(events: &Cox, means: Means, ties: Ties) -> Result<Self> {
        let sets = &events.sets;
        require(matches!(ties, Ties::Breslow | Ties::Efron), "exact ties cannot be distributed")?;
        require(means.slots() == sets.slots(), "the means are of other slots")?;
        let terms_at = |slot: usize| {
            let RiskSet { failures, ties, .. } =
                means.risk_set(slot, SlotWeights::plain(ties).failures(sets, slot));
            let [plain, mixed, own] = ties.squares;
            [failures.weight, failures.steps, ties.hazard, ties.own_hazard, plain, mixed, own]
        };
        // Efron's sums take a step for each event, so even a few slots are worth a task.
        let tasks = parallel::pieces(sets.slots(), sets.slots().div_ceil(64));
        let terms = parallel::concat(tasks.map(|slots| (slots.len(), slots)), |s| s.map(terms_at));
        Ok(Self { means, terms })
    }

    /// For sending to the partitions.
    pub fn to_table(&self) -> Vec<f64> {
        [self.terms.as_flattened(), self.means.values()].concat()
    }

    pub(in crate::cox) fn from_table(table: &[f64], like: &Cox) -> Result<Self> {
        let (slots, columns) = (like.sets.slots(), like.covariates.columns());
        require(table.len() == slots * (TERMS + 2 + 2 * columns), "the table is of other slots")?;
        let (terms, means) = table.split_at(slots * TERMS);
        let means = Means::from_values(means.to_vec(), columns);
        Ok(Self { means, terms: terms.as_chunks().0.to_vec() })
    }

    pub(in crate::cox) fn risk_set(&self, slot: usize) -> RiskSet<'_> {
        self.weighted_set(slot, 1.0)
    }

    pub(in crate::cox) fn weighted_set(&self, slot: usize, factor: f64) -> RiskSet<'_> {
        let [weight, _, hazard, own_hazard, squares @ ..] =
            self.terms[slot].map(|sum| factor * sum);
        let (ties, steps) = (TieSums { hazard, own_hazard, squares }, self.terms[slot][1]);
        self.means.risk_set_with(slot, Failures { weight, steps }, |_| ties)
    }

    /// At each slot, the hazard that a survivor of risk 1 meets, and what less a failing row does.
    pub fn hazards(&self, factors: Option<&[f64]>) -> Vec<[f64; 2]> {
        let at = |slot: usize| self.weighted_set(slot, factor(factors, slot)).hazards();
        (0..self.terms.len()).map(at).collect()
    }

    /// Each slot's terms are multiplied by any `factors`. `None` where [`SecondMoments::Squares`] has
    /// lost too many digits; the sure route is then through log-sum-exp means and their variances.
    pub fn evaluate(
        &self,
        events: &Cox,
        coefficients: &[f64],
        factors: Option<&[f64]>,
        moments: SecondMoments,
    ) -> Option<Evaluation> {
        let (coefficients, columns) = (events.with_offset(coefficients), self.means.columns());
        let (mut total, mut observed) = (Evaluation::zero(columns), 0.0);
        let sets = (0..self.terms.len()).map(|slot| (slot, factor(factors, slot)));
        let sets = sets.filter(|(_, factor)| *factor != 0.0);
        let sets = sets.map(|(slot, factor)| (slot, self.weighted_set(slot, factor)));
        for (slot, set) in sets.clone() {
            let mean = &*events.covariates.row(slot);
            let event = (set.failures.weight, dot(mean, &coefficients), mean);
            total.loglik += set.add_events([event].into_iter(), &mut total.score);
            observed += set.failures.weight;
        }
        let full = match moments {
            SecondMoments::Squares { missed, .. } if missed > MAX_MISSED * observed => return None,
            SecondMoments::Squares { squares, .. } => {
                let (mut means, mut scratch) = (Gram::new(columns), Vec::new());
                sets.for_each(|(_, set)| set.add_squared_means(&mut means, &mut scratch));
                let sums = Sums::of_squares(squares, means.finish()).plus(Sums::exact(total));
                sums.if_accurate(events.size)?
            }
            SecondMoments::Variances(within) => {
                let mut between = Squares::new(columns);
                sets.for_each(|(_, set)| add_between(&set, &mut between));
                Evaluation { information: between.finish() + within, ..total }
            }
        };
        Some(full.leading(events.size))
    }
}

pub(in crate::cox) fn factor(factors: Option<&[f64]>, slot: usize) -> f64 {
    factors.map_or(1.0, |factors| factors[slot])
}
