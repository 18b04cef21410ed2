//! The concordance of Uno and others (2011), with competing events as in Wolbers and others (2014).
//!
//! A case is compared with those who survive its time, and with those who have had a competing event
//! by then. Each of a pair weighs the inverse of its chance of being observed.

use super::weights::Followed;
use super::{Estimates, Influenced, Scorer};
use crate::Result;
use crate::cox::partners;
use crate::linalg::add_scaled;
use crate::parallel;
use crate::ranked::{Ranked, ranks};
use crate::risk::{Grid, RiskSets, Rows};

/// Each has the concordant pairs, and then all that are comparable.
struct Pairs {
    /// By position: the derivative by its weight, with the censoring weights fixed.
    direct: Vec<[f64; 2]>,
    /// By slot: the derivative by the log of the censoring weight there.
    masses: Vec<[f64; 2]>,
}

impl Pairs {
    /// For a row whose censoring weight is that at its own exit.
    fn add(&mut self, followed: &Followed, position: usize, partners: [f64; 2]) {
        let slot = followed.exit_slot(position);
        let weight = followed.inverse_chance[slot];
        add_scaled(&mut self.direct[position], weight, &partners);
        add_scaled(&mut self.masses[slot], weight * followed.sets.weight(position), &partners);
    }
}

impl Scorer<'_> {
    /// For each of some models, over the cases up to `time`.
    pub fn concordance(&self, time: f64, risks: &[&[f64]]) -> Result<Estimates> {
        let pooled = RiskSets::new(&Rows { stratum: None, strata: 1, ..self.rows }, Grid::Events)?;
        let own = parallel::take(&self.followed.sets.positions(), pooled.order());
        let found = parallel::map(risks, |risks| self.pairs(&pooled, &own, time, risks));
        Ok(self.together(&found.iter().collect::<Vec<_>>()))
    }

    /// `own` has the position among the strata of each of `pooled`.
    fn pairs(&self, pooled: &RiskSets, own: &[u32], time: f64, risks: &[f64]) -> Influenced {
        let followed @ Followed { sets, inverse_chance, times, .. } = &self.followed;
        let ranks = ranks(pooled.rows(), |at| risks[pooled.order()[at] as usize]);
        let slot_of = |at: usize| followed.exit_slot(own[at] as usize);
        let is_counted =
            |at: usize| self.is_case[pooled.order()[at] as usize] && times[slot_of(at)] <= time;
        let weight = |at: usize| pooled.weight(at) * inverse_chance[slot_of(at)];
        let cases: Vec<usize> = (0..pooled.rows()).filter(|&at| is_counted(at)).collect();
        let mut pairs =
            Pairs { direct: vec![[0.0; 2]; sets.rows()], masses: vec![[0.0; 2]; sets.slots()] };
        for stratum in 0..sets.strata() {
            // At each case's time, this stratum's survivors have the weight of its next slot.
            let (mut slots, mut as_case) =
                (sets.slots_of(stratum).peekable(), vec![0.0; pooled.rows()]);
            let mut next = |&at: &usize| {
                while slots.next_if(|&slot| times[slot] < times[slot_of(at)]).is_some() {}
                Some((at, *slots.peek()?))
            };
            let met: Vec<(usize, usize)> = cases.iter().filter_map(&mut next).collect();
            met.iter().for_each(|&(at, slot)| as_case[at] = weight(at) * inverse_chance[slot]);
            let is_within =
                |at: usize| f64::from(sets.rows_of(stratum).contains(&(own[at] as usize)));
            let as_survivor = |at: usize| pooled.weight(at) * is_within(at);
            let [of_cases, of_survivors] =
                partners(pooled, 0, &ranks, |at| as_case[at], as_survivor);
            for (at, slot) in met {
                pairs.add(
                    followed,
                    own[at] as usize,
                    of_cases[at].map(|sum| sum * inverse_chance[slot]),
                );
                add_scaled(&mut pairs.masses[slot], as_case[at], &of_cases[at]);
            }
            for (at, found) in of_survivors.iter().enumerate() {
                add_scaled(&mut pairs.direct[own[at] as usize], is_within(at), found);
            }
        }
        let competes =
            |at: usize| pooled.is_event(at) && !self.is_case[pooled.order()[at] as usize];
        if (0..pooled.rows()).any(competes) {
            // Forward, cases meet earlier competing events. Backward, those meet later cases.
            for is_forward in [true, false] {
                let mut passed = Ranked::new(ranks.1);
                for step in 0..pooled.slots() {
                    let events =
                        pooled.events(if is_forward { step } else { pooled.slots() - 1 - step });
                    crate::watch::spend(64 * events.len());
                    let is =
                        |at: usize, case: bool| if case { is_counted(at) } else { competes(at) };
                    for at in events.clone().filter(|&at| is(at, !is_forward)) {
                        passed.add(ranks.0[at], weight(at));
                    }
                    for at in events.filter(|&at| is(at, is_forward)) {
                        let [lower, all] = passed.placement(ranks.0[at]);
                        pairs.add(
                            followed,
                            own[at] as usize,
                            [if is_forward { lower } else { all - lower }, all],
                        );
                    }
                }
            }
        }
        // Every pair has been counted from both of its sides.
        let [concordant, comparable] =
            [0, 1].map(|part| 0.5 * pairs.masses.iter().map(|own| own[part]).sum::<f64>());
        let estimate = concordant / comparable;
        let centred = |own: &[f64; 2]| (own[0] - estimate * own[1]) / comparable;
        let ends: Vec<_> = (0..sets.strata()).map(|own| (sets.slots_of(own).end, 0.0)).collect();
        let mut influence =
            followed.through_weights(pairs.masses.iter().map(centred).collect(), &ends);
        influence.iter_mut().zip(&pairs.direct).for_each(|(own, direct)| *own += centred(direct));
        (estimate, influence)
    }
}
