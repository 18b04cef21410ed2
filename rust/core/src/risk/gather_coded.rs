//! [Gathers](super::gather) of a table that has factors, each of which costs one addition a row.

use std::ops::Range;

use super::{Chunk, Chunks, EntrySums, Gathered, RiskSets};
use crate::linalg::{CodedMatrix, Lanes, add_scaled};
use crate::parallel;

/// About how many numbers the sums of one batch of slots hold.
const BATCH: usize = 1 << 12;

impl RiskSets {
    /// As [`Self::row_carries`]. With factors, the chunks must list their carried rows, and each
    /// carry is that of the dense columns followed by that of the levels.
    pub fn coded_carries(
        &self,
        chunks: &Chunks,
        table: &CodedMatrix,
        weights: &mut [f64],
        weigh: impl Fn(Range<usize>, &mut [f64]) -> f64 + Sync,
    ) -> (EntrySums<f64>, f64) {
        if !table.has_factors() {
            return self.row_carries(chunks, table.dense(), weights, weigh);
        }
        let [first, rest] = [table.dense().columns, table.columns()].map(|n| Lanes::new(n).width());
        let outputs = parallel::split(weights, chunks.iter().map(|chunk| chunk.rows.len()));
        let found = parallel::map(chunks.iter().zip(outputs), |(chunk, weights)| {
            let (mut total, skipped) = (0.0, chunk.rows.start);
            let mut sums =
                chunk.carried_sums(table.dense(), weights, |rows, out| total += weigh(rows, out));
            for ((_, sum), (_, rows)) in sums.iter_mut().zip(chunk.carried()) {
                sum.resize(first + rest, 0.0);
                let levels = &mut sum[first..];
                rows.for_each(
                    #[inline(always)]
                    |at| table.add_levels(levels, weights[at - skipped], at),
                );
            }
            (sums, total)
        });
        let (carried, totals): (Vec<_>, Vec<f64>) = found.into_iter().unzip();
        let zeros = vec![0.0; first + rest];
        let carries = chunks.carries(carried, zeros, |total, sum| add_scaled(total, 1.0, sum));
        (EntrySums { carries, entering: Vec::new() }, totals.iter().sum())
    }

    /// As [`Self::gather_rows`].
    pub fn gather_coded(
        &self,
        chunk: &Chunk,
        table: &CodedMatrix,
        weights: &[f64],
        carried: &EntrySums<f64>,
        mut visit: impl FnMut(Gathered),
    ) {
        if !table.has_factors() {
            return self.gather_rows(chunk, table.dense(), weights, carried, visit);
        }
        let [first, width] =
            [table.dense().columns, table.columns()].map(|n| Lanes::new(n).width());
        let count = (BATCH / width).clamp(1, 64);
        let [mut survivors, mut failing] = [0; 2].map(|_| vec![0.0; count * width]);
        let running = &mut carried.carries[chunk.index][first..].to_vec()[..];
        self.gather_rows(chunk, table.dense(), weights, carried, |dense| {
            let (mut end_slot, mut end_row) = (dense.slots.end, dense.rows.end);
            while end_row > dense.rows.start {
                let slots = dense.slots.start.max(end_slot.saturating_sub(count))..end_slot;
                let used = slots.len() * width;
                let (survivors, failing) = (&mut survivors[..used], &mut failing[..used]);
                crate::watch::spend(used);
                failing.fill(0.0);
                for step in self.steps(slots.clone(), end_row) {
                    let place = (step.slot - slots.start) * width;
                    let (survivors, failing) = (&mut survivors[place..], &mut failing[place..]);
                    step.censored.for_each(|at| table.add_levels(running, weights[at], at));
                    survivors[..width].copy_from_slice(running);
                    for at in step.events {
                        table.add_levels(failing, weights[at], at);
                        table.add_levels(running, weights[at], at);
                    }
                    for &at in step.entering {
                        table.add_levels(running, -weights[at as usize], at as usize);
                    }
                    if step.opens {
                        running.fill(0.0);
                    }
                    let place = (step.slot - dense.slots.start) * first;
                    for (at, &column) in (place..).zip(table.dense_columns()) {
                        (survivors[column], failing[column]) =
                            (dense.survivors[at], dense.failing[at]);
                    }
                }
                let rows = self.first_row(chunk, slots.start)..end_row;
                (end_slot, end_row) = (slots.start, rows.start);
                visit(Gathered { slots, rows, survivors, failing });
            }
        });
    }
}
