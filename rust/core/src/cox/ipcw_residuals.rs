//! What [censoring weights](super::ipcw) add to residuals: the slots at which a row is retained, and
//! its effect on the score through the weights. See "IPCW residuals" in `docs/methods.md`.

use super::Cox;
use super::ipcw::Ipcw;
use super::log_sum_exp::Moments;
use super::stored::add_deviation;
use crate::groups::Groups;
use crate::linalg::{Lanes, RowMatrix, add_scaled, dot};
use crate::risk::SpreadRows;

pub struct IpcwResiduals<'a> {
    cox: &'a Cox,
    ipcw: &'a Ipcw,
    coefficients: Vec<f64>,
    /// What being at risk at each step does to the score.
    exposure: SpreadRows,
    /// For each step with a terminal event, from the last: the log hazard that a retained row of risk
    /// 1 then meets, that hazard's mean, and what the event does to the score.
    endings: Vec<f64>,
    ending_of: Vec<u32>,
}

impl<'a> IpcwResiduals<'a> {
    /// `hazard(slot, mean)` returns the log of a survivor's hazard, and writes the mean that goes with it.
    pub fn new(
        cox: &'a Cox,
        ipcw: &'a Ipcw,
        coefficients: &[f64],
        hazard: impl Fn(usize, &mut [f64]) -> f64,
    ) -> Self {
        let (sets, columns) = (&ipcw.grid.sets, cox.covariates.columns());
        // At first, the derivative of the score by the log of `p` at each step.
        let (mut table, mut mean) =
            (RowMatrix::zeros(sets.slots() + 1, columns), vec![0.0; columns]);
        let at_step = |step: usize, retained: &Moments| {
            if let Some(slot) = ipcw.slot(step) {
                let events =
                    (retained.log_weight + ipcw.log_observed[step] + hazard(slot, &mut mean)).exp();
                add_deviation(
                    table.row_mut(step + 1),
                    events,
                    &mean,
                    retained.mean.iter().copied(),
                );
            }
        };
        ipcw.walk(cox, coefficients, at_step, |_, _, _, _| {});
        let (mut endings, mut ending_of) = (Vec::new(), vec![0; sets.slots()]);
        let (mut later, mut later_slopes) = (Moments::of_mean(columns), vec![0.0; columns]);
        for steps in ipcw.cells() {
            later.log_weight = f64::NEG_INFINITY;
            later_slopes.fill(0.0);
            for step in steps.rev() {
                let (slopes, log_hazard) =
                    (table.row_mut(step + 1), later.log_weight - ipcw.log_observed[step]);
                for position in ipcw.joining(step) {
                    let row = &*cox.covariates.row(position);
                    let events =
                        cox.sets.weight(position) * (dot(row, coefficients) + log_hazard).exp();
                    add_deviation(slopes, events, row, later.mean.iter().copied());
                }
                // A row raises `p` where it is at risk, and through its terminal martingale afterwards.
                let ([jump, drift], per_row) = (ipcw.grid.influence(step), ipcw.per_row(step));
                if sets.events(step).any(|at| ipcw.grid.is_terminal[at] | ipcw.stays[at]) {
                    ending_of[step] = (endings.len() / (1 + 2 * columns)) as u32;
                    endings.push(log_hazard);
                    endings.extend(&later.mean);
                    endings.extend(later_slopes.iter().map(|slope| jump * slope));
                }
                for (slope, later) in slopes.iter_mut().zip(&mut later_slopes) {
                    (*slope, *later) = (per_row * *slope - drift * *later, *later + *slope);
                }
                if let Some(slot) = ipcw.slot(step) {
                    later.add(hazard(slot, &mut mean) + ipcw.log_observed[step], &mean);
                }
            }
        }
        let (exposure, coefficients) = (sets.spread_rows(table), coefficients.to_vec());
        Self { cox, ipcw, coefficients, exposure, endings, ending_of }
    }

    /// `total += scale *` the terms of the grid's position `at`. Returns the events expected of it
    /// while it is retained.
    #[inline(always)]
    pub fn add(&self, lanes: Lanes, total: &mut [f64], scale: f64, at: usize) -> f64 {
        let (Ipcw { grid, stays, position, .. }, columns) =
            (self.ipcw, self.cox.covariates.columns());
        let (span, mut expected) = (grid.sets.span(at), 0.0);
        self.exposure.add_over(lanes, total, scale * f64::from(grid.sets.weight(at) > 0.0), span);
        if !(grid.is_terminal[at] | stays[at]) {
            return expected;
        }
        let ending = self.ending_of[span.last as usize - 1] as usize * (1 + 2 * columns);
        let (mean, effect) = self.endings[ending + 1..][..2 * columns].split_at(columns);
        if stays[at] {
            let row = &*self.cox.covariates.row(position[at] as usize);
            expected = (dot(row, &self.coefficients) + self.endings[ending]).exp();
            add_deviation(total, -scale * expected, row, mean.iter().copied());
        }
        if grid.is_terminal[at] {
            add_scaled(total, scale, effect);
        }
        expected
    }
}

/// The same terms by the model's positions, which is slow where each has many copies in the grid.
pub struct ByPosition<'a> {
    terms: IpcwResiduals<'a>,
    copies: Groups,
}

impl<'a> ByPosition<'a> {
    pub fn pays(cox: &Cox, ipcw: &Ipcw) -> bool {
        ipcw.position.len() <= 4 * cox.sets.rows()
    }

    pub fn new(terms: IpcwResiduals<'a>) -> Self {
        Self { copies: Groups::of_codes(&terms.ipcw.position, terms.cox.sets.rows()), terms }
    }

    #[inline(always)]
    pub fn fetch(&self, position: usize, sooner: usize) {
        let sets = &self.terms.ipcw.grid.sets;
        self.copies.get(position).iter().for_each(|&at| sets.fetch(at as usize));
        for &at in self.copies.get(sooner) {
            self.terms.exposure.fetch(sets.span(at as usize).last as usize);
        }
    }

    #[inline(always)]
    pub fn add(&self, lanes: Lanes, total: &mut [f64], scale: f64, position: usize) {
        for &at in self.copies.get(position) {
            self.terms.add(lanes, total, scale, at as usize);
        }
    }
}
