//! Running sums of the rows that [censoring weights](super::ipcw) keep in the risk sets. Rows only
//! ever join them, so nothing is subtracted.

use std::ops::Range;

use super::Cox;
use super::information::Sums;
use super::ipcw::Ipcw;
use super::running::{MAX_PREDICTOR, State};
use crate::linalg::{CodedMatrix, Lanes, RowMatrix, exponentiate, vectorised};
use crate::risk::{Gathered, RiskSum};

#[derive(Debug)]
struct Member {
    /// The first slot at which it is retained.
    first: u32,
    position: u32,
    /// Its weight, over its chance of being observed at its terminal event.
    weight: f64,
}

/// Those of one stratum who share a curve of censoring.
#[derive(Debug)]
struct Cell {
    slots: Range<usize>,
    members: Range<usize>,
    /// Where its slots begin among those of all cells.
    first: usize,
}

#[derive(Debug)]
pub struct Retained {
    /// In the order of the strata.
    cells: Vec<Cell>,
    members: Vec<Member>,
    covariates: CodedMatrix,
    /// The chance of being observed, at each slot of each cell.
    observed: Vec<f64>,
}

/// At one set of coefficients.
pub struct RetainedSums<'a> {
    retained: &'a Retained,
    risk: Vec<f64>,
    /// The sums of `risk` times covariates, after each slot at which some join. Row 0 is zero.
    totals: RowMatrix,
    /// Which of those holds at each slot of each cell.
    current: Vec<u32>,
}

impl Retained {
    pub fn new(cox: &Cox, ipcw: &Ipcw) -> Self {
        let (mut cells, mut members, mut observed) = (Vec::new(), Vec::new(), Vec::new());
        for (stratum, bounds) in ipcw.cell_bounds.windows(2).enumerate() {
            for cell in bounds[0]..bounds[1] {
                let (slots, start, first) =
                    (cox.sets.slots_of(stratum), members.len(), observed.len());
                for step in ipcw.grid.sets.slots_of(cell) {
                    let chance = ipcw.log_observed[step].exp();
                    observed.extend(ipcw.slot(step).map(|_| chance));
                    let next = slots.start + observed.len() - first;
                    members.extend(ipcw.joining(step).filter(|_| next < slots.end).map(|at| {
                        Member {
                            first: next as u32,
                            position: at as u32,
                            weight: cox.sets.weight(at) / chance,
                        }
                    }));
                }
                cells.push(Cell { slots, members: start..members.len(), first });
            }
        }
        let covariates = cox.covariates.take(members.iter().map(|own| own.position as usize));
        Self { cells, members, covariates, observed }
    }

    /// For one position in `stride`, whose risk sets are those of the increasing `slots` alone.
    pub fn subsample(&self, stride: usize, slots: &[usize]) -> Self {
        let place = |slot: usize| slots.partition_point(|&own| own < slot);
        let (mut cells, mut members, mut observed) = (Vec::new(), Vec::new(), Vec::new());
        let mut chosen = Vec::new();
        for cell in &self.cells {
            let (own, start, first) =
                (place(cell.slots.start)..place(cell.slots.end), members.len(), observed.len());
            observed.extend(slots[own.clone()].iter().map(|&slot| self.observed[cell.at(slot)]));
            for (index, member) in cell.members.clone().zip(&self.members[cell.members.clone()]) {
                if (member.position as usize).is_multiple_of(stride)
                    && place(member.first as usize) < own.end
                {
                    members.push(Member { first: place(member.first as usize) as u32, ..*member });
                    chosen.push(index);
                }
            }
            cells.push(Cell { slots: own, members: start..members.len(), first });
        }
        Self { cells, members, covariates: self.covariates.take(chosen.into_iter()), observed }
    }

    /// Adds the retained rows to the survivors of `sums`. `None` if a risk is out of range.
    pub fn join(&self, coefficients: &[f64], sums: &mut [RiskSum]) -> Option<RetainedSums<'_>> {
        let mut risk = vec![0.0; self.members.len()];
        self.covariates.multiply(0, coefficients, &mut risk);
        if !risk.iter().all(|predictor| predictor.abs() <= MAX_PREDICTOR) {
            return None;
        }
        exponentiate(&mut risk, 0.0);
        risk.iter_mut().zip(&self.members).for_each(|(risk, own)| *risk *= own.weight);
        let columns = self.covariates.columns();
        let (mut totals, mut current) =
            (vec![0.0; columns], Vec::with_capacity(self.observed.len()));
        vectorised(
            columns,
            #[inline(always)]
            |lanes| {
                let (mut vector, mut rows) = (lanes.zeros(), 0);
                for cell in &self.cells {
                    let (mut total, mut next, mut row) = (0.0, cell.members.start, 0);
                    lanes.clear(&mut vector);
                    for slot in cell.slots.clone() {
                        let first = next;
                        while next < cell.members.end && self.members[next].first as usize == slot {
                            self.covariates.add_row(lanes, &mut vector, risk[next], next);
                            (total, next) = (total + risk[next], next + 1);
                        }
                        if next > first {
                            totals.extend_from_slice(&vector[..columns]);
                            (rows, row) = (rows + 1, rows + 1);
                        }
                        sums[slot].survivors += self.observed[cell.at(slot)] * total;
                        current.push(row);
                    }
                }
            },
        );
        totals.extend([0.0; RowMatrix::SLACK]);
        Some(RetainedSums {
            retained: self,
            risk,
            totals: RowMatrix::from_padded(totals, columns),
            current,
        })
    }
}

impl Cell {
    #[inline(always)]
    fn at(&self, slot: usize) -> usize {
        self.first + slot - self.slots.start
    }
}

impl RetainedSums<'_> {
    /// Adds the retained rows to the survivors of a sweep.
    pub fn join(&self, gathered: &mut Gathered) {
        let Retained { cells, observed, .. } = self.retained;
        let (slots, survivors) = (gathered.slots.clone(), &mut *gathered.survivors);
        let later = &cells[cells.partition_point(|cell| cell.slots.end <= slots.start)..];
        vectorised(
            self.totals.columns(),
            #[inline(always)]
            |lanes: Lanes| {
                for cell in later.iter().take_while(|cell| cell.slots.start < slots.end) {
                    for slot in cell.slots.start.max(slots.start)..cell.slots.end.min(slots.end) {
                        let total = self.totals.padded(lanes, self.current[cell.at(slot)] as usize);
                        let out = &mut survivors[(slot - slots.start) * lanes.width()..];
                        lanes.add(out, observed[cell.at(slot)], total);
                    }
                }
            },
        );
    }

    /// The weighted events that are expected of each member while it is retained.
    fn expected(&self, state: &State) -> Vec<f64> {
        let Retained { cells, members, observed, .. } = self.retained;
        let mut expected = self.risk.clone();
        for cell in cells {
            let (mut later, mut end) = (0.0, cell.slots.end);
            for index in cell.members.clone().rev() {
                let first = members[index].first as usize;
                later += (first..end)
                    .map(|slot| observed[cell.at(slot)] * state.hazard_at(slot))
                    .sum::<f64>();
                (expected[index], end) = (expected[index] * later, first);
            }
        }
        expected
    }

    pub fn by_position(&self, state: &State) -> Vec<f64> {
        let mut all = vec![0.0; state.risk.len()];
        for (member, own) in self.retained.members.iter().zip(self.expected(state)) {
            all[member.position as usize] = own;
        }
        all
    }

    /// The retained rows' part of the score and of `X' diag(expected) X`.
    pub fn terms(&self, state: &State) -> Sums {
        let expected = self.expected(state);
        let (score, squares) =
            self.retained.covariates.moments(expected.len(), |rows, residual, out| {
                out.copy_from_slice(&expected[rows]);
                residual.iter_mut().zip(out).for_each(|(residual, own)| *residual = -*own);
            });
        let mut sums = Sums::of_rows(squares);
        sums.evaluation.score = score;
        sums
    }
}
