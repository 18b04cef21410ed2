//! The likelihood in one read of the covariates, for many rows at few times and no late entry.
//!
//! Rows that leave at the same slot have met the same hazard. So their moments can be summed before
//! that hazard is known, and weighted afterwards.

use std::ops::Range;

use super::Cox;
use super::information::Sums;
use super::means::Means;
use super::running::score_rows;
use super::ties::SlotWeights;
use crate::linalg::{CACHED_ROWS, Gram, Lanes, Matrix, RowSet, add_scaled, total};
use crate::newton::Evaluation;
use crate::parallel;

/// With fewer rows for each slot, the slots cost more than a second read.
const ROWS_FOR_A_SLOT: usize = 64;

impl Cox {
    pub(super) fn sums_by_exit(&self) -> bool {
        let (sets, columns) = (&self.sets, self.covariates.columns());
        !(sets.has_late_entry() || self.covariates.has_factors() || self.retained.is_some())
            && columns > 0
            && sets.rows() >= sets.slots() * ROWS_FOR_A_SLOT.max(columns * columns)
    }

    /// `None` where a risk is out of range, or the information has lost too many digits.
    pub(super) fn evaluate_by_exit(
        &self,
        coefficients: &[f64],
        slot_weights: SlotWeights,
    ) -> Option<Evaluation> {
        let (sets, columns) = (&self.sets, self.covariates.columns());
        let products = 1 + Lanes::new(columns).width();
        let size = products + columns * (columns + 1) / 2;
        // For each slot, of those who are censored before the next and then of its events.
        let mut sums = vec![0.0; sets.slots() * 2 * size];
        let (width, mut of_events) = (products - 1, vec![0.0; sets.slots() * (products - 1)]);
        let outputs = self
            .chunks
            .split_slots(&mut sums, 2 * size)
            .zip(self.chunks.split_slots(&mut of_events, width));
        parallel::map(self.chunks.iter().zip(outputs), |(chunk, (sums, of_events))| {
            let mut gram = Gram::new(columns);
            for (slot, sums) in chunk.slots.clone().zip(sums.chunks_exact_mut(2 * size)) {
                let (events, (censored, failing)) = (sets.events(slot), sums.split_at_mut(size));
                self.sum_rows(events.clone(), coefficients, &mut gram, failing);
                self.sum_events(
                    slot,
                    &mut of_events[(slot - chunk.slots.start) * width..][..width],
                );
                self.sum_rows(events.end..sets.exits_end(slot), coefficients, &mut gram, censored);
            }
        });
        let of_slot = |slot: usize| sums[2 * slot * size..][..2 * size].split_at(size);
        let mut means = Means::zeros(sets.slots(), columns);
        for slots in (0..sets.strata()).map(|stratum| sets.slots_of(stratum)) {
            let mut at_risk = vec![0.0; 1 + columns];
            for (slot, (censored, failing)) in slots.rev().map(|slot| (slot, of_slot(slot))) {
                add_scaled(&mut at_risk, 1.0, censored);
                means.set_sums(slot, &at_risk, failing);
                add_scaled(&mut at_risk, 1.0, failing);
            }
            if at_risk[0].is_nan() {
                return None;
            }
        }
        let (terms, hazards) = means.slot_terms(self, coefficients, slot_weights, |slot, out| {
            out.copy_from_slice(&of_events[slot * width..][..width])
        });
        let (mut squares, mut cumulative) = (vec![0.0; size - products], 0.0);
        for (slot, [hazard, correction]) in hazards.into_iter().enumerate() {
            cumulative = hazard + if sets.opens(slot) { 0.0 } else { cumulative };
            add_scaled(&mut squares, cumulative, &of_slot(slot).0[products..]);
            add_scaled(&mut squares, cumulative - correction, &of_slot(slot).1[products..]);
        }
        let place = |i: usize, j: usize| i.max(j) * (i.max(j) + 1) / 2 + i.min(j);
        let rows = Sums::of_rows(Matrix::from_fn(columns, columns, |i, j| squares[place(i, j)]));
        rows.plus(terms).if_accurate(self.size)
    }

    /// Writes their risk, or NaN if one is out of range, and that times their covariates, padded, and
    /// times the products of those.
    fn sum_rows(&self, rows: Range<usize>, coefficients: &[f64], gram: &mut Gram, out: &mut [f64]) {
        let (table, mut risks) = (self.covariates.dense(), [0.0; CACHED_ROWS]);
        for piece in parallel::pieces(rows.len(), CACHED_ROWS) {
            let (rows, risks) =
                (rows.start + piece.start..rows.start + piece.end, &mut risks[..piece.len()]);
            let is_in_range = score_rows(self, rows.clone(), coefficients, None, risks).is_finite();
            out[0] += if is_in_range { total(risks) } else { f64::NAN };
            table.add_rows(&RowSet::Range(rows.clone()), rows.start, risks, &mut out[1..]);
            gram.add_rows(table.from(rows.start), risks);
        }
        gram.take_triangle(&mut out[1 + Lanes::new(table.columns).width()..]);
    }
}
