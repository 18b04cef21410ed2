//! Rows in time order, each mapped once to the slots at which it is at risk.

use std::ops::Range;

use crate::error::{Result, require};
use crate::groups::Groups;
use crate::parallel::{self, BLOCK, ScatteredIndices};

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
}

impl<'a> Rows<'a> {
    /// Unweighted rows in one stratum.
    pub fn new(timeline: &'a super::Timeline, event: &'a [bool]) -> Self {
        let (times, entry, exit) = (&timeline.times, timeline.entry.as_deref(), &timeline.exit);
        Self { times, entry, exit, event, stratum: None, strata: 1, weight: None, freq: None }
    }

    /// Weight times frequency.
    #[inline(always)]
    pub fn mass(&self, row: usize) -> f64 {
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
        ];
        let rows = self.exit.len();
        require(rows > 0, "there are no rows")?;
        require(lengths.into_iter().flatten().all(|len| len == rows), "columns differ in length")?;
        let before_exit = |entry: &[u32]| entry.iter().zip(self.exit).fold(true, |all, (a, b)| all & (a < b));
        require(self.entry.is_none_or(before_exit), "every entry must come before its exit")
    }
}

/// Which times get a slot.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Grid {
    Events,
    /// Censoring times too, as a table of a curve needs.
    Exits,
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

/// Rows ordered by stratum and exit, with events before censorings at the same time.
#[derive(Debug, Clone)]
pub struct RiskSets {
    order: Vec<u32>,
    event: Vec<bool>,
    mass: Option<Vec<f64>>,
    freq: Option<Vec<f64>>,
    spans: Vec<Span>,
    pub(super) row_bounds: Vec<u32>,
    pub(super) slot_bounds: Vec<u32>,
    ticks: Vec<u32>,
    /// Each slot's event rows are the positions from `event_start` up to `event_end`.
    pub(super) event_start: Vec<u32>,
    pub(super) event_end: Vec<u32>,
    /// The positions that come at risk at each slot, other than the first of a stratum.
    late: Option<Groups>,
}

impl RiskSets {
    pub fn new(rows: &Rows, grid: Grid) -> Result<Self> {
        rows.check()?;
        let len = rows.exit.len();
        let key = |row: usize| 2 * rows.exit[row] + u32::from(!rows.event[row]);
        let (order, row_bounds) = order_rows(rows, key);
        let keys = parallel::tabulate(len, |position| key(order[position] as usize));
        let by_position = |value: &(dyn Fn(usize) -> f64 + Sync)| {
            parallel::tabulate(len, |position| value(order[position] as usize))
        };
        let weighted = rows.weight.is_some() || rows.freq.is_some();
        let mut sets = Self {
            event: keys.iter().map(|key| key & 1 == 0).collect(),
            mass: weighted.then(|| by_position(&|row| rows.mass(row))),
            freq: rows.freq.map(|freq| by_position(&|row| freq[row])),
            spans: Vec::new(),
            order,
            row_bounds,
            slot_bounds: vec![0],
            ticks: Vec::new(),
            event_start: Vec::new(),
            event_end: Vec::new(),
            late: None,
        };
        sets.find_slots(&keys, grid);
        if let Some(entry) = rows.entry {
            sets.delay_entries(entry, rows.times.len());
        }
        Ok(sets)
    }

    /// Written without branches on the data, which would be mispredicted at every other row.
    fn find_slots(&mut self, keys: &[u32], grid: Grid) {
        // Index `slot + 1` is in use while a slot is open, and the next one is scratch.
        let (mut start, mut end) = (vec![0u32; keys.len() + 2], vec![0u32; keys.len() + 2]);
        let mut slots = 0;
        self.spans.reserve_exact(keys.len());
        for bounds in self.row_bounds.windows(2) {
            let first_slot = slots;
            let mut previous_tick = u32::MAX;
            self.spans.extend((bounds[0]..bounds[1]).map(|position| {
                let key = keys[position as usize];
                let (tick, event) = (key >> 1, key & 1 == 0);
                start[slots + 1] = position;
                end[slots + 1] = position;
                slots += usize::from((tick != previous_tick) & (event | (grid == Grid::Exits)));
                end[slots + usize::from(!event)] = position + 1;
                previous_tick = tick;
                Span { before: 0, last: if slots > first_slot { slots as u32 } else { 0 } }
            }));
            self.slot_bounds.push(slots as u32);
        }
        self.event_start = start[1..=slots].to_vec();
        self.event_end = end[1..=slots].to_vec();
        self.ticks = self.event_start.iter().map(|&position| keys[position as usize] >> 1).collect();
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
        parallel::map(parallel::blocks(entry.len()).zip(spans.chunks_mut(BLOCK)), |(block, spans)| {
            let mut stratum = self.stratum_at(block.start);
            for (position, span) in block.zip(spans) {
                while position >= self.row_bounds[stratum + 1] as usize {
                    stratum += 1;
                }
                let entry = entry[self.order[position] as usize];
                let missed = match &table {
                    Some(table) => table[stratum * ticks + entry as usize],
                    None => slot_ticks(stratum).partition_point(|&tick| tick <= entry) as u32,
                };
                let before = if missed == 0 { 0 } else { self.slot_bounds[stratum] + missed };
                *span = if before < span.last { Span { before, ..*span } } else { Span::default() };
            }
        });
        let late = Groups::new(spans.len(), self.slots(), |position| {
            (spans[position].before > 0).then_some((spans[position].before, position as u32))
        });
        self.late = (!late.members.is_empty()).then_some(late);
        self.spans = spans;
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
    pub fn positions(&self) -> Vec<u32> {
        let positions = ScatteredIndices::zeros(self.rows());
        parallel::map(parallel::blocks(self.rows()), |block| {
            block.for_each(|at| positions.write(self.order[at] as usize, &[at as u32]));
        });
        positions.into_vec()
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

    /// The tick of each slot.
    pub fn ticks(&self) -> &[u32] {
        &self.ticks
    }

    /// The positions of the rows that have their event at `slot`.
    #[inline(always)]
    pub fn events(&self, slot: usize) -> Range<usize> {
        self.event_start[slot] as usize..self.event_end[slot] as usize
    }

    /// On [`Grid::Exits`], one past the last position that leaves at `slot`.
    #[inline(always)]
    pub fn exits_end(&self, slot: usize) -> usize {
        self.event_start.get(slot + 1).map_or(self.rows(), |&start| start as usize)
    }

    /// The positions of the rows that are first at risk at `slot`, unless it opens its stratum.
    #[inline(always)]
    pub fn entering(&self, slot: usize) -> &[u32] {
        self.late.as_ref().map_or(&[], |late| late.get(slot))
    }

    pub fn has_late_entry(&self) -> bool {
        self.late.is_some()
    }

    #[inline(always)]
    pub fn span(&self, position: usize) -> Span {
        self.spans[position]
    }

    #[inline(always)]
    pub fn is_event(&self, position: usize) -> bool {
        self.event[position]
    }

    pub fn is_weighted(&self) -> bool {
        self.mass.is_some()
    }

    /// Weight times frequency.
    #[inline(always)]
    pub fn mass(&self, position: usize) -> f64 {
        self.mass.as_ref().map_or(1.0, |mass| mass[position])
    }

    #[inline(always)]
    pub fn freq(&self, position: usize) -> f64 {
        self.freq.as_ref().map_or(1.0, |freq| freq[position])
    }

    /// The summed weight times frequency of some positions.
    #[inline(always)]
    pub fn mass_of(&self, positions: Range<usize>) -> f64 {
        self.mass.as_ref().map_or(positions.len() as f64, |mass| mass[positions].iter().sum())
    }

    /// The subjects that some positions stand for.
    #[inline(always)]
    pub fn freq_of(&self, positions: Range<usize>) -> f64 {
        self.freq.as_ref().map_or(positions.len() as f64, |freq| freq[positions].iter().sum())
    }
}

/// The rows by stratum and then by `key`, and where each stratum begins.
fn order_rows(rows: &Rows, key: impl Fn(usize) -> u32 + Sync) -> (Vec<u32>, Vec<u32>) {
    let len = rows.exit.len();
    let keys = 2 * rows.times.len();
    let by_time = if keys > 8 * len {
        // Few rows on a long timeline: comparing them is cheaper than counting every tick.
        let mut packed: Vec<u64> = (0..len).map(|row| u64::from(key(row)) << 32 | row as u64).collect();
        packed.sort_unstable();
        packed.into_iter().map(|packed| packed as u32).collect()
    } else {
        Groups::new(len, keys, |row| Some((key(row), row as u32))).members
    };
    let Some(stratum) = rows.stratum else { return (by_time, vec![0, len as u32]) };
    let strata = parallel::tabulate(len, |rank| stratum[by_time[rank] as usize]);
    let groups = Groups::new(len, rows.strata, |rank| Some((strata[rank], by_time[rank])));
    (groups.members, groups.bounds)
}
