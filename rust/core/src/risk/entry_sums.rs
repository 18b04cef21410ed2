//! Sums over the rows that enter at each slot, for data with far more rows than slots.
//!
//! A sweep must take each late row out again where it entered. Fetching those rows one by one
//! jumps about in memory. With few slots it is faster to pass over the rows in order, and add each
//! to a small table by its first slot.

use std::ops::Range;

use super::{CACHED_ROWS, Chunk, Chunks, RiskSets};
use crate::parallel;

/// Sums of `width` values each.
pub struct EntrySums<T> {
    /// For each chunk.
    pub carries: Vec<Vec<T>>,
    /// For each slot, end to end. Zero where it opens its stratum, and empty if late rows are listed instead.
    pub entering: Vec<T>,
}

/// Some rows of a chunk, and where in its table each belongs.
pub struct Places {
    pub rows: Range<usize>,
    pub within_chunk: Range<usize>,
    first_slot: u32,
    /// The slot for rows that are at risk from their stratum's first.
    opening: u32,
}

impl Places {
    #[inline(always)]
    pub fn of(&self, before: u32) -> usize {
        ((if before == 0 { self.opening } else { before }) - self.first_slot) as usize
    }
}

impl RiskSets {
    /// A gather on one thread, for many that run side by side. `values(rows, out)` writes those of a
    /// few rows. At index `slot + 1` it has the survivors, the failing, and those who enter. Late rows
    /// are taken out in plain arithmetic, so the caller must know that this loses no digits.
    pub fn gather_in_one_pass(
        &self,
        mut values: impl FnMut(Range<usize>, &mut [f64]),
    ) -> Vec<[f64; 3]> {
        crate::watch::spend(8 * self.rows());
        let (mut table, mut some) = (vec![[0.0; 3]; self.slots() + 1], [0.0; CACHED_ROWS]);
        for rows in parallel::pieces(self.rows(), CACHED_ROWS) {
            values(rows.clone(), &mut some[..rows.len()]);
            let (spans, events) = (&self.spans()[rows.clone()], &self.event_flags()[rows]);
            for ((span, &event), own) in spans.iter().zip(events).zip(some) {
                table[span.last as usize][usize::from(event)] += own;
                table[span.before as usize + 1][2] += own;
            }
        }
        // What entered at slot 0 stands for all who are at risk from the first, and is never taken out.
        table[0] = [0.0; 3];
        for slots in (0..self.strata()).map(|stratum| self.slots_of(stratum)) {
            let mut at_risk = 0.0;
            for [survivors, failing, entering] in table[1..][slots].iter_mut().rev() {
                *survivors += at_risk;
                at_risk = *survivors + (*failing - *entering);
            }
        }
        table
    }

    /// `add_rows(own, places, table)` adds each of a few rows to its place in the table. Each chunk has
    /// one of `owned`.
    pub(super) fn entry_sums<T: Copy + Default + Send + Sync, Own: Send>(
        &self,
        chunks: &Chunks,
        owned: impl Iterator<Item = Own>,
        width: usize,
        add_rows: impl Fn(&mut Own, &Places, &mut [T]) + Sync,
        merge: impl Fn(&mut T, T) + Sync,
    ) -> EntrySums<T> {
        let add = |total: &mut [T], sums: &[T]| {
            total.iter_mut().zip(sums).for_each(|(total, &sum)| merge(total, sum))
        };
        let of_chunk = |(chunk, mut own): (&Chunk, Own)| {
            let stratum = self.stratum_at(chunk.rows.start);
            let (first, end) = (self.slots_of(stratum).start, chunk.slots.end);
            // Later strata open within the chunk. The place after its last slot takes their first rows.
            let mut table = vec![T::default(); (end + 1 - first) * width];
            let split = chunk.rows.end.min(self.rows_of(stratum).end);
            for (rows, opening) in [(chunk.rows.start..split, first), (split..chunk.rows.end, end)]
            {
                for piece in parallel::pieces(rows.len(), CACHED_ROWS) {
                    let from = |start: usize| start + piece.start..start + piece.end;
                    let (rows, within_chunk) =
                        (from(rows.start), from(rows.start - chunk.rows.start));
                    let places = Places {
                        rows,
                        within_chunk,
                        first_slot: first as u32,
                        opening: opening as u32,
                    };
                    add_rows(&mut own, &places, &mut table);
                }
            }
            table.truncate((end - first) * width);
            let from_origin = |origin: &Chunk| {
                let mut sum = vec![T::default(); width];
                for slot in origin.slots.start.max(first)..origin.slots.end {
                    add(&mut sum, &table[(slot - first) * width..]);
                }
                (origin.index, sum)
            };
            let carried: Vec<_> = chunks.iter().take(chunk.index).map(from_origin).collect();
            (carried, (first, table))
        };
        let (carried, tables): (Vec<_>, Vec<_>) =
            parallel::map(chunks.iter().zip(owned), of_chunk).into_iter().unzip();
        let mut entering = vec![T::default(); self.slots() * width];
        tables.iter().for_each(|(first, table)| add(&mut entering[first * width..], table));
        for slot in (0..self.slots()).filter(|&slot| self.opens(slot)) {
            entering[slot * width..][..width].fill(T::default());
        }
        let carries =
            chunks.carries(carried, vec![T::default(); width], |total, sum| add(total, sum));
        EntrySums { carries, entering }
    }
}
