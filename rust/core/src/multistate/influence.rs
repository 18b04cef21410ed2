//! Each row's influence on the state probabilities at one time, or on the time spent in each state.

use super::Process;
use crate::linalg::{RowMatrix, add_scaled};

impl Process<'_> {
    /// The estimates for each stratum and state, and each of the caller's rows' influence on its
    /// stratum's, without its weight. With `since`, they are areas from then up to `until`.
    ///
    /// One pass forward gives the steps, and one back carries each step's effect on the result.
    pub fn influence(&self, since: Option<f64>, until: f64) -> (Vec<f64>, RowMatrix) {
        let (sets, count, leavable) = (&self.sets, self.states.count, &self.leavable);
        let size = leavable.len() * count;
        let (mut estimates, mut influence) = (Vec::new(), RowMatrix::zeros(sets.rows(), count));
        let time = |slot: usize| self.times[sets.ticks()[slot] as usize];
        for stratum in 0..sets.strata() {
            let mut slots = sets.slots_of(stratum);
            slots.end = slots.start + slots.clone().take_while(|&slot| time(slot) <= until).count();
            let (mut walker, mut steps) = (self.walker(stratum), Vec::new());
            for slot in slots.clone() {
                walker.pass(slot);
                if !sets.events(slot).is_empty() {
                    steps.extend(walker.step[..size].iter().chain(&walker.per_member));
                }
            }
            // Row `s` is the effect on the result of one more unit of probability in state `s`.
            let mut effect = RowMatrix::zeros(count, count);
            let mut later = until;
            let mut reach_back = |effect: &mut RowMatrix, time: f64| {
                let width = since.map_or(0.0, |since| {
                    std::mem::replace(&mut later, time.max(since).min(until)) - later
                });
                (0..count).for_each(|state| effect.row_mut(state)[state] += width);
            };
            (0..count).for_each(|state| effect.row_mut(state)[state] = f64::from(since.is_none()));
            // Row `s` is the influence of being at risk in state `s` from the slot on.
            let mut exposure = RowMatrix::zeros(count, count);
            let (mut steps, mut moved) = (steps.rchunks_exact(size + count), vec![0.0; size]);
            for slot in slots.rev() {
                for at in sets.leaving(stratum, slot) {
                    add_scaled(
                        influence.row_mut(sets.order()[at] as usize),
                        -1.0,
                        exposure.row(self.occupied[at] as usize),
                    );
                }
                if let Some(step) = (!sets.events(slot).is_empty()).then(|| steps.next()).flatten()
                {
                    let (hazards, per_member) = step.split_at(size);
                    reach_back(&mut effect, time(slot));
                    for at in sets.events(slot) {
                        let (row, from) = (
                            influence.row_mut(sets.order()[at] as usize),
                            self.occupied[at] as usize,
                        );
                        add_scaled(row, per_member[from], effect.row(self.entered[at] as usize));
                        add_scaled(row, -per_member[from], effect.row(from));
                    }
                    moved.fill(0.0);
                    for (moved, hazards) in
                        moved.chunks_exact_mut(count).zip(hazards.chunks_exact(count))
                    {
                        hazards
                            .iter()
                            .enumerate()
                            .for_each(|(to, &hazard)| add_scaled(moved, hazard, effect.row(to)));
                    }
                    for (&state, moved) in leavable.iter().zip(moved.chunks_exact(count)) {
                        add_scaled(exposure.row_mut(state), -per_member[state], moved);
                        add_scaled(effect.row_mut(state), 1.0, moved);
                    }
                }
                for at in sets.arriving(stratum, slot) {
                    add_scaled(
                        influence.row_mut(sets.order()[at] as usize),
                        1.0,
                        exposure.row(self.occupied[at] as usize),
                    );
                }
            }
            reach_back(&mut effect, f64::NEG_INFINITY);
            let through = |start: &[f64], out: &mut [f64]| {
                start
                    .iter()
                    .enumerate()
                    .for_each(|(state, &amount)| add_scaled(out, amount, effect.row(state)));
            };
            estimates.resize((stratum + 1) * count, 0.0);
            through(self.initial(stratum), &mut estimates[stratum * count..]);
            let mut initial = vec![0.0; count];
            for at in sets.rows_of(stratum) {
                if self.initial_influence(stratum, at, &mut initial) {
                    through(&initial, influence.row_mut(sets.order()[at] as usize));
                }
            }
        }
        (estimates, influence)
    }
}
