//! Harrell's concordance, and its infinitesimal jackknife error.

use super::Cox;
use crate::linalg::add_scaled;
use crate::parallel;
use crate::ranked::{Ranked, Ranks, ranks};
use crate::risk::{Clusters, RiskSets};

/// For each row of `stratum`, as an event and then as a survivor: the weight of the partners that it
/// is concordant with, and of all that it can be compared with. An event is compared with those who
/// survive its time.
pub(crate) fn partners(
    sets: &RiskSets,
    stratum: usize,
    (ranks, distinct): &Ranks,
    as_event: impl Fn(usize) -> f64,
    as_survivor: impl Fn(usize) -> f64,
) -> [Vec<[f64; 2]>; 2] {
    let rows = sets.rows_of(stratum);
    let [mut of_events, mut of_survivors] = [0; 2].map(|_| vec![[0.0; 2]; rows.len()]);
    let (mut survivors, mut events) = (Ranked::new(*distinct), Ranked::new(*distinct));
    // A survivor's partners are the events added between its joining and its leaving the sweep.
    let mut count_pairs = |at: usize, sign: f64, events: &Ranked| {
        let [lower, all] = events.placement(ranks[at - rows.start]);
        add_scaled(&mut of_survivors[at - rows.start], -sign, &[all - lower, all]);
    };
    let mut pass = |at: usize, sign: f64, survivors: &mut Ranked, events: &Ranked| {
        count_pairs(at, sign, events);
        survivors.add(ranks[at - rows.start], sign * as_survivor(at));
    };
    for step in sets.steps(sets.slots_of(stratum), rows.end) {
        crate::watch::spend(64 * (step.events.end.max(step.censored.end) - step.events.start));
        for at in step.censored.filter(|&at| sets.span(at).last > 0) {
            pass(at, 1.0, &mut survivors, &events);
        }
        for at in step.events.clone() {
            of_events[at - rows.start] = survivors.placement(ranks[at - rows.start]);
            events.add(ranks[at - rows.start], as_event(at));
        }
        step.events.for_each(|at| pass(at, 1.0, &mut survivors, &events));
        step.entering.iter().for_each(|&at| pass(at as usize, -1.0, &mut survivors, &events));
    }
    let stayed = rows.clone().filter(|&at| sets.span(at).last > 0 && sets.span(at).before == 0);
    stayed.for_each(|at| count_pairs(at, -1.0, &events));
    [of_events, of_survivors]
}

impl Cox {
    /// The share of comparable pairs within strata in which the event has the higher predictor,
    /// with ties as a half, and its standard error. NaN where no pair can be compared.
    pub fn concordance(&self, coefficients: &[f64], clusters: &Clusters) -> [f64; 2] {
        let (sets, predictor) = (&self.sets, self.predictor(&self.with_offset(coefficients)));
        let mut pairs = vec![[0.0; 2]; sets.rows()];
        let lengths = (0..sets.strata()).map(|stratum| sets.rows_of(stratum).len());
        let mut strata: Vec<_> = parallel::split(&mut pairs, lengths).enumerate().collect();
        parallel::map(strata.chunks_mut(sets.strata().div_ceil(64)), |strata| {
            for (stratum, out) in strata.iter_mut().filter(|(_, out)| !out.is_empty()) {
                let (own, weight) = (&predictor[sets.rows_of(*stratum)], |at| sets.weight(at));
                let ranks = ranks(own.len(), |row| own[row]);
                for found in partners(sets, *stratum, &ranks, weight, weight) {
                    add_scaled(out.as_flattened_mut(), 1.0, found.as_flattened());
                }
            }
        });
        let total =
            |part: usize| (0..sets.rows()).map(|at| sets.weight(at) * pairs[at][part]).sum::<f64>();
        let (comparable, estimate) = (0.5 * total(1), total(0) / total(1));
        let variance = clusters.cross_product(
            sets,
            1,
            |_, _| {},
            |_, total, scale, at| {
                total[0] += scale * (pairs[at][0] - estimate * pairs[at][1]) / comparable;
            },
        );
        [estimate, variance[(0, 0)].sqrt()]
    }
}
