//! Stable sorts in linear time. Blocks are split into buckets, and each bucket is then sorted in
//! the cache, so that no step jumps about in main memory and every step runs on all threads.

use crate::parallel::{self, BLOCK};

const BUCKETS: usize = 256;

/// Puts `items` into `out` by cell, and returns where each cell ends.
#[inline(always)]
fn counting_sort<T: Copy>(items: &[T], cells: &[u32], count: usize, out: &mut [T]) -> Vec<u32> {
    let mut next = vec![0u32; count];
    cells.iter().for_each(|&cell| next[cell as usize] += 1);
    next.iter_mut().fold(0, |start, size| start + std::mem::replace(size, start));
    for (&item, &cell) in items.iter().zip(cells) {
        let place = &mut next[cell as usize];
        out[*place as usize] = item;
        *place += 1;
    }
    next
}

/// Sorts `items` by bucket, and each bucket by `sort_bucket(bucket, members, out)`.
fn sort_in_buckets<T: Copy + Send + Sync>(
    items: &mut [T],
    staged: &mut [T],
    bucket_of: impl Fn(&T) -> u32 + Sync,
    sort_bucket: impl Fn(usize, &[T], &mut [T]) + Sync,
) {
    let ends = parallel::map(items.chunks(BLOCK).zip(staged.chunks_mut(BLOCK)), |(block, out)| {
        counting_sort(block, &block.iter().map(&bucket_of).collect::<Vec<_>>(), BUCKETS, out)
    });
    let range = |ends: &[u32], bucket: usize| {
        bucket.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[bucket] as usize
    };
    let sizes = (0..BUCKETS).map(|bucket| ends.iter().map(|ends| range(ends, bucket).len()).sum());
    parallel::map(parallel::split(items, sizes).enumerate(), |(bucket, out)| {
        let mut members = Vec::with_capacity(out.len());
        for (block, ends) in staged.chunks(BLOCK).zip(&ends) {
            members.extend_from_slice(&block[range(ends, bucket)]);
        }
        if !members.is_empty() {
            sort_bucket(bucket, &members, out);
        }
    });
}

/// Sorts `[key, value]` pairs by their keys, which are below `keys`.
pub fn by_key(pairs: &mut [[u32; 2]], keys: usize) {
    if pairs.is_sorted_by_key(|pair| pair[0]) {
        return;
    }
    let sort_cells = |items: &[[u32; 2]], first: usize, count: usize, out: &mut [[u32; 2]]| {
        if count == 1 || count > 16 * items.len() {
            out.copy_from_slice(items);
            out.sort_by_key(|pair| pair[0]);
        } else {
            let cells: Vec<u32> = items.iter().map(|pair| pair[0] - first as u32).collect();
            counting_sort(items, &cells, count, out);
        }
    };
    if pairs.len() <= 2 * BLOCK {
        let unsorted = pairs.to_vec();
        return sort_cells(&unsorted, 0, keys, pairs);
    }
    let shift = keys.div_ceil(BUCKETS).next_power_of_two().ilog2();
    sort_in_buckets(
        pairs,
        &mut vec![[0; 2]; pairs.len()],
        |pair| pair[0] >> shift,
        |bucket, members, out| sort_cells(members, bucket << shift, 1 << shift, out),
    );
}

/// A number, as two halves of an integer that orders as it does, and its index.
pub type Indexed = [u32; 3];

#[inline(always)]
pub fn indexed(number: f64, index: usize) -> Indexed {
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
pub fn by_number(items: &mut [Indexed]) {
    if items.len() <= 2 * BLOCK {
        let unsorted = items.to_vec();
        return sort_spread(&unsorted, items);
    }
    let mut sample: Vec<u64> = items.iter().step_by(items.len() / (8 * BUCKETS)).map(key).collect();
    sample.sort_unstable();
    let splitters: [u64; BUCKETS] = std::array::from_fn(|k| sample[k * sample.len() / BUCKETS]);
    let bucket_of = |item: &Indexed| {
        (0..BUCKETS.ilog2()).rev().fold(0, |bucket, level| {
            bucket
                + (u32::from(splitters[(bucket + (1 << level)) as u8 as usize] <= key(item))
                    << level)
        })
    };
    let mut staged = vec![[0; 3]; items.len()];
    sort_in_buckets(items, &mut staged, bucket_of, |_, members, out| sort_spread(members, out));
}

/// Counts numbers into equal cells, about two for each, which leaves little for insertion to do.
fn sort_spread(items: &[Indexed], out: &mut [Indexed]) {
    let (low, high) =
        items.iter().map(key).fold((u64::MAX, 0), |(a, b), key| (a.min(key), b.max(key)));
    let shift =
        ((high - low) / (4 * items.len() as u64)).checked_ilog2().map_or(0, |bits| bits + 1);
    let cells: Vec<u32> = items.iter().map(|item| ((key(item) - low) >> shift) as u32).collect();
    counting_sort(items, &cells, ((high - low) >> shift) as usize + 1, out);
    let mut moves = 0;
    for next in 1..out.len() {
        let mut at = next;
        while at > 0 && key(&out[at]) < key(&out[at - 1]) {
            out.swap(at, at - 1);
            at -= 1;
        }
        moves += next - at;
        if moves > 4 * out.len() {
            return out.sort_by_key(key);
        }
    }
}
