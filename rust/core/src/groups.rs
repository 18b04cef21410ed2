//! Items grouped by a small whole-number key.

use crate::parallel::{self, BLOCK};
use crate::sort;

/// The members of each group, in the order in which they were given.
#[derive(Debug, Clone)]
pub struct Groups {
    /// Group `g` is `members[bounds[g]..bounds[g + 1]]`.
    pub bounds: Vec<u32>,
    pub members: Vec<u32>,
}

impl Groups {
    /// Sorts `[group, member]` pairs into `count` groups.
    pub fn new(pairs: Vec<[u32; 2]>, count: usize) -> Self {
        let pairs = &pairs[..];
        Self::of(pairs.len(), move |index| pairs[index], count)
    }

    /// [`Self::new`] for the pairs from `pair(0)` to `pair(len - 1)`.
    pub fn of(len: usize, pair: impl Fn(usize) -> [u32; 2] + Sync + Copy, count: usize) -> Self {
        let pairs = &sort::by_key(len, pair, count)[..];
        let mut bounds = vec![0; count + 1];
        for (end, pair) in (1..).zip(pairs) {
            bounds[pair[0] as usize + 1] = end;
        }
        bounds.iter_mut().fold(0, |previous, bound| {
            *bound = previous.max(*bound);
            *bound
        });
        Self { bounds, members: parallel::tabulate(len, move |at| pairs[at][1]) }
    }

    /// The rows that have each code.
    pub fn of_codes(codes: &[u32], count: usize) -> Self {
        Self::of(codes.len(), move |row| [codes[row], row as u32], count)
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
    let code_of = &code_of[..];
    let codes = parallel::tabulate(values.len(), move |row| code_of[(values[row] - low) as usize]);
    Some((codes, levels))
}
