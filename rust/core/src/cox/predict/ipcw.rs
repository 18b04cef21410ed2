//! The robust variance of a baseline that rests on estimated censoring weights.

use std::ops::Range;

use super::baseline::Baseline;
use crate::cox::Cox;
use crate::cox::ipcw::Ipcw;
use crate::linalg::RowMatrix;
use crate::risk::Clusters;
use crate::sandwich::{Expansion, Numbers};

/// Running sums over one cell. With `C` the drift of the retained rows so far, the derivative of the sum
/// by the log chance of being observed at an earlier step is `own + joined * C`.
#[derive(Clone, Copy, Default)]
struct Sums {
    drift: f64,
    retained_drift: f64,
    terminal_drift: f64,
    retained_risk: f64,
    /// Of `own` and of `joined`, plain and times the effect of being at risk at the step.
    plain: [f64; 2],
    exposed: [f64; 2],
}

impl Sums {
    /// The functions of time: the two drifts, and the effect of being at risk throughout.
    fn values(self) -> [f64; 3] {
        [self.drift, self.retained_drift, self.exposed[0] + self.exposed[1] * self.retained_drift]
    }

    /// The influence of being at risk from here on with this `risk`.
    fn at_risk(self, risk: f64) -> [f64; 4] {
        let [own, joined] =
            [0, 1].map(|part| self.exposed[part] + self.terminal_drift * self.plain[part]);
        [risk * self.drift - own, -risk, -joined, 1.0]
    }
}

pub(super) struct IpcwVariance<'a> {
    pub baseline: &'a Baseline,
    pub cox: &'a Cox,
    pub ipcw: &'a Ipcw,
    pub clusters: Clusters<'a>,
    pub predictor: &'a [f64],
    pub loadings: &'a RowMatrix,
}

impl IpcwVariance<'_> {
    /// For the hazards summed with `weights`, calls `record(slot, variance, covariance)` at each
    /// slot of the last of `strata`.
    pub fn walk(&self, strata: &[usize], weights: &[f64], record: impl FnMut(usize, f64, &[f64])) {
        match strata.iter().map(|&stratum| self.cells(stratum).len()).max() {
            Some(cells @ 2..) => self.walk_with(vec![0.0; 3 * cells], strata, weights, record),
            _ => self.walk_with([0.0; 3], strata, weights, record),
        }
    }

    fn cells(&self, stratum: usize) -> Range<usize> {
        self.ipcw.cell_bounds[stratum]..self.ipcw.cell_bounds[stratum + 1]
    }

    /// A cluster may lie in several cells, so their steps are taken together in time order. Each
    /// cell has three of the `functions`.
    fn walk_with<T: Numbers>(
        &self,
        mut functions: T,
        strata: &[usize],
        weights: &[f64],
        mut record: impl FnMut(usize, f64, &[f64]),
    ) {
        let Ipcw { grid, position, stays, is_own, log_observed, .. } = self.ipcw;
        let (sets, model) = (&grid.sets, &self.cox.sets);
        let mut expansion =
            Expansion::new(functions.clone(), self.clusters.count(model), Some(self.loadings));
        let mut whole = vec![0.0; 1 + functions.as_ref().len()];
        let risk =
            |at: usize| if is_own[at] { self.predictor[position[at] as usize].exp() } else { 0.0 };
        for (index, &stratum) in strata.iter().enumerate() {
            let cells = self.cells(stratum);
            let mut all_sums = vec![Sums::default(); cells.len()];
            let of_cell = |cell: usize| sets.slots_of(cell).map(move |step| (cell, step));
            let mut steps: Vec<(usize, usize)> = cells.clone().flat_map(of_cell).collect();
            steps.sort_by_key(|&(_, step)| sets.ticks()[step]);
            functions.as_mut().fill(0.0);
            for (cell, step) in steps {
                let first = 3 * (cell - cells.start);
                let sums = &mut all_sums[cell - cells.start];
                // Without codes a cluster is a position, and the loadings go by the model's.
                let mut add = |expansion: &mut Expansion<T>, at: usize, change: [f64; 4]| {
                    whole[0] = change[0];
                    whole[1 + first..][..3].copy_from_slice(&change[1..]);
                    let cluster = self.clusters.of(model, position[at] as usize);
                    expansion.add(cluster, self.clusters.scale(sets, at), &mut whole);
                    whole[1 + first..][..3].fill(0.0);
                };
                for at in sets.arriving(cell, step) {
                    add(&mut expansion, at, sums.at_risk(risk(at)));
                }
                let observed = log_observed[step].exp();
                let per_observed = if observed > 0.0 { observed.recip() } else { 0.0 };
                let slot = self.ipcw.slot(step);
                let own = slot.map(|slot| (weights[slot], &self.baseline.increments[slot]));
                let own = own.filter(|(weight, _)| *weight != 0.0);
                let survivor = own
                    .map_or(0.0, |(weight, own)| weight * (-own.log_total).exp() * own.slopes[1]);
                sums.drift += survivor;
                sums.retained_drift += survivor * observed;
                let joiners = sets.events(step).filter(|&at| stays[at]);
                let joined =
                    joiners.map(|at| sets.weight(at) * risk(at)).sum::<f64>() * per_observed;
                let slopes = [
                    -survivor * observed * sums.retained_risk - joined * sums.retained_drift,
                    joined,
                ];
                for (part, slope) in slopes.into_iter().enumerate() {
                    sums.plain[part] += slope;
                    sums.exposed[part] += slope * (self.ipcw.per_row(step) - sums.terminal_drift);
                }
                let [jump, drift] = grid.influence(step);
                sums.terminal_drift += drift;
                sums.retained_risk += joined;
                functions.as_mut()[first..][..3].copy_from_slice(&sums.values());
                expansion.move_to(functions.as_ref());
                for at in sets.leaving(cell, step) {
                    let (mut change, row) =
                        (sums.at_risk(risk(at)).map(|term| -term), position[at] as usize);
                    let death = jump * f64::from(grid.is_terminal[at]);
                    let fails = own.filter(|_| is_own[at] && model.is_event(row));
                    let event = fails.map_or(0.0, |(weight, own)| {
                        let share = risk(at) * (-own.log_total).exp();
                        weight * own.jump(self.baseline.method, share, model.mark(row))
                    });
                    let retained = f64::from(stays[at]) * risk(at) * per_observed;
                    change[0] += event - death * sums.plain[0];
                    change[0] += retained * sums.retained_drift;
                    change[2] -= death * sums.plain[1] + retained;
                    add(&mut expansion, at, change);
                }
                let is_due = index + 1 == strata.len() && cell + 1 == cells.end;
                if let Some(slot) = slot.filter(|_| is_due) {
                    let sandwich = &expansion.sandwich;
                    record(slot, sandwich.variance(0), sandwich.covariance(0));
                }
            }
            expansion.freeze();
        }
    }
}
