//! One risk set at a time, copied out and centred on itself.
//!
//! This costs rows times slots, and is for what has no running sums: covariates that change with
//! time, and exact ties among high risks. It needs memory for one risk set only.

use std::ops::Range;

use super::exact::{discrete, marginal};
use super::means::RiskSet;
use super::ties::SlotWeights;
use super::{Cox, Ties};
use crate::linalg::{Gram, Lanes, Strided, add_scaled, exponentiate, vectorised};
use crate::newton::Evaluation;
use crate::parallel;

/// Some members of a risk set, with its events first.
pub struct DirectSums<'a> {
    cox: &'a Cox,
    coefficients: &'a [f64],
    /// A padded row for each member.
    values: Vec<f64>,
    pub predictor: Vec<f64>,
    pub weight: Vec<f64>,
    /// After [`Self::parts`], each member's share of the risk of its part.
    pub share: Vec<f64>,
    pub failing: usize,
    /// The position of the first member, if it has an event.
    first_event: usize,
}

/// The terms of the likelihood that one task has summed.
pub struct Terms {
    pub lanes: Lanes,
    pub loglik: f64,
    pub score: Vec<f64>,
    pub information: Gram,
}

impl Terms {
    pub fn new(columns: usize) -> Self {
        let lanes = Lanes::new(columns);
        Self { lanes, loglik: 0.0, score: lanes.zeros(), information: Gram::new(columns) }
    }

    pub fn finish(mut self) -> Evaluation {
        let information = self.information.finish();
        self.score.truncate(information.nrows());
        Evaluation { loglik: self.loglik, score: self.score, information }
    }
}

impl<'a> DirectSums<'a> {
    pub fn new(cox: &'a Cox, coefficients: &'a [f64]) -> Self {
        let empty = Vec::new;
        Self {
            cox,
            coefficients,
            values: empty(),
            predictor: empty(),
            weight: empty(),
            share: empty(),
            failing: 0,
            first_event: 0,
        }
    }

    pub fn load_all(&mut self, slot: usize) {
        let sets = &self.cox.sets;
        self.load(slot, sets.members(sets.stratum_of_slot(slot), slot));
    }

    /// Takes members of the risk set at `slot`, in order of position.
    pub fn load(&mut self, slot: usize, positions: impl Iterator<Item = usize>) {
        let Cox { sets, covariates, .. } = self.cox;
        let (scales, events) = (self.cox.time_factors(slot), sets.events(slot));
        let (values, weight, failing) = (&mut self.values, &mut self.weight, &mut self.failing);
        let mut positions = Some(positions);
        let mut whole = vec![0.0; scales.len() * usize::from(covariates.has_factors())];
        weight.clear();
        (*failing, self.first_event) = (0, events.start);
        vectorised(
            covariates.columns(),
            #[inline(always)]
            |lanes| {
                for position in positions.take().into_iter().flatten() {
                    let start = weight.len() * lanes.width();
                    if values.len() < start + lanes.width() {
                        values.resize(2 * (start + lanes.width()), 0.0);
                    }
                    let row = if covariates.has_factors() {
                        whole.fill(0.0);
                        covariates.add_row(lanes, &mut whole, 1.0, position);
                        &whole
                    } else {
                        covariates.stored().padded(lanes, position)
                    };
                    lanes.update(
                        &mut values[start..],
                        row,
                        &scales,
                        #[inline(always)]
                        |_, x, scale| x * scale,
                    );
                    weight.push(sets.weight(position));
                    *failing += usize::from(position < events.end);
                }
            },
        );
        self.predictor.resize(self.weight.len(), 0.0);
        Strided::padded(&self.values, covariates.columns())
            .multiply(self.coefficients, &mut self.predictor);
    }

    pub fn size(&self) -> usize {
        self.weight.len()
    }

    pub fn table(&self) -> Strided<'_> {
        Strided::padded(&self.values, self.cox.covariates.columns())
    }

    /// Takes `centre`, which is padded, from some members' covariates.
    pub fn centre(&mut self, members: Range<usize>, centre: &[f64]) {
        vectorised(
            self.cox.covariates.columns(),
            #[inline(always)]
            |lanes| {
                for member in members {
                    lanes.add(&mut self.values[member * lanes.width()..], -1.0, centre);
                }
            },
        );
    }

    /// The log risk and the mean of the survivors, and then of the failing.
    pub fn parts(&mut self) -> [(f64, Vec<f64>); 2] {
        [self.failing..self.size(), 0..self.failing].map(|members| self.part(members))
    }

    fn part(&mut self, members: Range<usize>) -> (f64, Vec<f64>) {
        self.share.resize(self.size(), 0.0);
        let share = &mut self.share[members.clone()];
        share.copy_from_slice(&self.predictor[members.clone()]);
        let top = share.iter().fold(f64::NEG_INFINITY, |top, &x| if x > top { x } else { top });
        exponentiate(share, top);
        share
            .iter_mut()
            .zip(&self.weight[members.clone()])
            .for_each(|(risk, weight)| *risk *= weight);
        let (mean, total) = self.table().mean(members.clone(), &self.share);
        let inverse = total.recip();
        self.share[members].iter_mut().for_each(|risk| *risk *= inverse);
        (top + total.ln(), mean)
    }

    /// Adds `weight` times the variance of one part, whose mean [`Self::parts`] gave.
    fn add_variance(
        &mut self,
        members: Range<usize>,
        mean: &[f64],
        weight: f64,
        terms: &mut Terms,
    ) {
        self.centre(members.clone(), mean);
        self.share[members.clone()].iter_mut().for_each(|share| *share *= weight);
        terms.information.add_rows(self.table().from(members.start), &self.share[members]);
    }

    /// Adds the whole contribution of the loaded slot.
    fn add_slot(&mut self, slot: usize, slot_weights: SlotWeights, terms: &mut Terms) {
        let (sets, factor) = (&self.cox.sets, slot_weights.factor(slot));
        let survivors = self.failing..self.size();
        let deaths = sets.freq_of(sets.events(slot));
        let is_exact = deaths > 1.0 && matches!(slot_weights.ties, Ties::Discrete | Ties::Marginal);
        if is_exact && survivors.is_empty() {
            return;
        }
        if is_exact && slot_weights.ties == Ties::Discrete {
            discrete::add_slot(self, None, deaths, factor, terms);
            return;
        }
        let [(log_survivors, survivors_mean), (log_failing, failing_mean)] = self.parts();
        if is_exact {
            let weight = marginal::add_slot(self, log_survivors, &survivors_mean, factor, terms);
            return self.add_variance(survivors, &survivors_mean, weight, terms);
        }
        let failures = slot_weights.failures(sets, slot);
        let set =
            RiskSet::new([log_survivors, log_failing], &survivors_mean, &failing_mean, failures);
        self.add_variance(survivors, &survivors_mean, set.variance_weights()[0], terms);
        self.add_events(&set, factor, terms);
    }

    /// Adds all of a slot's terms but the variance of its survivors, who need not be loaded.
    pub fn add_events(&mut self, set: &RiskSet, factor: f64, terms: &mut Terms) {
        let failing = 0..self.failing;
        let events = failing.clone().map(|k| {
            let weight = factor * self.weight[k] * self.cox.sets.mark(self.first_event + k);
            (weight, self.predictor[k], self.table().row(k))
        });
        terms.loglik += set.add_events(events, &mut terms.score);
        let [_, of_failing, between] = set.variance_weights();
        let mut mean = terms.lanes.padded(&set.failing[..self.table().columns]);
        if self.failing > 1 {
            self.part(failing.clone());
            self.add_variance(failing, &mean, of_failing, terms);
        }
        add_scaled(&mut mean, -1.0, set.survivors);
        terms.information.push(terms.lanes, between, &mean);
    }
}

impl Cox {
    /// Ranges of slots that hold about equally many rows in the risk sets that are `wanted`.
    pub(super) fn slot_tasks(&self, wanted: impl Fn(usize) -> bool) -> Vec<Range<usize>> {
        let counts = self.sets.row_counts();
        let cost = |slot: usize| if wanted(slot) { counts[slot].total() + 20.0 } else { 0.0 };
        let total: f64 = (0..counts.len()).map(cost).sum();
        let enough = (total / 64.0).max(4096f64.max(32.0 * self.covariates.columns() as f64));
        let (mut tasks, mut first, mut spent) = (Vec::new(), 0, 0.0);
        for slot in 0..counts.len() {
            spent += cost(slot);
            if spent >= enough || slot + 1 == counts.len() {
                tasks.push(first..slot + 1);
                (first, spent) = (slot + 1, 0.0);
            }
        }
        tasks
    }

    /// The terms of the slots that are `wanted`, each from its own risk set.
    pub(super) fn evaluate_directly(
        &self,
        coefficients: &[f64],
        slot_weights: SlotWeights,
        wanted: impl Fn(usize) -> bool + Sync,
    ) -> Evaluation {
        let columns = self.covariates.columns();
        let wanted = |slot: usize| wanted(slot) && slot_weights.factor(slot) != 0.0;
        let mut total = Evaluation::zero(columns);
        let pieces = parallel::map(self.slot_tasks(wanted), |slots| {
            let (mut direct, mut terms) =
                (DirectSums::new(self, coefficients), Terms::new(columns));
            for slot in slots.filter(|&slot| wanted(slot)) {
                direct.load_all(slot);
                direct.add_slot(slot, slot_weights, &mut terms);
            }
            terms.finish()
        });
        pieces.iter().for_each(|piece| total.add(piece));
        total
    }
}
