//! Putting rows in order of stratum and exit, with events before censorings at the same time.

use super::Rows;
use crate::groups::Groups;
use crate::parallel::{self, ScatteredIndices};
use crate::sort;

/// Up to this many keys can be counted in the cache.
const FEW_KEYS: usize = 1 << 15;

pub struct Ordered {
    /// By position, twice the exit tick plus 1 for a censoring.
    pub keys: Vec<u32>,
    /// The row at each position.
    pub order: Vec<u32>,
    /// The position of each row, where sorting gave it.
    pub positions: Option<Vec<u32>>,
    /// Where each stratum begins, and then the number of rows.
    pub bounds: Vec<u32>,
}

/// For each place, the index that has it.
pub fn inverse(places: &[u32]) -> Vec<u32> {
    let inverse = ScatteredIndices::zeros(places.len());
    parallel::map(parallel::blocks(places.len()), |block| {
        for (index, &place) in block.clone().zip(&places[block]) {
            inverse.write(place as usize, &[index as u32]);
        }
    });
    inverse.into_vec()
}

impl Ordered {
    pub fn new(rows: &Rows) -> Self {
        let Rows { exit, event, stratum, strata, .. } = *rows;
        let (len, keys) = (exit.len(), 2 * rows.times.len());
        let key = move |row: usize| 2 * exit[row] + u32::from(!event[row]);
        let Some(stratum) = stratum else { return Self::by_one_key(len, key, 1, keys) };
        if strata * keys <= (16 * len).min(u32::MAX as usize) {
            // A few strata fit into the same key, which saves a second sort.
            return Self::by_one_key(
                len,
                move |row| stratum[row] * keys as u32 + key(row),
                strata,
                keys,
            );
        }
        let Groups { bounds, mut members } = Groups::of_codes(stratum, strata);
        if bounds.windows(2).all(|bounds| bounds[1] - bounds[0] <= 32) {
            // Matched sets are sorted where they lie.
            for bounds in bounds.windows(2) {
                members[bounds[0] as usize..bounds[1] as usize]
                    .sort_by_key(|&row| key(row as usize));
            }
        } else {
            let by_time = &Self::by_one_key(len, key, 1, keys).order[..];
            members =
                Groups::of(len, move |at| [stratum[by_time[at] as usize], by_time[at]], strata)
                    .members;
        }
        let order = &members[..];
        let keys = parallel::tabulate(len, move |at| key(order[at] as usize));
        Self { keys, order: members, positions: None, bounds }
    }

    /// `key(row)` is the stratum times `keys`, plus the row's key within it.
    fn by_one_key(
        len: usize,
        key: impl Fn(usize) -> u32 + Sync + Copy,
        strata: usize,
        keys: usize,
    ) -> Self {
        if strata * keys <= FEW_KEYS.min(len) {
            let (positions, ends) = sort::places(len, key, strata * keys);
            let mut by_position = Vec::with_capacity(len);
            for (&end, key) in ends.iter().zip((0..keys as u32).cycle()) {
                by_position.resize(end as usize, key);
            }
            let bounds =
                [0].into_iter().chain(ends.chunks(keys).map(|ends| ends[keys - 1])).collect();
            return Self {
                keys: by_position,
                order: inverse(&positions),
                positions: Some(positions),
                bounds,
            };
        }
        let pairs = &sort::by_key(len, move |row| [key(row), row as u32], strata * keys)[..];
        let bound = |stratum: usize| {
            pairs.partition_point(|pair| (pair[0] as usize) < stratum * keys) as u32
        };
        let bounds: Vec<u32> = (0..=strata).map(bound).collect();
        let by_stratum = bounds.windows(2).enumerate().flat_map(|(stratum, bounds)| {
            let own = pairs[bounds[0] as usize..bounds[1] as usize].chunks(parallel::BLOCK);
            own.map(move |pairs| (pairs.len(), (pairs, (stratum * keys) as u32)))
        });
        let keys = parallel::concat(by_stratum, |(pairs, first)| {
            pairs.iter().map(move |pair| pair[0] - first)
        });
        Self {
            keys,
            order: parallel::tabulate(len, move |at| pairs[at][1]),
            positions: None,
            bounds,
        }
    }
}
