//! What estimating the frailties adds to tests and to the errors of curves.

use std::ops::Range;

use super::Frailties;
use super::curvature::{Curvature, Shared};
use crate::cox::Cox;
use crate::cox::log_sum_exp::Moments;
use crate::cox::means::{Means, shares};
use crate::linalg::{Matrix, RowMatrix, dot};
use crate::parallel;
use crate::risk::Clusters;

pub struct FrailtyTerms {
    /// What turns the partial likelihood's information into the marginal one's. Its parameters are
    /// the log variance, the coefficients, and those of the columns times any factors of time.
    pub information: Matrix,
    /// A row for each of those parameters, with how much each log frailty falls as it rises. Then
    /// one for each piece of the baseline, with the change in them that moves that piece most.
    pub directions: RowMatrix,
    /// The information of the log frailties between the pieces' directions.
    pub between_pieces: Matrix,
}

impl Cox {
    /// The offset must hold the log frailties. Each stratum's slots are cut into up to `pieces`.
    pub fn frailty_terms(
        &self,
        clusters: &Clusters,
        coefficients: &[f64],
        frailties: &Frailties,
        at_ticks: Option<&[f64]>,
        pieces: usize,
    ) -> FrailtyTerms {
        let Frailties { frailty, variance, log_frailties, laplace_information } = frailties;
        let (sets, nu, coefficients) =
            (&self.sets, variance.recip(), &self.with_offset(coefficients));
        let shared = Shared::new(sets, clusters, *frailty);
        let factors = at_ticks.map(|factors| parallel::take(factors, sets.ticks()));
        let curvature =
            |factors| Curvature::weighted(self, &shared, coefficients, nu, log_frailties, factors);
        let (plain, weighted) =
            (curvature(None), factors.as_deref().map(|own| curvature(Some(own))));
        let mut rights = vec![shared.with_variance(nu, log_frailties)];
        for own in std::iter::once(&plain).chain(&weighted) {
            rights.extend((0..self.size).map(|j| own.with_covariate(self.covariates.column(j))));
        }
        let size = rights.len();
        if pieces > 0 {
            let (means, predictor) = (Means::new(self, coefficients), self.predictor(coefficients));
            let ranges = (0..sets.strata()).flat_map(|stratum| {
                let slots = sets.slots_of(stratum);
                let count = pieces.min(slots.len());
                let end = move |piece: usize| slots.start + piece * slots.len() / count;
                (0..count).map(move |piece| end(piece)..end(piece + 1))
            });
            rights.extend(parallel::map(ranges, |slots| {
                shared.sum(self.risk_shares(&means, &predictor, slots))
            }));
        }
        let solved = parallel::map(&rights, |right| {
            let mut solution = vec![0.0; right.len()];
            plain.solve(right, &mut solution, 1e-18);
            (plain.times(&solution), solution)
        });
        let product = |i: usize, j: usize| dot(&solved[i.max(j)].0, &solved[i.min(j)].1);
        let mut information = Matrix::from_fn(size, size, |i, j| -product(i, j));
        let [_, slope, second] = shared.variance_terms(nu, log_frailties);
        information[(0, 0)] += laplace_information - nu * (nu * second + slope);
        let mut directions = RowMatrix::zeros(solved.len(), log_frailties.len());
        (0..solved.len()).for_each(|k| directions.row_mut(k).copy_from_slice(&solved[k].1));
        let count = solved.len() - size;
        let between_pieces = Matrix::from_fn(count, count, |i, j| product(size + i, size + j));
        FrailtyTerms { information, directions, between_pieces }
    }

    /// Each position's share of the risk at some slots, averaged with their hazards as weights.
    fn risk_shares(&self, means: &Means, predictor: &[f64], slots: Range<usize>) -> Vec<f64> {
        let (sets, mut log_hazard) = (&self.sets, f64::NEG_INFINITY);
        let mut per_risk = vec![f64::NEG_INFINITY; sets.slots()];
        for slot in slots.clone() {
            let set = means.risk_set(slot, self.approximation(None).failures(sets, slot));
            log_hazard = shares(log_hazard, set.ties.hazard.ln() - set.log_total).0;
            per_risk[slot] = set.ties.hazard.ln() - 2.0 * set.log_total;
        }
        let mut found = vec![0.0; sets.rows()];
        let mut add = |at: usize, log_sum: f64| {
            found[at] += sets.weight(at) * (predictor[at] + log_sum - log_hazard).exp();
        };
        slots.for_each(|slot| sets.events(slot).for_each(|at| add(at, per_risk[slot])));
        self.nested().spread(
            &mut Moments::of_mean(0),
            |sum, slot| sum.add(per_risk[slot], &[]),
            |sum, at| add(at, sum.log_weight),
        );
        found
    }
}
