//! Stable sorts in linear time. Blocks are split into buckets, and each bucket is then sorted in
//! the cache, so that no step jumps about in main memory and every step runs on all threads.

use crate::linalg::prefetch;
use crate::parallel::{self, BLOCK};

const BUCKETS: usize = 256;
const CELLS: u64 = 4096;

/// The items by cell, and where each cell ends.
#[inline(always)]
fn counting_sort<T: Copy + Default>(
    items: &[T],
    cells: &[u32],
    count: usize,
) -> (Vec<T>, Vec<u32>) {
    let mut out = vec![T::default(); items.len()];
    let mut next = vec![0u32; count];
    cells.iter().for_each(|&cell| next[cell as usize] += 1);
    next.iter_mut().fold(0, |start, size| start + std::mem::replace(size, start));
    for (&item, &cell) in items.iter().zip(cells) {
        let place = &mut next[cell as usize];
        out[*place as usize] = item;
        *place += 1;
    }
    (out, next)
}

/// `item(0)` to `item(len - 1)` by bucket, with each bucket sorted by `sort_bucket(bucket, members)`.
fn sort_in_buckets<T: Copy + Default + Send + Sync>(
    len: usize,
    item: impl Fn(usize) -> T + Sync + Copy,
    bucket_of: impl Fn(&T) -> u32 + Sync,
    sort_bucket: impl Fn(usize, &[T]) -> Vec<T> + Sync,
) -> Vec<T> {
    let mut ends = vec![Vec::new(); len.div_ceil(BLOCK)];
    let tasks = parallel::blocks(len).zip(&mut ends).map(|task| (task.0.len(), task));
    let staged = parallel::concat(tasks, |(block, ends)| {
        let (items, by_bucket): (Vec<T>, _);
        items = block.map(item).collect();
        (by_bucket, *ends) =
            counting_sort(&items, &items.iter().map(&bucket_of).collect::<Vec<_>>(), BUCKETS);
        by_bucket
    });
    let range = |ends: &[u32], bucket: usize| {
        bucket.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[bucket] as usize
    };
    let size = |bucket: usize| ends.iter().map(|ends| range(ends, bucket).len()).sum::<usize>();
    let filled = (0..BUCKETS).map(|bucket| (size(bucket), bucket)).filter(|(size, _)| *size > 0);
    parallel::concat(filled, |bucket| {
        let parts =
            staged.chunks(BLOCK).zip(&ends).map(|(block, ends)| &block[range(ends, bucket)]);
        let parts: Vec<&[T]> = parts.collect();
        parts.iter().for_each(|part| prefetch(part.as_ptr()));
        sort_bucket(bucket, &parts.concat())
    })
}

/// The `[key, value]` pairs from `pair(0)` to `pair(len - 1)` by their keys, which are below `keys`.
pub fn by_key(
    len: usize,
    pair: impl Fn(usize) -> [u32; 2] + Sync + Copy,
    keys: usize,
) -> Vec<[u32; 2]> {
    if (0..len).is_sorted_by_key(|index| pair(index)[0]) {
        return parallel::tabulate(len, pair);
    }
    let sort_cells = |items: &[[u32; 2]], first: usize, count: usize| {
        if count == 1 || count > 16 * items.len() {
            let mut sorted = items.to_vec();
            sorted.sort_by_key(|pair| pair[0]);
            return sorted;
        }
        let cells: Vec<u32> = items.iter().map(|pair| pair[0] - first as u32).collect();
        counting_sort(items, &cells, count).0
    };
    if len <= 2 * BLOCK {
        return sort_cells(&(0..len).map(pair).collect::<Vec<_>>(), 0, keys);
    }
    let shift = keys.div_ceil(BUCKETS).next_power_of_two().ilog2();
    let sort_bucket = |bucket, members: &[_]| sort_cells(members, bucket << shift, 1 << shift);
    sort_in_buckets(len, pair, |pair| pair[0] >> shift, sort_bucket)
}

/// The place of each of `len` items once they are sorted by `key`, and where each key's items end.
/// It is for keys so few that their counts stay in the cache.
pub fn places(
    len: usize,
    key: impl Fn(usize) -> u32 + Sync + Copy,
    keys: usize,
) -> (Vec<u32>, Vec<u32>) {
    let tasks = parallel::pieces(len, (8 * keys).max(4 * BLOCK));
    let mut next = parallel::map(tasks.clone(), |items| {
        let (mut counts, key) = (vec![0u32; keys], key);
        items.for_each(|item| counts[key(item) as usize] += 1);
        counts
    });
    let mut placed = 0;
    let end_of = |key: usize| {
        next.iter_mut().for_each(|counts| placed += std::mem::replace(&mut counts[key], placed));
        placed
    };
    let ends = (0..keys).map(end_of).collect();
    let tasks = tasks.zip(next).map(|task| (task.0.len(), task));
    let places = parallel::concat(tasks, |(items, mut next)| {
        items.map(move |item| {
            let place = &mut next[key(item) as usize];
            std::mem::replace(place, *place + 1)
        })
    });
    (places, ends)
}

/// A number, as two halves of an integer that orders as it does, and its index.
pub type Indexed = [u32; 3];

#[inline(always)]
fn indexed(number: f64, index: usize) -> Indexed {
    let bits = (number + 0.0).to_bits();
    let key = bits ^ (((bits as i64) >> 63) as u64 | 1 << 63);
    [key as u32, (key >> 32) as u32, index as u32]
}

#[inline(always)]
fn key(item: &Indexed) -> u64 {
    u64::from(item[1]) << 32 | u64::from(item[0])
}

#[inline(always)]
pub fn number(item: &Indexed) -> f64 {
    f64::from_bits(key(item) ^ (((!key(item) as i64) >> 63) as u64 | 1 << 63))
}

/// Sorts numbers. Buckets come from a sample, so any distribution fills them evenly.
pub fn by_number(len: usize, number: impl Fn(usize) -> f64 + Sync + Copy) -> Vec<Indexed> {
    let item = move |index: usize| indexed(number(index), index);
    if len <= 2 * BLOCK {
        return sort_spread(&(0..len).map(item).collect::<Vec<_>>());
    }
    let mut sample: Vec<u64> =
        (0..len).step_by(len / (8 * BUCKETS)).map(|index| key(&item(index))).collect();
    sample.sort_unstable();
    // Equal cells of the sample's range go whole to their first bucket, unless they span many.
    let splitters: [u64; BUCKETS] = std::array::from_fn(|k| sample[k * sample.len() / BUCKETS]);
    let (low, shift) = (
        splitters[1],
        ((splitters[BUCKETS - 1] - splitters[1]) / CELLS)
            .checked_ilog2()
            .map_or(0, |bits| bits + 1),
    );
    let search = |key: u64| splitters[1..].partition_point(|&splitter| splitter <= key) as u8;
    let firsts: Vec<u8> = (0..=CELLS + 1)
        .map(|cell| search(low.saturating_add(cell.saturating_mul(1 << shift)).saturating_sub(1)))
        .collect();
    let bucket_of = |item: &Indexed| {
        let cell = (key(item).saturating_sub(low) >> shift).min(CELLS) as usize;
        u32::from(if firsts[cell + 1] - firsts[cell] <= 2 {
            firsts[cell]
        } else {
            search(key(item))
        })
    };
    sort_in_buckets(len, item, bucket_of, |_, members| sort_spread(members))
}

/// Counts numbers into equal cells, about two for each, which leaves little for insertion to do.
fn sort_spread(items: &[Indexed]) -> Vec<Indexed> {
    let (low, high) =
        items.iter().map(key).fold((u64::MAX, 0), |(a, b), key| (a.min(key), b.max(key)));
    let shift =
        ((high - low) / (4 * items.len() as u64)).checked_ilog2().map_or(0, |bits| bits + 1);
    let cells: Vec<u32> = items.iter().map(|item| ((key(item) - low) >> shift) as u32).collect();
    let mut out = counting_sort(items, &cells, ((high - low) >> shift) as usize + 1).0;
    let mut moves = 0;
    for next in 1..out.len() {
        let mut at = next;
        while at > 0 && key(&out[at]) < key(&out[at - 1]) {
            out.swap(at, at - 1);
            at -= 1;
        }
        moves += next - at;
        if moves > 4 * out.len() {
            out.sort_by_key(key);
            break;
        }
    }
    out
}
