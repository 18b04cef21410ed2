//! Gather: for each slot, the sum of a row quantity over its risk set.

use std::ops::Range;

use super::entry_sums::Places;
use super::{CACHED_ROWS, Chunk, Chunks, EntrySums, RiskSets};
use crate::groups::Groups;
use crate::linalg::{
    Compensated, Lanes, Panel, RowSet, Strided, add_scaled, for_each_panel, prefetch, total,
    vectorised,
};
use crate::parallel;

/// Late rows lie anywhere, so each is fetched when this many come before it.
const AHEAD: u32 = 48;

/// A row quantity summed over one risk set, in two parts so that neither needs a subtraction.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct RiskSum {
    /// Over those at risk who have no event at this time.
    pub survivors: f64,
    pub failing: f64,
}

impl RiskSum {
    #[inline(always)]
    pub fn total(self) -> f64 {
        self.survivors + self.failing
    }
}

/// One slot of a backward sweep. Add `censored` to get the survivors, add `events` to get the
/// risk set, and take out `entering` before the next step, or start afresh if the slot `opens`
/// its stratum. `censored` may hold rows that are never at risk, which must count as zero.
pub struct Step<'a> {
    pub slot: usize,
    pub censored: Range<usize>,
    pub events: Range<usize>,
    pub entering: &'a [u32],
    pub opens: bool,
}

/// Vector sums at consecutive slots, a padded row for each.
pub struct Gathered<'a> {
    pub slots: Range<usize>,
    /// The positions that the sweep passed on its way through these slots. They are in the cache.
    pub rows: Range<usize>,
    pub survivors: &'a mut [f64],
    pub failing: &'a mut [f64],
}

impl RiskSets {
    /// Some `slots` from the last to the first, taking in the positions below `end`.
    #[inline(always)]
    pub fn steps(&self, slots: Range<usize>, end: usize) -> impl Iterator<Item = Step<'_>> {
        self.steps_with(self.late(), slots, end)
    }

    #[inline(always)]
    fn steps_with<'a>(
        &'a self,
        late: Option<&'a Groups>,
        slots: Range<usize>,
        mut end: usize,
    ) -> impl Iterator<Item = Step<'a>> {
        let bounds = self.event_start[slots.clone()].iter().zip(&self.event_end[slots.clone()]);
        let late = late.map(|late| (&late.bounds[..], &late.members[..]));
        slots.clone().zip(bounds).zip(&self.opens[slots]).rev().map(
            #[inline(always)]
            move |((slot, (&first, &last)), &opens)| Step {
                slot,
                censored: last as usize..std::mem::replace(&mut end, first as usize),
                events: first as usize..last as usize,
                entering: late
                    .map_or(&[], |(at, rows)| &rows[at[slot] as usize..at[slot + 1] as usize]),
                opens,
            },
        )
    }

    /// For each slot, the sum of `values` over its risk set. `values` is by position, and zero for
    /// rows that are never at risk.
    pub fn gather(&self, chunks: &Chunks, values: &[f64]) -> Vec<RiskSum> {
        self.gather_with_entries(chunks, values).0
    }

    /// [`Self::gather`], and with late entry the sum over the rows that enter at each slot.
    pub fn gather_with_entries(
        &self,
        chunks: &Chunks,
        values: &[f64],
    ) -> (Vec<RiskSum>, Vec<Compensated>) {
        if !self.has_late_entry() {
            let carries =
                self.listed_carries(chunks, values, |sum, rows| sum.add_roughly(total(rows)));
            if self.rows() < 8 * self.slots() {
                return (self.sweep_by_rows(chunks, values, carries), Vec::new());
            }
            return (
                self.sweep(chunks, values, carries, &[], Compensated::add_roughly, total),
                Vec::new(),
            );
        }
        let (carries, entering) = match self.listed_late(chunks) {
            Some(late) => {
                let add_all =
                    |sum: &mut Compensated, rows: &[f64]| sum.merge(Compensated::of(rows));
                let entering = parallel::tabulate(self.slots(), |slot| {
                    let mut sum = Compensated::default();
                    for index in late.bounds[slot]..late.bounds[slot + 1] {
                        let coming = late.members.get((index + AHEAD) as usize).unwrap_or(&0);
                        prefetch(values.as_ptr().wrapping_add(*coming as usize));
                        sum.add(values[late.members[index as usize] as usize]);
                    }
                    sum
                });
                (self.listed_carries(chunks, values, add_all), entering)
            }
            None => {
                let add_rows = |_: &mut (), places: &Places, table: &mut [Compensated]| {
                    let rows =
                        self.spans()[places.rows.clone()].iter().zip(&values[places.rows.clone()]);
                    rows.for_each(|(span, &value)| table[places.of(span.before)].add(value));
                };
                let EntrySums { carries, entering } =
                    self.entry_sums(chunks, std::iter::repeat(()), 1, add_rows, Compensated::merge);
                (carries.concat(), entering)
            }
        };
        (
            self.sweep(chunks, values, carries, &entering, Compensated::merge, Compensated::of),
            entering,
        )
    }

    fn listed_late(&self, chunks: &Chunks) -> Option<&Groups> {
        if chunks.sums_entries { None } else { self.late() }
    }

    fn listed_carries(
        &self,
        chunks: &Chunks,
        values: &[f64],
        add: impl Fn(&mut Compensated, &[f64]) + Sync,
    ) -> Vec<Compensated> {
        let carried = parallel::map(chunks.iter(), |chunk| {
            let sum_over = |(origin, rows): (usize, RowSet)| {
                let mut sum = Compensated::default();
                match rows {
                    RowSet::Range(rows) => add(&mut sum, &values[rows]),
                    RowSet::List(rows) => rows.iter().for_each(|&at| sum.add(values[at as usize])),
                }
                (origin, sum)
            };
            chunk.carried().into_iter().map(sum_over).collect()
        });
        chunks.carries(carried, Compensated::default(), |total, sum| total.merge(*sum))
    }

    /// With few rows to a slot, a loop over each slot's rows is mostly mispredicted. This takes the
    /// sum after every row instead, and then reads off those at the slots.
    fn sweep_by_rows(
        &self,
        chunks: &Chunks,
        values: &[f64],
        carries: Vec<Compensated>,
    ) -> Vec<RiskSum> {
        let tasks = chunks.iter().zip(carries).map(|task| (task.0.slots.len(), task));
        parallel::concat(tasks, |(chunk, carry)| {
            let (first, mut after) = (chunk.rows.start, values[chunk.rows.clone()].to_vec());
            let (mut end, mut stratum, mut sum) =
                (chunk.rows.end, self.stratum_at(chunk.rows.end - 1), carry.value());
            while end > first {
                let start = self.rows_of(stratum).start.max(first);
                for value in after[start - first..end - first].iter_mut().rev() {
                    sum += std::mem::replace(value, sum);
                }
                (end, stratum, sum) = (start, stratum.saturating_sub(1), 0.0);
            }
            let (starts, ends) = self.event_bounds(chunk.slots.clone());
            starts.iter().zip(ends).map(move |(&start, &end)| RiskSum {
                survivors: if end > start {
                    after[end as usize - 1 - first]
                } else {
                    after[start as usize - first] + values[start as usize]
                },
                failing: if end == start + 1 {
                    values[start as usize]
                } else {
                    total(&values[start as usize..end as usize])
                },
            })
        })
    }

    /// Where nothing is taken out again, `sum` and `add` can be plain ones.
    fn sweep<T: Copy + Into<f64>>(
        &self,
        chunks: &Chunks,
        values: &[f64],
        carries: Vec<Compensated>,
        entering: &[Compensated],
        add: impl Fn(&mut Compensated, T) + Sync,
        sum: impl Fn(&[f64]) -> T + Sync,
    ) -> Vec<RiskSum> {
        let tasks = chunks.iter().zip(carries).map(|task| (task.0.slots.len(), task));
        parallel::concat(tasks, |(chunk, mut at_risk)| {
            let mut sums = Vec::with_capacity(chunk.slots.len());
            sums.extend(self.steps_with(None, chunk.slots.clone(), chunk.rows.end).map(|step| {
                add(&mut at_risk, sum(&values[step.censored]));
                let (survivors, failing) = (at_risk.value(), sum(&values[step.events]));
                add(&mut at_risk, failing);
                if step.opens {
                    at_risk = Compensated::default();
                } else if let Some(&entering) = entering.get(step.slot) {
                    at_risk.merge(-entering);
                }
                RiskSum { survivors, failing: failing.into() }
            }));
            sums.into_iter().rev()
        })
    }

    /// What [`Self::gather_rows`] starts from. `weigh(rows, weights)` writes the weights of some
    /// rows, or leaves them if they are there, and returns a number. Those numbers are summed.
    pub fn row_carries(
        &self,
        chunks: &Chunks,
        table: Strided,
        weights: &mut [f64],
        weigh: impl Fn(Range<usize>, &mut [f64]) -> f64 + Sync,
    ) -> (EntrySums<f64>, f64) {
        let (outputs, lanes) = (
            parallel::split(weights, chunks.iter().map(|chunk| chunk.rows.len())),
            Lanes::new(table.columns),
        );
        let mut totals = vec![0.0; chunks.iter().len()];
        let tasks = outputs.zip(&mut totals);
        let carried = if chunks.sums_entries {
            let add_rows = |(weights, total): &mut (&mut [f64], &mut f64),
                            places: &Places,
                            sums: &mut [f64]| {
                let weights = &mut weights[places.within_chunk.clone()];
                **total += weigh(places.rows.clone(), weights);
                vectorised(
                    table.columns,
                    #[inline(always)]
                    |lanes| {
                        for ((at, span), &weight) in places
                            .rows
                            .clone()
                            .zip(&self.spans()[places.rows.clone()])
                            .zip(&*weights)
                        {
                            let sum = &mut sums[places.of(span.before) * lanes.width()..];
                            lanes.add(sum, weight, &table.values[at * table.stride..]);
                        }
                    },
                )
            };
            self.entry_sums(chunks, tasks, lanes.width(), add_rows, |total, sum| *total += sum)
        } else {
            let carried = parallel::map(chunks.iter().zip(tasks), |(chunk, (weights, total))| {
                chunk.carried_sums(table, weights, |rows, weights| *total += weigh(rows, weights))
            });
            let carries =
                chunks.carries(carried, lanes.zeros(), |total, sum| add_scaled(total, 1.0, sum));
            EntrySums { carries, entering: Vec::new() }
        };
        (carried, totals.iter().sum())
    }

    /// The last position that a sweep of `chunk` has passed when it is through `slot`.
    #[inline(always)]
    pub(super) fn first_row(&self, chunk: &Chunk, slot: usize) -> usize {
        if slot == chunk.slots.start { chunk.rows.start } else { self.events(slot).start }
    }

    /// Gathers `weights[position]` times the rows of `table` through one chunk, a few slots at a
    /// time from the last. `weights` is zero for rows never at risk.
    pub fn gather_rows(
        &self,
        chunk: &Chunk,
        table: Strided,
        weights: &[f64],
        carried: &EntrySums<f64>,
        mut visit: impl FnMut(Gathered),
    ) {
        const MAX_SLOTS: usize = 64;
        let Strided { values, stride, columns } = table;
        let width = Lanes::new(columns).width();
        let [mut survivors, mut failing] =
            [0; 2].map(|_| vec![0.0; MAX_SLOTS.min(chunk.slots.len()) * width]);
        let mut running = carried.carries[chunk.index].clone();
        let late = if carried.entering.is_empty() { self.late() } else { None };
        let is_cohort = self.all_exposed && !self.has_late_entry();
        let (mut end_slot, mut end_row) = (chunk.slots.end, chunk.rows.end);
        while end_row > chunk.rows.start {
            let earliest = chunk.slots.start.max(end_slot.saturating_sub(MAX_SLOTS));
            let starts = &self.event_start[earliest..end_slot];
            let too_far = starts.partition_point(|&start| start as usize + CACHED_ROWS < end_row);
            let slots = earliest + too_far.min(starts.len().saturating_sub(1))..end_slot;
            let (survivors, failing, running) =
                (&mut survivors[..], &mut failing[..], &mut running[..]);
            // The slots from `untied` on have one event each, and can be taken a row at a time.
            let (starts, ends) = self.event_bounds(slots.clone());
            let mut untied = slots.len();
            while is_cohort
                && untied > 0
                && ends[untied - 1] - starts[untied - 1] == 1
                && !self.opens[slots.start + untied - 1]
            {
                untied -= 1;
            }
            // A batch ends at the tied slot that stops a long run, so that the next can begin another.
            let skipped = if untied + 8 < slots.len() { untied.saturating_sub(1) } else { 0 };
            let (slots, untied) = (slots.start + skipped..slots.end, slots.start + untied);
            let run_start = if untied < slots.end { self.events(untied).start } else { end_row };
            let run_end = if untied < slots.end {
                end_row.min(self.rows_of(self.stratum_at(run_start)).end)
            } else {
                end_row
            };
            for_each_panel!(columns, |isa, first, QUADS| {
                let mut sum = Panel::<QUADS>::load(isa, running, first);
                let (spans, run_weights) =
                    (&self.spans()[run_start..run_end], &weights[run_start..run_end]);
                // Every row writes its slot's sums, and the last to do so is the event.
                for row in (0..spans.len()).rev() {
                    let place = (spans[row].last as usize - 1 - slots.start) * width + first;
                    let term =
                        Panel::<QUADS>::load(isa, values, (run_start + row) * stride + first)
                            .scaled(run_weights[row]);
                    sum.store(survivors, place);
                    term.store(failing, place);
                    sum.add(1.0, term);
                }
                let mut place = (untied - slots.start) * width + first;
                for step in self.steps_with(None, slots.start..untied, run_start) {
                    let mut events = Panel::<QUADS>::zero(isa);
                    for at in step.censored.rev() {
                        sum.add(weights[at], Panel::load(isa, values, at * stride + first));
                    }
                    for at in step.events.rev() {
                        prefetch(
                            values.as_ptr().wrapping_add(at * stride + first).wrapping_sub(512),
                        );
                        events.add(weights[at], Panel::load(isa, values, at * stride + first));
                    }
                    place -= width;
                    sum.store(survivors, place);
                    events.store(failing, place);
                    sum.add(1.0, events);
                    if let Some(Groups { bounds, members }) = late {
                        for index in (bounds[step.slot]..bounds[step.slot + 1]).rev() {
                            let coming = members[index.saturating_sub(AHEAD) as usize] as usize;
                            table.fetch(coming);
                            prefetch(weights.as_ptr().wrapping_add(coming));
                            let at = members[index as usize] as usize;
                            sum.add(-weights[at], Panel::load(isa, values, at * stride + first));
                        }
                    }
                    if !carried.entering.is_empty() {
                        sum.add(
                            -1.0,
                            Panel::load(isa, &carried.entering, step.slot * width + first),
                        );
                    }
                    if step.opens {
                        sum = Panel::zero(isa);
                    }
                }
                sum.store(running, first);
            });
            let first_row = self.first_row(chunk, slots.start);
            let (rows, used) = (first_row..end_row, slots.len() * width);
            (end_slot, end_row) = (slots.start, first_row);
            visit(Gathered {
                slots,
                rows,
                survivors: &mut survivors[..used],
                failing: &mut failing[..used],
            });
        }
    }
}
