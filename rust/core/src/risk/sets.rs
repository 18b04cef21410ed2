//! Rows in time order, each mapped once to the slots at which it is at risk.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use super::order::{Ordered, inverse};
use crate::error::{Result, require};
use crate::groups::Groups;
use crate::linalg::prefetch;
use crate::parallel::{self, BLOCK};

/// Counting-process rows in the caller's order. A row is at risk at the ticks in `(entry, exit]`.
#[derive(Debug, Clone, Copy)]
pub struct Rows<'a> {
    /// The time of each tick.
    pub times: &'a [f64],
    /// Without it, rows are at risk from the beginning.
    pub entry: Option<&'a [u32]>,
    pub exit: &'a [u32],
    pub event: &'a [bool],
    /// Codes below `strata`.
    pub stratum: Option<&'a [u32]>,
    pub strata: usize,
    /// Positive sampling weights.
    pub weight: Option<&'a [f64]>,
    /// How many identical subjects each row stands for.
    pub freq: Option<&'a [f64]>,
    /// The positive size of each event. Only mean functions, smoothed rates and Cox models with
    /// Breslow or Efron ties read it.
    pub mark: Option<&'a [f64]>,
}

impl<'a> Rows<'a> {
    /// Unweighted rows in one stratum.
    pub fn new(timeline: &'a super::Timeline, event: &'a [bool]) -> Self {
        let (times, entry, exit) = (&timeline.times, timeline.entry.as_deref(), &timeline.exit);
        let (weight, freq, mark) = (None, None, None);
        Self { times, entry, exit, event, stratum: None, strata: 1, weight, freq, mark }
    }

    /// Weight times frequency.
    #[inline(always)]
    pub fn weight(&self, row: usize) -> f64 {
        self.weight.map_or(1.0, |weight| weight[row]) * self.freq.map_or(1.0, |freq| freq[row])
    }

    #[inline(always)]
    pub fn stratum_of(&self, row: usize) -> usize {
        self.stratum.map_or(0, |stratum| stratum[row] as usize)
    }

    fn check(&self) -> Result<()> {
        let lengths = [
            Some(self.event.len()),
            self.entry.map(<[_]>::len),
            self.stratum.map(<[_]>::len),
            self.weight.map(<[_]>::len),
            self.freq.map(<[_]>::len),
            self.mark.map(<[_]>::len),
        ];
        let rows = self.exit.len();
        require(rows > 0, "there are no rows")?;
        require(lengths.into_iter().flatten().all(|len| len == rows), "columns differ in length")?;
        let before_exit =
            |entry: &[u32]| entry.iter().zip(self.exit).fold(true, |all, (a, b)| all & (a < b));
        require(self.entry.is_none_or(before_exit), "every entry must come before its exit")
    }
}

/// Which times get a slot.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Grid {
    Events,
    /// Censoring times too, as a table of a curve needs.
    Exits,
    /// Every time, as an integral over time needs. There must be one stratum.
    Ticks,
}

/// Where a row is at risk, as two indices into running totals that restart in each stratum.
///
/// Index `slot + 1` is the total up to and including `slot`, and index 0 holds zero. So a sum over
/// the row's slots is `total[last] - total[before]`. A row that is never at risk has 0 for both.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Span {
    /// The row's first slot, or 0 if it is at risk from its stratum's first slot.
    pub before: u32,
    /// One past the row's last slot.
    pub last: u32,
}

impl Span {
    /// Whether the row is at risk at `slot`, which must lie in its stratum.
    #[inline(always)]
    pub fn covers(self, slot: usize) -> bool {
        (self.before as usize..self.last as usize).contains(&slot)
    }
}

/// Rows ordered by stratum and exit, with events before censorings at the same time.
#[derive(Debug, Clone)]
pub struct RiskSets {
    order: Vec<u32>,
    positions: Option<Vec<u32>>,
    event: Vec<bool>,
    weight: Option<Vec<f64>>,
    freq: Option<Vec<f64>>,
    pub(super) mark: Option<Vec<f64>>,
    spans: Vec<Span>,
    pub(super) row_bounds: Vec<u32>,
    pub(super) slot_bounds: Vec<u32>,
    ticks: Vec<u32>,
    /// Each slot's event rows are the positions from `event_start` up to `event_end`.
    pub(super) event_start: Vec<u32>,
    pub(super) event_end: Vec<u32>,
    has_late_entry: bool,
    late: OnceLock<Groups>,
    /// Whether each slot is the first of its stratum.
    pub(super) opens: Vec<bool>,
    /// Whether every row that leaves after its stratum's first slot is at risk at some slot.
    pub(super) all_exposed: bool,
}

impl RiskSets {
    pub fn new(rows: &Rows, grid: Grid) -> Result<Self> {
        rows.check()?;
        let Ordered { keys, order, positions, bounds: row_bounds } = Ordered::new(rows);
        let keys = &keys[..];
        let freq = rows.freq.map(|freq| parallel::take(freq, &order));
        let mut weight =
            rows.weight.map(|weight| parallel::take(weight, &order)).or_else(|| freq.clone());
        if let (Some(weight), Some(freq), Some(_)) = (&mut weight, &freq, rows.weight) {
            weight.iter_mut().zip(freq).for_each(|(weight, freq)| *weight *= freq);
        }
        let mut sets = Self {
            event: parallel::tabulate(keys.len(), move |at| keys[at] & 1 == 0),
            weight,
            freq,
            mark: rows.mark.map(|mark| parallel::take(mark, &order)),
            spans: Vec::new(),
            order,
            positions,
            row_bounds,
            slot_bounds: vec![0],
            ticks: Vec::new(),
            event_start: Vec::new(),
            event_end: Vec::new(),
            has_late_entry: false,
            late: OnceLock::new(),
            opens: Vec::new(),
            all_exposed: true,
        };
        if grid == Grid::Ticks {
            require(rows.strata == 1, "a slot at every time is for one stratum")?;
            sets.slot_each_tick(keys, rows.times.len() as u32);
        } else {
            sets.find_slots(keys, grid);
        }
        if let Some(entry) = rows.entry {
            sets.delay_entries(entry, rows.times.len());
        }
        Ok(sets)
    }

    fn slot_each_tick(&mut self, keys: &[u32], ticks: u32) {
        let below = |key: usize| keys.partition_point(|&own| (own as usize) < key) as u32;
        self.event_start = parallel::tabulate(ticks as usize, |tick| below(2 * tick));
        self.event_end = parallel::tabulate(ticks as usize, |tick| below(2 * tick + 1));
        self.spans = keys.iter().map(|key| Span { before: 0, last: (key >> 1) + 1 }).collect();
        (self.ticks, self.slot_bounds) = ((0..ticks).collect(), vec![0, ticks]);
        self.opens = (0..ticks).map(|tick| tick == 0).collect();
    }

    /// Written without branches on the data, which would be mispredicted at every other row.
    fn find_slots(&mut self, keys: &[u32], grid: Grid) {
        let every_exit = grid == Grid::Exits;
        // For each position of a block: whether a slot begins there, and its stratum.
        let beginnings = |block: Range<usize>| {
            let first = self.stratum_at(block.start);
            let is_within = block.start > self.row_bounds[first] as usize;
            let mut previous =
                (first, if is_within { keys[block.start - 1] >> 1 } else { u32::MAX });
            self.with_strata(block.clone()).zip(&keys[block]).map(move |((_, stratum), key)| {
                let is_new = (stratum != previous.0) | (key >> 1 != previous.1);
                previous = (stratum, key >> 1);
                (is_new & ((key & 1 == 0) | every_exit), stratum)
            })
        };
        let by_block = parallel::map(parallel::blocks(keys.len()), |block| {
            let (mut starts, mut count) = (vec![0u32; block.len() + 1], 0);
            for (position, (begins, _)) in (block.start as u32..).zip(beginnings(block)) {
                starts[count] = position;
                count += usize::from(begins);
            }
            starts.truncate(count);
            starts.shrink_to_fit();
            starts
        });
        let starts = parallel::concat(by_block.into_iter().map(|own| (own.len(), own)), |own| own);
        let mut slot_bounds = vec![0];
        for bounds in self.row_bounds.windows(2) {
            let later = &starts[slot_bounds[slot_bounds.len() - 1] as usize..];
            let own = later[..later.len().min((bounds[1] - bounds[0]) as usize)]
                .partition_point(|&start| start < bounds[1]);
            slot_bounds.push((starts.len() - later.len() + own) as u32);
        }
        let tasks = parallel::blocks(keys.len()).map(|block| (block.len(), block));
        let spans = parallel::concat(tasks, |block| {
            let mut slots = starts.partition_point(|&start| (start as usize) < block.start) as u32;
            let slot_bounds = &slot_bounds[..];
            beginnings(block).map(move |(begins, stratum)| {
                slots += u32::from(begins);
                Span { before: 0, last: slots * u32::from(slots > slot_bounds[stratum]) }
            })
        });
        (self.spans, self.slot_bounds) = (spans, slot_bounds);
        let (start, event) = (&starts[..], &self.event[..]);
        self.ticks = parallel::tabulate(start.len(), move |slot| keys[start[slot] as usize] >> 1);
        self.event_end = parallel::tabulate(start.len(), move |slot| {
            let (first, next) =
                (start[slot], start.get(slot + 1).map_or(keys.len(), |&next| next as usize));
            // Whatever follows a slot's events is censored, or it would open a slot of its own.
            let own = &event[first as usize..next];
            match own[1.min(own.len() - 1)] & (own.len() > 1) {
                true => first + own.partition_point(|&event| event) as u32,
                false => first + u32::from(own[0]),
            }
        });
        self.opens = vec![false; starts.len()];
        for bounds in self.slot_bounds.windows(2).filter(|bounds| bounds[0] < bounds[1]) {
            self.opens[bounds[0] as usize] = true;
        }
        self.event_start = starts;
    }

    fn delay_entries(&mut self, entry: &[u32], ticks: usize) {
        let strata = self.strata();
        let slot_ticks = |stratum: usize| &self.ticks[self.slots_of(stratum)];
        // Where it is small, a table of the slots up to each tick replaces a search for each row.
        let table = (strata * ticks <= 2 * entry.len()).then(|| {
            let mut table = vec![0u32; strata * ticks];
            for (stratum, counts) in table.chunks_mut(ticks).enumerate() {
                slot_ticks(stratum).iter().for_each(|&tick| counts[tick as usize] = 1);
                (1..ticks).for_each(|tick| counts[tick] += counts[tick - 1]);
            }
            table
        });
        let mut spans = std::mem::take(&mut self.spans);
        let slot_ticks = |stratum: usize| &self.ticks[self.slots_of(stratum)];
        let found = parallel::map(
            parallel::blocks(entry.len()).zip(spans.chunks_mut(BLOCK)),
            |(block, spans)| {
                let entries: Vec<u32> =
                    self.order[block.clone()].iter().map(|&row| entry[row as usize]).collect();
                let (mut is_late, mut all_exposed) = (false, true);
                for (((_, stratum), span), entry) in self.with_strata(block).zip(spans).zip(entries)
                {
                    let missed = match &table {
                        Some(table) => table[stratum * ticks + entry as usize],
                        None => slot_ticks(stratum).partition_point(|&tick| tick <= entry) as u32,
                    };
                    let before = if missed == 0 { 0 } else { self.slot_bounds[stratum] + missed };
                    *span =
                        if before < span.last { Span { before, ..*span } } else { Span::default() };
                    is_late |= span.before > 0;
                    all_exposed &= span.last > 0;
                }
                (is_late, all_exposed)
            },
        );
        self.has_late_entry = found.iter().any(|block| block.0);
        self.all_exposed = found.iter().all(|block| block.1);
        self.spans = spans;
    }

    /// The positions that come at risk at each slot, other than the first of a stratum.
    #[inline(always)]
    pub(super) fn late(&self) -> Option<&Groups> {
        self.has_late_entry.then(|| self.late.get().unwrap_or_else(|| self.list_late()))
    }

    /// Sorts outside the lock, since it needs threads that might be waiting for that lock.
    #[cold]
    fn list_late(&self) -> &Groups {
        let (mut pairs, mut count) = (vec![[0; 2]; self.rows() + 1], 0);
        for (position, span) in (0..).zip(&self.spans) {
            pairs[count] = [span.before, position];
            count += usize::from(span.before > 0);
        }
        pairs.truncate(count);
        let late = Groups::new(pairs, self.slots());
        self.late.get_or_init(|| late)
    }

    pub fn rows(&self) -> usize {
        self.order.len()
    }

    pub fn slots(&self) -> usize {
        self.ticks.len()
    }

    pub fn strata(&self) -> usize {
        self.row_bounds.len() - 1
    }

    /// The caller's row at each position.
    pub fn order(&self) -> &[u32] {
        &self.order
    }

    /// The position of each of the caller's rows.
    pub fn positions(&self) -> Cow<'_, [u32]> {
        self.positions.as_deref().map_or_else(|| inverse(&self.order).into(), Cow::from)
    }

    /// Starts to bring what is known of a position into the cache.
    #[inline(always)]
    pub fn fetch(&self, position: usize) {
        prefetch(self.spans.as_ptr().wrapping_add(position));
        prefetch(self.event.as_ptr().wrapping_add(position));
    }

    /// `value(position, stratum)` for each of the caller's rows.
    pub fn by_row(&self, value: impl Fn(usize, usize) -> f64 + Sync) -> Vec<f64> {
        let values = parallel::ScatteredNumbers::zeros(self.rows());
        parallel::map(parallel::blocks(self.rows()), |block| {
            for (position, stratum) in self.with_strata(block) {
                values.write(self.order[position] as usize, &[value(position, stratum)]);
            }
        });
        values.into_vec()
    }

    /// Each of some positions beside its stratum.
    pub fn with_strata(&self, positions: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
        with_groups(positions, &self.row_bounds)
    }

    #[inline(always)]
    pub fn rows_of(&self, stratum: usize) -> Range<usize> {
        self.row_bounds[stratum] as usize..self.row_bounds[stratum + 1] as usize
    }

    #[inline(always)]
    pub fn slots_of(&self, stratum: usize) -> Range<usize> {
        self.slot_bounds[stratum] as usize..self.slot_bounds[stratum + 1] as usize
    }

    /// Stratum `s` has the slots from `bounds[s]` up to `bounds[s + 1]`.
    pub fn slot_bounds(&self) -> &[u32] {
        &self.slot_bounds
    }

    pub fn stratum_at(&self, position: usize) -> usize {
        self.row_bounds.partition_point(|&bound| bound as usize <= position) - 1
    }

    pub fn stratum_of_slot(&self, slot: usize) -> usize {
        self.slot_bounds.partition_point(|&bound| bound as usize <= slot) - 1
    }

    /// The tick of each slot.
    pub fn ticks(&self) -> &[u32] {
        &self.ticks
    }

    /// The positions of the rows that have their event at `slot`.
    #[inline(always)]
    pub fn events(&self, slot: usize) -> Range<usize> {
        self.event_start[slot] as usize..self.event_end[slot] as usize
    }

    /// Where the events of each of some slots begin, and where they end.
    #[inline(always)]
    pub fn event_bounds(&self, slots: Range<usize>) -> (&[u32], &[u32]) {
        (&self.event_start[slots.clone()], &self.event_end[slots])
    }

    /// Where the next slot's rows begin.
    #[inline(always)]
    pub fn exits_end(&self, slot: usize) -> usize {
        self.event_start.get(slot + 1).map_or(self.rows(), |&start| start as usize)
    }

    /// The positions of the rows that are first at risk at `slot`, unless it opens its stratum.
    #[inline(always)]
    pub fn entering(&self, slot: usize) -> &[u32] {
        self.late().map_or(&[], |late| late.get(slot))
    }

    /// Whether there is one stratum, and every row is at risk from its first slot up to its exit.
    pub fn is_one_cohort(&self) -> bool {
        self.strata() == 1 && !self.has_late_entry && self.all_exposed
    }

    pub fn has_late_entry(&self) -> bool {
        self.has_late_entry
    }

    #[inline(always)]
    pub fn span(&self, position: usize) -> Span {
        self.spans[position]
    }

    #[inline(always)]
    pub fn is_event(&self, position: usize) -> bool {
        self.event[position]
    }

    #[inline(always)]
    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    #[inline(always)]
    pub fn event_flags(&self) -> &[bool] {
        &self.event
    }

    /// Weight times frequency by position, unless all are 1.
    #[inline(always)]
    pub fn weights(&self) -> Option<&[f64]> {
        self.weight.as_deref()
    }

    /// Weight times frequency by position, or zero for a row that is never at risk.
    pub fn exposed_weights(&self) -> Vec<f64> {
        parallel::tabulate(self.rows(), |at| self.weight(at) * f64::from(self.span(at).last > 0))
    }

    /// Whether `slot` is the first of its stratum.
    #[inline(always)]
    pub fn opens(&self, slot: usize) -> bool {
        self.opens[slot]
    }

    pub fn is_weighted(&self) -> bool {
        self.weight.is_some()
    }

    /// Weight times frequency.
    #[inline(always)]
    pub fn weight(&self, position: usize) -> f64 {
        self.weight.as_ref().map_or(1.0, |weight| weight[position])
    }

    #[inline(always)]
    pub fn freq(&self, position: usize) -> f64 {
        self.freq.as_ref().map_or(1.0, |freq| freq[position])
    }

    /// The summed weight times frequency of some positions.
    #[inline(always)]
    pub fn weight_of(&self, positions: Range<usize>) -> f64 {
        self.weight.as_ref().map_or(positions.len() as f64, |weight| weight[positions].iter().sum())
    }

    /// The subjects that some positions stand for.
    #[inline(always)]
    pub fn freq_of(&self, positions: Range<usize>) -> f64 {
        self.freq.as_ref().map_or(positions.len() as f64, |freq| freq[positions].iter().sum())
    }
}

/// Each of some indices beside its group, where group `g` begins at `bounds[g]`.
#[inline(always)]
pub(super) fn with_groups(
    indices: Range<usize>,
    bounds: &[u32],
) -> impl Iterator<Item = (usize, usize)> {
    let mut group = bounds.partition_point(|&bound| bound as usize <= indices.start) - 1;
    let mut end = bounds.get(group + 1).map_or(0, |&end| end as usize);
    indices.map(move |index| {
        while index >= end {
            group += 1;
            end = bounds[group + 1] as usize;
        }
        (index, group)
    })
}
