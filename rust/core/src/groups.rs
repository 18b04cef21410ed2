//! Items grouped by a small whole-number key: the counting sort behind every ordering of rows.

use crate::parallel::{self, BLOCK, ScatteredIndices};

/// The members of each group, in the order in which they were given.
#[derive(Debug, Clone)]
pub struct Groups {
    /// Group `g` is `members[bounds[g]..bounds[g + 1]]`.
    pub bounds: Vec<u32>,
    pub members: Vec<u32>,
}

impl Groups {
    /// Sorts `len` items into `count` groups. `item` gives the group and the member to store, or
    /// `None` to leave the item out.
    pub fn new(len: usize, count: usize, item: impl Fn(usize) -> Option<(u32, u32)> + Sync) -> Self {
        // Each task counts into a table of its own, which only pays while the tables are small.
        let tasks = (len / (4 * count).max(BLOCK)).clamp(1, 16);
        let pieces = parallel::pieces(len.max(1), len.div_ceil(tasks));
        let items = |piece: std::ops::Range<usize>| (piece.start..piece.end.min(len)).filter_map(&item);
        let mut next = parallel::map(pieces.clone(), |piece| {
            let mut sizes = vec![0u32; count];
            items(piece).for_each(|(group, _)| sizes[group as usize] += 1);
            sizes
        });
        let mut bounds = Vec::with_capacity(count + 1);
        let mut total = 0;
        for group in 0..count {
            bounds.push(total);
            for sizes in &mut next {
                total += std::mem::replace(&mut sizes[group], total);
            }
        }
        bounds.push(total);
        let members = ScatteredIndices::zeros(total as usize);
        parallel::map(pieces.zip(next), |(piece, mut next)| {
            items(piece).for_each(|(group, member)| {
                members.write(next[group as usize] as usize, &[member]);
                next[group as usize] += 1;
            });
        });
        Self { bounds, members: members.into_vec() }
    }

    /// The rows that have each code.
    pub fn of_codes(codes: &[u32], count: usize) -> Self {
        Self::new(codes.len(), count, |row| Some((codes[row], row as u32)))
    }

    pub fn count(&self) -> usize {
        self.bounds.len() - 1
    }

    #[inline(always)]
    pub fn get(&self, group: usize) -> &[u32] {
        &self.members[self.bounds[group] as usize..self.bounds[group + 1] as usize]
    }
}

/// Codes 0, 1, .. for whole numbers in sorted order, and the distinct numbers. `None` where they
/// are spread so widely that a hash table is the better tool.
pub fn dense_codes(values: &[i64]) -> Option<(Vec<u32>, Vec<i64>)> {
    let extremes = parallel::map(values.chunks(BLOCK), |block| {
        block.iter().fold((i64::MAX, i64::MIN), |(low, high), &v| (low.min(v), high.max(v)))
    });
    let (low, high) = extremes.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
    let range = usize::try_from(high.checked_sub(low)?).ok()?;
    if range > 2 * values.len() + 1024 {
        return None;
    }
    let mut code_of = vec![0u32; range + 1];
    values.iter().for_each(|&value| code_of[(value - low) as usize] = 1);
    let mut levels = Vec::new();
    for (offset, code) in code_of.iter_mut().enumerate().filter(|(_, seen)| **seen == 1) {
        *code = levels.len() as u32;
        levels.push(low + offset as i64);
    }
    let codes = parallel::tabulate(values.len(), |row| code_of[(values[row] - low) as usize]);
    Some((codes, levels))
}
