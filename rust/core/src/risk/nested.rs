//! Gather and spread without any subtraction, for data on which subtraction loses the answer.
//!
//! A row's range of slots is cut in two at its roundest binary index. The pieces that share a cut
//! point and a side are nested, so one walk that only adds serves them all. A slot is walked at
//! most once for each power of two, which makes the cost `rows + slots * log(slots)`.

use super::RiskSets;

/// Something that terms can be added to, but not taken from.
pub trait Accumulator {
    fn clear(&mut self);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Piece {
    /// The slot next to the cut, which every piece of a walk covers.
    anchor: u32,
    leftward: bool,
    /// How many slots the piece covers.
    reach: u32,
    position: u32,
}

impl Piece {
    fn slot(self, distance: u32) -> usize {
        (if self.leftward { self.anchor - distance } else { self.anchor + distance }) as usize
    }
}

/// The slots that each row survives, which leaves out the slot of its own event.
#[derive(Debug, Clone)]
pub struct Nested {
    pieces: Vec<Piece>,
}

impl Nested {
    pub fn new(sets: &RiskSets) -> Self {
        let mut pieces = Vec::with_capacity(sets.rows());
        for stratum in 0..sets.strata() {
            let opening = sets.slot_bounds[stratum];
            for position in sets.rows_of(stratum) {
                let span = sets.span(position);
                let first = span.before.max(opening);
                let end = span.last - u32::from(sets.is_event(position));
                if end <= first {
                    continue;
                }
                let cut = match (first ^ (end - 1)).checked_ilog2() {
                    Some(bit) if first > opening => (end - 1) >> bit << bit,
                    _ => first,
                };
                let position = position as u32;
                pieces.push(Piece { anchor: cut, leftward: false, reach: end - cut, position });
                if cut > first {
                    pieces.push(Piece {
                        anchor: cut - 1,
                        leftward: true,
                        reach: cut - first,
                        position,
                    });
                }
            }
        }
        pieces.sort_unstable();
        Self { pieces }
    }

    fn walks(&self) -> impl Iterator<Item = &[Piece]> {
        self.pieces.chunk_by(|a, b| (a.anchor, a.leftward) == (b.anchor, b.leftward))
    }

    /// Calls `visit(sum, slot)` with sums over rows that together are the slot's survivors.
    pub fn gather<A: Accumulator>(
        &self,
        sum: &mut A,
        mut add_row: impl FnMut(&mut A, usize),
        mut visit: impl FnMut(&A, usize),
    ) {
        for walk in self.walks() {
            sum.clear();
            for (index, piece) in walk.iter().enumerate().rev() {
                add_row(sum, piece.position as usize);
                let shorter = index.checked_sub(1).map_or(0, |index| walk[index].reach);
                (shorter..piece.reach).for_each(|distance| visit(sum, piece.slot(distance)));
            }
        }
    }

    /// For each `add_row` of [`Self::gather`] in turn, the total over the slots that the sum then
    /// visits. `add_slot` returns the total so far.
    pub fn totals<A: Accumulator>(
        &self,
        sum: &mut A,
        mut add_slot: impl FnMut(&mut A, usize) -> f64,
    ) -> std::vec::IntoIter<f64> {
        let mut totals = Vec::with_capacity(self.pieces.len());
        for walk in self.walks() {
            sum.clear();
            let (first, mut covered, mut total) = (totals.len(), 0, f64::NAN);
            for piece in walk {
                (covered..piece.reach)
                    .for_each(|distance| total = add_slot(sum, piece.slot(distance)));
                covered = piece.reach;
                totals.push(total);
            }
            totals[first..].reverse();
        }
        totals.into_iter()
    }

    /// Calls `visit(sum, position)` with sums over slots that together are those the row survives.
    pub fn spread<A: Accumulator>(
        &self,
        sum: &mut A,
        mut add_slot: impl FnMut(&mut A, usize),
        mut visit: impl FnMut(&A, usize),
    ) {
        for walk in self.walks() {
            sum.clear();
            let mut covered = 0;
            for piece in walk {
                (covered..piece.reach).for_each(|distance| add_slot(sum, piece.slot(distance)));
                covered = piece.reach;
                visit(sum, piece.position as usize);
            }
        }
    }
}
