//! Times become ticks: indices into one sorted list, in which near-equal times are one.

use crate::error::{Result, require};
use crate::parallel::{self, BLOCK, ScatteredIndices};

/// The pooled start and stop times, and each row's place among them.
#[derive(Debug, Clone)]
pub struct Timeline {
    /// Increasing. For whole numbers it may hold times that no row uses.
    pub times: Vec<f64>,
    pub entry: Option<Vec<u32>>,
    pub exit: Vec<u32>,
}

struct Survey {
    low: f64,
    high: f64,
    whole: bool,
    finite: bool,
}

impl Timeline {
    /// Times within `tolerance` of each other, relative to their size, merge into the smallest.
    pub fn new(start: Option<&[f64]>, stop: &[f64], tolerance: f64) -> Result<Self> {
        let rows = stop.len();
        require(rows > 0 && rows < 1 << 30, "there must be between 1 and 2^30 rows")?;
        require(start.is_none_or(|start| start.len() == rows), "start and stop differ in length")?;
        let starts = start.unwrap_or(&[]);
        let Survey { low, high, whole, finite } = survey(starts, stop);
        require(finite, "times must be finite")?;
        if whole && high - low <= (rows + 8192) as f64 {
            let ticks = |times: &[f64]| parallel::tabulate(rows, |row| (times[row] - low) as u32);
            let times = (0..=(high - low) as u32).map(|tick| low + f64::from(tick)).collect();
            return Ok(Self { times, entry: start.map(ticks), exit: ticks(stop) });
        }
        let pooled = |index: usize| if index < rows { stop[index] } else { starts[index - rows] };
        let (mut order, mut times) = sort_times(rows + starts.len(), pooled, low, high);
        merge_times(&mut times, &mut order, tolerance);
        let (exit, entry) = (ScatteredIndices::zeros(rows), ScatteredIndices::zeros(starts.len()));
        parallel::map(order.chunks(BLOCK), |block| {
            for &packed in block {
                let (tick, index) = ((packed >> 32) as u32, packed as u32 as usize);
                match index.checked_sub(rows) {
                    None => exit.write(index, &[tick]),
                    Some(row) => entry.write(row, &[tick]),
                }
            }
        });
        Ok(Self { times, entry: start.map(|_| entry.into_vec()), exit: exit.into_vec() })
    }
}

#[inline(always)]
fn is_whole(time: f64) -> bool {
    // Adding 2^52 rounds a fraction away, and unlike `trunc` it vectorises on every machine.
    const ROUNDER: f64 = (1u64 << 52) as f64;
    (time.abs() >= ROUNDER) | ((time.abs() + ROUNDER) - ROUNDER == time.abs())
}

fn survey(start: &[f64], stop: &[f64]) -> Survey {
    let blocks = start.chunks(BLOCK).chain(stop.chunks(BLOCK));
    let of_block = |block: &[f64]| {
        let mut survey = Survey { low: block[0], high: block[0], whole: true, finite: true };
        for &time in block {
            survey.low = if time < survey.low { time } else { survey.low };
            survey.high = if time > survey.high { time } else { survey.high };
            survey.whole &= is_whole(time);
            survey.finite &= time.is_finite();
        }
        survey
    };
    let surveys = match stop.len() {
        ..BLOCK => blocks.map(of_block).collect(),
        _ => parallel::map(blocks, of_block),
    };
    let merge = |a: Survey, b: Survey| Survey {
        low: a.low.min(b.low),
        high: a.high.max(b.high),
        whole: a.whole && b.whole,
        finite: a.finite && b.finite,
    };
    surveys.into_iter().reduce(merge).expect("there is at least one row")
}

/// An integer that orders as the number does.
fn sort_key(time: f64) -> u64 {
    let bits = (time + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

/// The indices in time order, and the times in that order.
///
/// Sorting plain integers is much faster than sorting pairs, so each integer holds the leading
/// bits of a time above its index. The few times that those bits cannot tell apart are put in
/// order afterwards.
fn sort_times(
    len: usize,
    time: impl Fn(usize) -> f64 + Sync,
    low: f64,
    high: f64,
) -> (Vec<u64>, Vec<f64>) {
    let index_bits = len.ilog2() + 1;
    let index_mask = (1 << index_bits) - 1;
    let lost_bits = index_bits.saturating_sub((sort_key(high) - sort_key(low)).leading_zeros());
    let mut order = parallel::sort(parallel::tabulate(len, |index| {
        (sort_key(time(index)) - sort_key(low)) >> lost_bits << index_bits | index as u64
    }));
    let mut times = parallel::tabulate(len, |rank| time((order[rank] & index_mask) as usize) + 0.0);
    let mut rank = 1;
    while rank < len {
        if times[rank] < times[rank - 1] {
            let alike = |packed: &&u64| **packed >> index_bits == order[rank] >> index_bits;
            let first = rank - order[..rank].iter().rev().take_while(alike).count();
            rank += order[rank..].iter().take_while(alike).count();
            order[first..rank].sort_by_key(|packed| sort_key(time((packed & index_mask) as usize)));
            times[first..rank].sort_unstable_by(f64::total_cmp);
        }
        rank += 1;
    }
    order.iter_mut().for_each(|packed| *packed &= index_mask);
    (order, times)
}

/// Leaves the distinct times in `times`, and puts each index's tick in the high half of `order`.
///
/// A time is compared with the first of its run, so that close times never chain into a wide run.
fn merge_times(times: &mut Vec<f64>, order: &mut [u64], tolerance: f64) {
    let mut tick = 0;
    let mut first = times[0];
    for (rank, packed) in order.iter_mut().enumerate() {
        let time = times[rank];
        let close = time - first <= tolerance * time.abs().max(first.abs());
        if !close || (time != first && is_whole(time) && is_whole(first)) {
            tick += 1;
            times[tick] = time;
            first = time;
        }
        *packed |= (tick as u64) << 32;
    }
    times.truncate(tick + 1);
    times.shrink_to_fit();
}
