//! Inverse probability of censoring weights, and the influence of each row through them.
//!
//! A row with an event at `T` weighs `N S(T-) / Y(T)`, and one that is followed beyond `t` weighs
//! `N S(t) / Y(t+)`. `S` is the Kaplan-Meier curve of any event, `Y` the number at risk and `N` the
//! stratum's share. Those are `1 / G(T-)` and `1 / G(t)`, and they allow for late entry too.

use crate::Result;
use crate::parallel;
use crate::risk::{Grid, RiskSets, RiskSum, Rows};

pub struct Followed {
    pub sets: RiskSets,
    /// By position.
    pub is_case: Vec<bool>,
    entry: Option<Vec<f64>>,
    /// By slot: its time, its counts, and the weight of a row that is at risk there.
    pub times: Vec<f64>,
    counts: Vec<RiskSum>,
    pub inverse_chance: Vec<f64>,
    /// The summed weight of each stratum, and of all.
    sizes: Vec<f64>,
    total: f64,
}

impl Followed {
    pub fn new(rows: &Rows, is_case: &[bool]) -> Result<Self> {
        let sets = RiskSets::new(rows, Grid::Exits)?;
        let sizes: Vec<f64> =
            (0..sets.strata()).map(|own| sets.weight_of(sets.rows_of(own))).collect();
        let (counts, total) = (sets.counts(), sizes.iter().sum::<f64>());
        let mut inverse_chance = Vec::with_capacity(sets.slots());
        for (stratum, size) in sizes.iter().enumerate() {
            let mut left = size / total;
            for count in &counts[sets.slots_of(stratum)] {
                inverse_chance.push(left / count.total());
                left *= count.survivors / count.total();
            }
        }
        let entry =
            rows.entry.map(|own| parallel::take(rows.times, &parallel::take(own, sets.order())));
        let (is_case, times) =
            (parallel::take(is_case, sets.order()), parallel::take(rows.times, sets.ticks()));
        Ok(Self { sets, is_case, entry, times, counts, inverse_chance, sizes, total })
    }

    #[inline(always)]
    pub fn exit_slot(&self, position: usize) -> usize {
        self.sets.span(position).last as usize - 1
    }

    /// By position, the derivative by its weight of a sum that moves by `masses[slot]` with the log of
    /// the weight there, and by each stratum's `ends.1` with the log of `N S` just before its slot `ends.0`.
    pub fn through_weights(&self, mut masses: Vec<f64>, ends: &[(usize, f64)]) -> Vec<f64> {
        let (sets, mut exposure) = (&self.sets, vec![0.0; masses.len() + 1]);
        let mut by_size = Vec::with_capacity(ends.len());
        for (stratum, &(end, mut later)) in ends.iter().enumerate() {
            for slot in (sets.slots_of(stratum).start..end).rev() {
                let count = self.counts[slot];
                let jump = if count.survivors > 0.0 { later / count.survivors } else { 0.0 };
                later += std::mem::replace(&mut masses[slot], jump);
                exposure[slot + 1] = jump - later / count.total();
            }
            by_size.push(later / self.sizes[stratum]);
        }
        let exposure = sets.spread_values(exposure);
        let mut influence = Vec::with_capacity(sets.rows());
        for (stratum, by_size) in by_size.into_iter().enumerate() {
            influence.extend(sets.rows_of(stratum).map(|at| {
                let jump = f64::from(sets.is_event(at)) * masses[self.exit_slot(at)];
                by_size + exposure.over(sets.span(at)) - jump
            }));
        }
        influence
    }
}

/// The outcomes at one time.
pub struct Horizon<'a> {
    followed: &'a Followed,
    /// For each stratum: its first slot after the time, the first position that leaves there, and the
    /// weight at risk just after the time.
    ends: Vec<(usize, usize, f64)>,
    /// By position. With the rows' own weights, they add up to 1.
    pub weights: Vec<f64>,
    is_case: Vec<bool>,
    pub are_lost: Vec<bool>,
}

impl<'a> Horizon<'a> {
    pub fn new(followed: &'a Followed, time: f64) -> Self {
        let Followed { sets, entry, inverse_chance, .. } = followed;
        let (mut ends, mut are_lost) = (Vec::new(), Vec::new());
        let (mut weights, mut is_case) =
            (Vec::with_capacity(sets.rows()), followed.is_case.clone());
        let has_entered = |at: usize| f64::from(entry.as_ref().is_none_or(|own| own[at] <= time));
        for stratum in 0..sets.strata() {
            let (slots, rows) = (sets.slots_of(stratum), sets.rows_of(stratum));
            let end =
                slots.start + followed.times[slots.clone()].partition_point(|&own| own <= time);
            let first = if end < slots.end { sets.events(end).start } else { rows.end };
            let at_risk: f64 = (first..rows.end).map(|at| sets.weight(at) * has_entered(at)).sum();
            let left = match end > slots.start {
                true => inverse_chance[end - 1] * followed.counts[end - 1].survivors,
                false => followed.sizes[stratum] / followed.total,
            };
            let of_event =
                |at: usize| f64::from(sets.is_event(at)) * inverse_chance[followed.exit_slot(at)];
            let of_survivor = if at_risk > 0.0 { left / at_risk } else { 0.0 };
            weights.extend((rows.start..first).map(of_event));
            weights.extend((first..rows.end).map(|at| of_survivor * has_entered(at)));
            is_case[first..rows.end].fill(false);
            ends.push((end, first, at_risk));
            // With late entry, the curve can also reach zero before the others have come.
            are_lost.push(if left > 0.0 { at_risk == 0.0 } else { first < rows.end });
        }
        Self { followed, ends, weights, is_case, are_lost }
    }

    #[inline(always)]
    pub fn outcome(&self, position: usize) -> f64 {
        f64::from(self.is_case[position])
    }

    /// The population's mean of a `value` that is known with the outcome, and the influence on it.
    #[inline(always)]
    pub fn mean(&self, value: impl Fn(usize) -> f64) -> (f64, Vec<f64>) {
        let Followed { sets, total, .. } = self.followed;
        let weighted =
            |at: usize| if self.weights[at] > 0.0 { self.weights[at] * value(at) } else { 0.0 };
        let terms: Vec<f64> = (0..sets.rows()).map(weighted).collect();
        let (mut masses, mut ends) = (vec![0.0; sets.slots()], Vec::new());
        for (stratum, &(end, first, _)) in self.ends.iter().enumerate() {
            let rows = sets.rows_of(stratum);
            for at in rows.start..first {
                masses[self.followed.exit_slot(at)] += sets.weight(at) * terms[at];
            }
            ends.push((end, (first..rows.end).map(|at| sets.weight(at) * terms[at]).sum::<f64>()));
        }
        let mean = crate::linalg::total(&masses) + ends.iter().map(|own| own.1).sum::<f64>();
        let (mut influence, by_total) =
            (self.followed.through_weights(masses, &ends), mean / total);
        influence.iter_mut().zip(terms).for_each(|(own, term)| *own += term - by_total);
        for (stratum, (&(_, first, at_risk), (_, mass))) in self.ends.iter().zip(ends).enumerate() {
            let (rows, share) = (first..sets.rows_of(stratum).end, mass / at_risk);
            for (own, weight) in influence[rows.clone()].iter_mut().zip(&self.weights[rows]) {
                *own -= if *weight > 0.0 { share } else { 0.0 };
            }
        }
        (mean, influence)
    }

    /// The same for values that every row has, which need weights only where some enter late.
    pub fn mean_of_all(&self, values: &[f64]) -> (f64, Vec<f64>) {
        let Followed { sets, total, entry, .. } = self.followed;
        if entry.is_some() {
            return self.mean(|at| values[at]);
        }
        let mean =
            values.iter().enumerate().map(|(at, own)| sets.weight(at) * own).sum::<f64>() / total;
        let inverse = total.recip();
        (mean, values.iter().map(|own| (own - mean) * inverse).collect())
    }
}
