//! Risk sets with inverse probability of censoring weights (IPCW): Ghosh and Lin (2002), and Fine
//! and Gray (1999). See "IPCW residuals" in `docs/methods.md`.
//!
//! A row that ends in a terminal event at `T` is *retained* in later risk sets, with the weight
//! `p(t) / p(T)`, where `p` is the chance of being under observation. It is estimated within each
//! *cell* as the number at risk over the Kaplan-Meier curve just before `t`. With no late entry
//! that is the Kaplan-Meier curve of censoring; with it, the product of that and the entry curve.

use std::ops::Range;

use super::Cox;
use super::direct::{DirectSums, Terms};
use super::log_sum_exp::Moments;
use super::means::{Means, shares};
use super::moments::RiskSums;
use super::retained::Retained;
use super::ties::SlotWeights;
use crate::error::{Result, require};
use crate::linalg::{RowMatrix, add_scaled, dot};
use crate::newton::Evaluation;
use crate::parallel;
use crate::risk::{Accumulator, Grid, Rows, Terminal};

/// The rows from which the weights are estimated. Each stratum of `rows` is a cell: those of one
/// of the model's strata who share a curve of censoring.
pub struct Censoring<'a> {
    /// A cell needs an event at each event time of its stratum, if only of weight zero.
    pub rows: Rows<'a>,
    /// Which rows are retained, and all that end follow-up other than by censoring.
    pub stays: &'a [bool],
    pub terminal: &'a [bool],
    /// Without it, the rows are the model's and the cells its strata.
    pub copies: Option<Copies<'a>>,
}

pub struct Copies<'a> {
    /// The model's row that each is a copy of.
    pub source: &'a [u32],
    /// Whether it is that row in its own stratum. The others serve only the curve of censoring.
    pub is_own: &'a [bool],
    /// Of each cell, in increasing order.
    pub stratum: &'a [u32],
}

#[derive(Debug)]
pub struct Ipcw {
    /// Its strata are the cells, and its slots are called steps.
    pub grid: Terminal,
    /// Stratum `s` has the cells from `cell_bounds[s]` up to `cell_bounds[s + 1]`.
    pub cell_bounds: Vec<usize>,
    /// The model's position of each of the grid's.
    pub position: Vec<u32>,
    /// By the grid's position.
    pub stays: Vec<bool>,
    pub is_own: Vec<bool>,
    /// The model's slot at each step, or `u32::MAX` where it has none.
    slot: Vec<u32>,
    /// At each of the grid's slots.
    pub log_observed: Vec<f64>,
}

impl Ipcw {
    /// The model's positions that are retained after one of the grid's slots.
    pub fn joining(&self, step: usize) -> impl Iterator<Item = usize> {
        self.grid
            .sets
            .events(step)
            .filter(|&at| self.stays[at])
            .map(|at| self.position[at] as usize)
    }

    #[inline(always)]
    pub fn slot(&self, step: usize) -> Option<usize> {
        (self.slot[step] != u32::MAX).then_some(self.slot[step] as usize)
    }

    pub fn cells(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.grid.sets.strata()).map(|cell| self.grid.sets.slots_of(cell))
    }

    /// What a row at risk adds to the log of `p`. Where nobody is, nothing depends on that.
    pub fn per_row(&self, step: usize) -> f64 {
        let total = self.grid.counts[step].total();
        if total > 0.0 { total.recip() } else { 0.0 }
    }

    /// Walks forward in time. `visit(step, retained)` sees those retained before the step,
    /// weighted by `1 / p(T)`, and `join(step, before, log_weight, position)` each one as it joins.
    pub fn walk(
        &self,
        cox: &Cox,
        coefficients: &[f64],
        mut visit: impl FnMut(usize, &Moments),
        mut join: impl FnMut(usize, &Moments, f64, usize),
    ) {
        let mut retained = Moments::of_mean(cox.covariates.columns());
        for steps in self.cells() {
            retained.clear();
            for step in steps {
                visit(step, &retained);
                for position in self.joining(step) {
                    let row = &*cox.covariates.row(position);
                    let log_weight = dot(row, coefficients) + cox.sets.weight(position).ln()
                        - self.log_observed[step];
                    join(step, &retained, log_weight, position);
                    retained.add(log_weight, row);
                }
            }
        }
    }

    /// Adds the retained rows to each slot's survivors. `parts(step, survivors, retained)` sees a
    /// cell's beside the survivors that they join.
    pub fn merge_into(
        &self,
        cox: &Cox,
        coefficients: &[f64],
        means: &mut Means,
        mut parts: impl FnMut(usize, &Moments, &Moments),
    ) {
        let mut survivors = Moments::of_mean(cox.covariates.columns());
        let mut weighted = survivors.clone();
        let visit = |step: usize, retained: &Moments| {
            let Some(slot) = self.slot(step) else { return };
            survivors.set(means.survivors(slot));
            weighted.set((retained.log_weight + self.log_observed[step], &retained.mean));
            parts(step, &survivors, &weighted);
            if weighted.log_weight > f64::NEG_INFINITY {
                survivors.add(weighted.log_weight, &weighted.mean);
                means.set_survivors(slot, survivors.log_weight, &survivors.mean);
            }
        };
        self.walk(cox, coefficients, visit, |_, _, _, _| {});
    }

    /// The sure route. A risk set's variance is that within its failing, surviving and retained parts, plus that
    /// between their means.
    pub fn evaluate(
        &self,
        cox: &Cox,
        coefficients: &[f64],
        slot_weights: SlotWeights,
    ) -> Evaluation {
        let (sets, columns) = (&cox.sets, cox.covariates.columns());
        let mut means = Means::of_rows_at_risk(cox, coefficients);
        let at_risk: Vec<f64> = (0..sets.slots()).map(|slot| means.survivors(slot).0).collect();
        // At each step, the square of the gap between two means has the weight `a b / (a + b)`.
        let steps = self.slot.len();
        let (mut between, mut gaps) =
            (vec![f64::NEG_INFINITY; steps], RowMatrix::zeros(steps, columns));
        self.merge_into(cox, coefficients, &mut means, |step, survivors, retained| {
            let [a, b] = [survivors.log_weight, retained.log_weight];
            if a.min(b) > f64::NEG_INFINITY {
                between[step] = a + b - shares(a, b).0;
                gaps.row_mut(step).copy_from_slice(&survivors.mean);
                add_scaled(gaps.row_mut(step), -1.0, &retained.mean);
            }
        });
        // At each slot, the weight of the survivors' variance, and the log hazard per unit of risk.
        let mut weights = vec![[0.0, f64::NEG_INFINITY]; sets.slots()];
        let tasks = cox.chunks.iter().zip(cox.chunks.split_slots(&mut weights, 1));
        let pieces = parallel::map(tasks, |(chunk, weights)| {
            let (mut direct, mut terms) = (DirectSums::new(cox, coefficients), Terms::new(columns));
            for (slot, out) in chunk
                .slots
                .clone()
                .zip(weights)
                .filter(|(slot, _)| slot_weights.factor(*slot) != 0.0)
            {
                let set = means.risk_set(slot, slot_weights.failures(sets, slot));
                direct.load(slot, sets.events(slot));
                direct.add_events(&set, slot_weights.factor(slot), &mut terms);
                let share = (at_risk[slot] - set.log_total).exp();
                *out = [set.ties.hazard * share, set.ties.hazard.ln() - set.log_total];
            }
            terms.finish()
        });
        let mut total = self.retained_variance(cox, coefficients, |slot| weights[slot][1]);
        let of_gaps = parallel::map(parallel::blocks(steps), |steps| {
            let mut terms = Terms::new(columns);
            for (step, slot) in steps.filter_map(|step| Some((step, self.slot(step)?))) {
                let weight = (between[step] + weights[slot][1]).exp();
                terms.information.push(terms.lanes, weight, gaps.padded(terms.lanes, step));
            }
            terms.finish()
        });
        pieces.iter().chain(&of_gaps).for_each(|piece| total.add(piece));
        let (none, survivors) =
            (vec![0.0; sets.slots()], weights.iter().map(|weights| weights[0]).collect::<Vec<_>>());
        let rest = SlotWeights {
            ties: slot_weights.ties,
            events: Some(&none),
            survivors: Some(&survivors),
        };
        RiskSums::new(cox, coefficients, rest).evaluate(coefficients, rest, Some(&total))
    }

    /// Each row that joins adds one square to the retained rows' sum of squares, for all later slots.
    fn retained_variance(
        &self,
        cox: &Cox,
        coefficients: &[f64],
        log_hazard: impl Fn(usize) -> f64,
    ) -> Evaluation {
        let mut later = vec![f64::NEG_INFINITY; self.slot.len()];
        for step in self.cells().flat_map(|steps| steps.skip(1).rev()) {
            let own = self.slot(step).map_or(f64::NEG_INFINITY, &log_hazard);
            let own = own + self.log_observed[step];
            later[step - 1] =
                if own.is_finite() { shares(later[step], own).0 } else { later[step] };
        }
        let mut terms = Terms::new(cox.covariates.columns());
        let mut deviation = terms.lanes.zeros();
        self.walk(
            cox,
            coefficients,
            |_, _| {},
            |step, before, log_weight, position| {
                let weight =
                    shares(before.log_weight, log_weight).1[0] * (log_weight + later[step]).exp();
                deviation[..before.mean.len()].copy_from_slice(&cox.covariates.row(position));
                add_scaled(&mut deviation, -1.0, &before.mean);
                terms.information.push(terms.lanes, weight, &deviation);
            },
        );
        terms.finish()
    }
}

impl Cox {
    /// `times` are those of the model's rows.
    pub fn weigh_by_censoring(&mut self, times: &[f64], censoring: Censoring) -> Result<()> {
        let Censoring { rows, stays, terminal, copies } = censoring;
        require(
            self.ties == self.ties.approximation(),
            "censoring weights need Breslow or Efron ties",
        )?;
        require(!self.is_time_varying(), "censoring weights need covariates fixed within rows")?;
        let mut grid = Terminal::new(&rows, terminal, Grid::Events)?;
        let observed = grid.counts.iter().zip(&grid.survival);
        require(
            observed.clone().all(|(count, &survival)| survival > 0.0 || count.total() <= 0.0),
            "everyone at risk has a terminal event before others enter",
        )?;
        let (order, copies) = (grid.sets.order(), copies.as_ref());
        let stratum_of = |cell: usize| copies.map_or(cell, |own| own.stratum[cell] as usize);
        let mut slot = Vec::with_capacity(grid.sets.slots());
        for cell in 0..rows.strata {
            let mut slots = self.sets.slots_of(stratum_of(cell)).peekable();
            slot.extend(grid.sets.ticks()[grid.sets.slots_of(cell)].iter().map(|&tick| {
                let is_now = |&slot: &usize| {
                    times[self.sets.ticks()[slot] as usize] == rows.times[tick as usize]
                };
                slots.next_if(is_now).map_or(u32::MAX, |slot| slot as u32)
            }));
            require(slots.next().is_none(), "a cell lacks an event time of its stratum")?;
        }
        let cells: Vec<usize> = (0..rows.strata).map(stratum_of).collect();
        let source = copies.map_or(order.to_vec(), |own| parallel::take(own.source, order));
        let log_observed = observed
            .map(|(count, s)| if count.total() > 0.0 { count.total() / s } else { 0.0 }.ln())
            .collect();
        let (stays, is_own) = (
            parallel::take(stays, order),
            copies.map_or(vec![true; order.len()], |own| parallel::take(own.is_own, order)),
        );
        (grid.events, grid.survival) = (Vec::new(), Vec::new());
        let ipcw = Ipcw {
            cell_bounds: (0..=self.sets.strata())
                .map(|stratum| cells.partition_point(|&own| own < stratum))
                .collect(),
            position: parallel::take(&self.sets.positions(), &source),
            stays,
            is_own,
            log_observed,
            slot,
            grid,
        };
        (self.retained, self.ipcw) = (Some(Retained::new(self, &ipcw)), Some(ipcw));
        Ok(())
    }
}
