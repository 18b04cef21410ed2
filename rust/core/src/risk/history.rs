//! The rows of each subject in time order.

use super::Rows;
use crate::groups::Groups;
use crate::parallel;

/// Each subject's rows, ordered by entry and then exit.
pub struct Histories<'a> {
    pub subjects: Groups,
    rows: Rows<'a>,
}

/// Orders the rows of `count` subjects.
pub fn histories<'a>(rows: &Rows<'a>, subject: &[u32], count: usize) -> Histories<'a> {
    let mut subjects = Groups::of_codes(subject, count);
    let time = |&row: &u32| interval(rows, row);
    for bounds in subjects.bounds.windows(2) {
        let own = &mut subjects.members[bounds[0] as usize..bounds[1] as usize];
        if !own.is_sorted_by_key(time) {
            own.sort_by_key(time);
        }
    }
    Histories { subjects, rows: *rows }
}

/// A row's entry and exit ticks. No entry comes before every tick.
fn interval(rows: &Rows, row: u32) -> (Option<u32>, Option<u32>) {
    (rows.entry.map(|entry| entry[row as usize]), Some(rows.exit[row as usize]))
}

impl Histories<'_> {
    /// Pairs of rows of one subject, the second of which begins before the first has ended.
    pub fn overlaps(&self) -> Vec<[u32; 2]> {
        let mut overlaps = Vec::new();
        for subject in 0..self.subjects.count() {
            let (mut longest, mut reached) = (0, None);
            for &row in self.subjects.get(subject) {
                let (entry, exit) = interval(&self.rows, row);
                if entry < reached {
                    overlaps.push([longest, row]);
                }
                if exit > reached {
                    (longest, reached) = (row, exit);
                }
            }
        }
        overlaps
    }

    /// For each row, whether the subject's next row takes over at once in the same stratum.
    pub fn continued(&self) -> Vec<bool> {
        let rows = &self.rows;
        let mut continued = vec![false; rows.exit.len()];
        for subject in 0..self.subjects.count() {
            for pair in self.subjects.get(subject).windows(2) {
                continued[pair[0] as usize] = interval(rows, pair[1]).0
                    == interval(rows, pair[0]).1
                    && rows.stratum_of(pair[0] as usize) == rows.stratum_of(pair[1] as usize);
            }
        }
        continued
    }
}

/// [`Histories::overlaps`], without the sorting where the rows are already in order and have none.
pub fn overlaps(rows: &Rows, subject: &[u32], count: usize) -> Vec<[u32; 2]> {
    let follows = |entry: &[u32]| {
        let in_order = parallel::map(parallel::blocks(subject.len().saturating_sub(1)), |block| {
            let later = block.start + 1..block.end + 1;
            let subjects = subject[block.clone()].iter().zip(&subject[later.clone()]);
            let pairs = subjects.zip(rows.exit[block].iter().zip(&entry[later]));
            pairs.fold(true, |all, ((a, b), (exit, entry))| {
                all & ((a < b) | ((a == b) & (exit <= entry)))
            })
        });
        in_order.into_iter().all(|block| block)
    };
    if !crate::GUARDED || rows.entry.is_some_and(follows) {
        Vec::new()
    } else {
        histories(rows, subject, count).overlaps()
    }
}
