//! The ordered rows cut into chunks that threads sweep independently.
//!
//! A chunk is swept from its last slot back to its first. It starts from a *carry*: the sum over
//! the rows of later chunks that are at risk at its last slot. Carries are built by addition
//! alone, so rounding error from rows that have left never crosses a chunk's edge.

use std::ops::Range;

use super::{RiskSets, Span};

const MAX_CHUNKS: usize = 64;
const MIN_ROWS: usize = 4096;

/// Consecutive positions, and the slots whose events lie among them.
#[derive(Debug, Clone)]
pub struct Chunk {
    pub index: usize,
    pub rows: Range<usize>,
    pub slots: Range<usize>,
    strata: Range<usize>,
}

/// What one stratum has in one chunk.
#[derive(Debug, Clone)]
pub struct Part {
    pub stratum: usize,
    pub rows: Range<usize>,
    pub slots: Range<usize>,
    /// Whether the stratum goes on in the next chunk, so that the chunk's carry applies.
    pub carried: bool,
    /// Whether the stratum has slots in earlier chunks.
    pub resumed: bool,
}

/// One slot of a backward sweep. Add `censored` to get the survivors, add `events` to get the
/// risk set, and take out `entering` before the next step. Rows in `censored` whose span is empty
/// are never at risk and must be passed over.
pub struct Step<'a> {
    pub slot: usize,
    pub censored: Range<usize>,
    pub events: Range<usize>,
    pub entering: &'a [u32],
}

#[derive(Debug, Clone)]
pub struct Chunks {
    chunks: Vec<Chunk>,
    chunk_of_slot: Vec<u8>,
}

impl Chunks {
    /// Chunks for sums of `columns` numbers. Wide sums get fewer, as each keeps a square matrix.
    pub fn new(sets: &RiskSets, columns: usize) -> Self {
        let count = (sets.rows() / MIN_ROWS.max(16 * columns)).clamp(1, MAX_CHUNKS);
        let mut chunks = Vec::with_capacity(count);
        let mut chunk_of_slot = Vec::with_capacity(sets.slots());
        let (mut first_row, mut first_slot) = (0, 0);
        for piece in 1..=count {
            let cut = piece * sets.rows() / count;
            let end_slot = sets.event_start.partition_point(|&start| (start as usize) < cut);
            // Tied events stay together.
            let end_row = end_slot.checked_sub(1).map_or(cut, |slot| cut.max(sets.events(slot).end));
            if end_row > first_row {
                chunk_of_slot.resize(end_slot, chunks.len() as u8);
                chunks.push(Chunk {
                    index: chunks.len(),
                    rows: first_row..end_row,
                    slots: first_slot..end_slot,
                    strata: sets.stratum_at(first_row)..sets.stratum_at(end_row - 1) + 1,
                });
                (first_row, first_slot) = (end_row, end_slot);
            }
        }
        Self { chunks, chunk_of_slot }
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Chunk> {
        self.chunks.iter()
    }

    /// The chunk in which a row of `part` comes at risk, if that is before `part` begins. The row
    /// then belongs to the carries from that chunk up to the one before its own.
    #[inline(always)]
    pub fn origin(&self, sets: &RiskSets, part: &Part, span: Span) -> Option<usize> {
        let first = span.before.max(sets.slot_bounds[part.stratum]) as usize;
        (span.last > 0 && first < part.slots.start).then(|| self.chunk_of_slot[first] as usize)
    }

    /// Calls `visit(origin, position)` for each row of `chunk` that has an origin.
    #[inline(always)]
    pub fn for_each_carried(&self, sets: &RiskSets, chunk: &Chunk, mut visit: impl FnMut(usize, usize)) {
        for part in chunk.parts(sets).take(1).filter(|part| part.resumed) {
            for position in part.rows.clone() {
                if let Some(origin) = self.origin(sets, &part, sets.span(position)) {
                    visit(origin, position);
                }
            }
        }
    }

    /// Each chunk's carry, from `by_origin[chunk][origin]`: the sum over the rows of `chunk` with
    /// that [origin](Self::origin).
    pub fn carries<T: Clone>(
        &self,
        by_origin: Vec<Vec<T>>,
        zero: T,
        merge: impl Fn(&mut T, &T),
    ) -> Vec<T> {
        let mut carries = vec![zero.clone(); self.chunks.len()];
        for sums in by_origin {
            let mut entered = zero.clone();
            for (carry, sum) in carries.iter_mut().zip(&sums) {
                merge(&mut entered, sum);
                merge(carry, &entered);
            }
        }
        carries
    }
}

impl Chunk {
    #[inline(always)]
    pub fn parts<'a>(&'a self, sets: &'a RiskSets) -> impl Iterator<Item = Part> + 'a {
        let within = |range: &Range<usize>, bounds: &Range<usize>| {
            range.start.clamp(bounds.start, bounds.end)..range.end.clamp(bounds.start, bounds.end)
        };
        self.strata.clone().map(move |stratum| {
            let (rows, slots) = (sets.rows_of(stratum), sets.slots_of(stratum));
            Part {
                stratum,
                rows: within(&rows, &self.rows),
                slots: within(&slots, &self.slots),
                carried: rows.end > self.rows.end,
                resumed: slots.start < self.slots.start,
            }
        })
    }
}

impl Part {
    /// The part's slots from the last to the first.
    #[inline(always)]
    pub fn steps<'a>(&self, sets: &'a RiskSets) -> impl Iterator<Item = Step<'a>> + use<'a> {
        let mut upper = self.rows.end;
        self.slots.clone().rev().map(move |slot| {
            let events = sets.events(slot);
            let censored = events.end..std::mem::replace(&mut upper, events.start);
            Step { slot, censored, events, entering: sets.entering(slot) }
        })
    }
}
