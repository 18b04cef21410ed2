//! The ordered rows cut into chunks that threads sweep independently.
//!
//! A chunk is swept from its last slot back to its first. It starts from a *carry*: the sum over
//! the rows of later chunks that are at risk at its last slot. Carries are built by addition
//! alone, so rounding error from rows that have left never crosses a chunk's edge.

use std::ops::Range;

use super::RiskSets;
use crate::groups::Groups;
use crate::linalg::{CACHED_ROWS, Lanes, RowSet, Strided};
use crate::parallel;

const MAX_CHUNKS: usize = 64;
const MIN_ROWS: usize = 4096;
/// To be worth entry sums, a chunk must have this many rows for each slot of the data.
const ROWS_FOR_A_SLOT: usize = 16;

/// Consecutive positions, and the slots whose events lie among them.
#[derive(Debug, Clone)]
pub struct Chunk {
    pub index: usize,
    pub rows: Range<usize>,
    pub slots: Range<usize>,
    carried: Carried,
}

/// The rows of a chunk that are already at risk in an earlier one, their *origin*.
#[derive(Debug, Clone)]
enum Carried {
    None,
    Together { origin: usize, rows: Range<usize> },
    ByOrigin(Groups),
}

impl Chunk {
    /// Adds those of `rows` that are carried to their origins' `sums`, if they lie together.
    /// Otherwise it adds all that are carried once the last of the chunk's rows has come.
    fn add_carried(
        &self,
        rows: Range<usize>,
        table: Strided,
        weights: &[f64],
        sums: &mut [(usize, Vec<f64>)],
    ) {
        match &self.carried {
            Carried::Together { rows: own, .. } if rows.start < own.end => {
                let rows = RowSet::Range(rows.start..rows.end.min(own.end));
                table.add_rows(&rows, self.rows.start, weights, &mut sums[0].1);
            }
            Carried::ByOrigin(_) if rows.end == self.rows.end => {
                for ((_, rows), (_, sum)) in self.carried().iter().zip(sums) {
                    table.add_rows(rows, self.rows.start, weights, sum);
                }
            }
            _ => {}
        }
    }

    /// By origin, the weighted sums of the carried rows of `table`. `weigh(rows, weights)` may first
    /// write the weights of some rows, which then stay in the cache to be summed.
    pub fn carried_sums(
        &self,
        table: Strided,
        weights: &mut [f64],
        mut weigh: impl FnMut(Range<usize>, &mut [f64]),
    ) -> Vec<(usize, Vec<f64>)> {
        let zeros = |(origin, _)| (origin, Lanes::new(table.columns).zeros());
        let mut sums: Vec<_> = self.carried().into_iter().map(zeros).collect();
        for piece in parallel::pieces(weights.len(), CACHED_ROWS) {
            let rows = self.rows.start + piece.start..self.rows.start + piece.end;
            weigh(rows.clone(), &mut weights[piece]);
            self.add_carried(rows, table, weights, &mut sums);
        }
        sums
    }

    /// Rows that belong to the carries from their origin up to the chunk before this one.
    pub fn carried(&self) -> Vec<(usize, RowSet<'_>)> {
        match &self.carried {
            Carried::None => Vec::new(),
            Carried::Together { origin, rows } => vec![(*origin, RowSet::Range(rows.clone()))],
            Carried::ByOrigin(groups) => (0..groups.count())
                .map(|origin| (origin, RowSet::List(groups.get(origin))))
                .collect(),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Chunks {
    chunks: Vec<Chunk>,
    /// Whether late rows are summed as [`EntrySums`](super::EntrySums), and so no chunk lists its carried rows.
    pub(super) sums_entries: bool,
}

impl Chunks {
    /// Chunks for sums of `columns` numbers. Wide sums get fewer, as each keeps a square matrix.
    pub fn new(sets: &RiskSets, columns: usize) -> Self {
        let mut chunks = Self::cut(sets, MIN_ROWS.max(32 * columns));
        let mut chunk_of_slot = Vec::with_capacity(sets.slots());
        chunks.iter().for_each(|chunk| chunk_of_slot.resize(chunk.slots.end, chunk.index as u8));
        sets.late();
        parallel::map(&mut chunks, |chunk| chunk.carried = carried(sets, chunk, &chunk_of_slot));
        Self { chunks, sums_entries: false }
    }

    /// As [`Self::new`], for use by [`RiskSets::gather`] and [`RiskSets::gather_rows`] alone.
    pub fn for_gathers(sets: &RiskSets, columns: usize) -> Self {
        let size = MIN_ROWS.max(32 * columns).max(ROWS_FOR_A_SLOT * sets.slots());
        match sets.has_late_entry() && sets.rows() >= 4 * size {
            true => Self { chunks: Self::cut(sets, size), sums_entries: true },
            false => Self::new(sets, columns),
        }
    }

    fn cut(sets: &RiskSets, least_rows: usize) -> Vec<Chunk> {
        let count = (sets.rows() / least_rows).clamp(1, MAX_CHUNKS);
        let mut chunks = Vec::with_capacity(count);
        let (mut first_row, mut first_slot) = (0, 0);
        for piece in 1..=count {
            let cut = piece * sets.rows() / count;
            let end_slot = sets.event_start.partition_point(|&start| (start as usize) < cut);
            // Tied events stay together.
            let end_row =
                end_slot.checked_sub(1).map_or(cut, |slot| cut.max(sets.events(slot).end));
            if end_row > first_row {
                let (rows, slots) = (first_row..end_row, first_slot..end_slot);
                chunks.push(Chunk { index: chunks.len(), rows, slots, carried: Carried::None });
                (first_row, first_slot) = (end_row, end_slot);
            }
        }
        chunks
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Chunk> {
        self.chunks.iter()
    }

    /// Cuts `values`, which has `size` of them for each slot, into a piece for each chunk.
    pub fn split_slots<'a, T>(
        &self,
        values: &'a mut [T],
        size: usize,
    ) -> impl Iterator<Item = &'a mut [T]> {
        parallel::split(values, self.iter().map(move |chunk| size * chunk.slots.len()))
    }

    /// Each chunk's carry, from every chunk's sums over its [carried](Chunk::carried) rows.
    pub fn carries<T: Clone>(
        &self,
        carried: impl IntoIterator<Item = Vec<(usize, T)>>,
        zero: T,
        merge: impl Fn(&mut T, &T),
    ) -> Vec<T> {
        let mut carries = vec![zero.clone(); self.chunks.len()];
        for (chunk, sums) in carried.into_iter().enumerate() {
            let (mut entered, mut sums) = (zero.clone(), sums.iter().peekable());
            for (earlier, carry) in carries[..chunk].iter_mut().enumerate() {
                if let Some((_, sum)) = sums.next_if(|(origin, _)| *origin == earlier) {
                    merge(&mut entered, sum);
                }
                merge(carry, &entered);
            }
        }
        carries
    }
}

/// Only a chunk's first stratum can have begun in an earlier chunk.
fn carried(sets: &RiskSets, chunk: &Chunk, chunk_of_slot: &[u8]) -> Carried {
    let stratum = sets.stratum_at(chunk.rows.start);
    let rows = chunk.rows.start..chunk.rows.end.min(sets.rows_of(stratum).end);
    let opening = sets.slots_of(stratum).start;
    if opening >= chunk.slots.start {
        return Carried::None;
    }
    if !sets.has_late_entry() && sets.all_exposed {
        return Carried::Together { origin: chunk_of_slot[opening] as usize, rows };
    }
    let pairs = rows.filter_map(|position| {
        let span = sets.span(position);
        let first = (span.before as usize).max(opening);
        (span.last > 0 && first < chunk.slots.start)
            .then(|| [chunk_of_slot[first].into(), position as u32])
    });
    Carried::ByOrigin(Groups::new(pairs.collect(), chunk.index))
}
