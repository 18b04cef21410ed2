//! Gather and spread.

use std::ops::Range;

use super::sets::with_groups;
use super::tally::Places;
use super::{CACHED_ROWS, Chunk, Chunks, RiskSets, Span, Tally};
use crate::groups::Groups;
use crate::linalg::{
    Compensated, Lanes, Panel, RowMatrix, RowSet, Strided, add_scaled, for_each_panel, prefetch,
    total, vectorised,
};
use crate::parallel;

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

/// Running totals of a slot quantity, from which each row reads the sum over its slots.
#[derive(Debug, Clone)]
pub struct Spread(Vec<f64>);

impl Spread {
    #[inline(always)]
    pub fn over(&self, span: Span) -> f64 {
        self.0[span.last as usize] - self.0[span.before as usize]
    }

    /// The running totals, indexed as [`Span`] describes.
    #[inline(always)]
    pub fn totals(&self) -> &[f64] {
        &self.0
    }
}

/// [`Spread`] for a vector at each slot.
#[derive(Debug, Clone)]
pub struct SpreadRows(RowMatrix);

impl SpreadRows {
    #[inline(always)]
    pub fn fetch(&self, index: usize) {
        self.0.fetch(index);
    }

    /// `total += scale *` the sum over the row's slots.
    #[inline(always)]
    pub fn add_over(&self, lanes: Lanes, total: &mut [f64], scale: f64, span: Span) {
        let row = |index: u32| self.0.padded(lanes, index as usize);
        lanes.add_difference(total, scale, row(span.last), row(span.before));
    }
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
                    let ahead = late.members.get(late.bounds[slot] as usize + 32);
                    prefetch(values.as_ptr().wrapping_add(ahead.map_or(0, |&at| at as usize)));
                    late.get(slot).iter().for_each(|&at| sum.add(values[at as usize]));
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
                let Tally { carries, entering } =
                    self.tally(chunks, std::iter::repeat(()), 1, add_rows, Compensated::merge);
                (carries.concat(), entering)
            }
        };
        (
            self.sweep(chunks, values, carries, &entering, Compensated::merge, Compensated::of),
            entering,
        )
    }

    fn listed_late(&self, chunks: &Chunks) -> Option<&Groups> {
        if chunks.tallied { None } else { self.late() }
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

    /// The rows at risk and failing at each slot, whatever their weights.
    pub fn row_counts(&self) -> Vec<RiskSum> {
        if self.all_exposed && !self.has_late_entry() {
            let tasks = parallel::blocks(self.slots()).map(|slots| (slots.len(), slots));
            return parallel::concat(tasks, |slots| {
                with_groups(slots, &self.slot_bounds).map(|(slot, stratum)| RiskSum {
                    survivors: f64::from(self.row_bounds[stratum + 1] - self.event_end[slot]),
                    failing: f64::from(self.event_end[slot] - self.event_start[slot]),
                })
            });
        }
        let mut counts = Vec::with_capacity(self.slots());
        for stratum in 0..self.strata() {
            let rows = self.rows_of(stratum);
            let is_exposed = |span: &&Span| span.last > 0;
            let mut at_risk = self.spans()[rows.clone()]
                .iter()
                .filter(|span| span.last > 0 && span.before == 0)
                .count();
            counts.extend(self.slots_of(stratum).map(|slot| {
                let events = self.events(slot);
                at_risk += self.entering(slot).len();
                let survivors = at_risk - events.len();
                let censored = events.end..self.exits_end(slot).min(rows.end);
                at_risk = survivors
                    - match self.all_exposed {
                        true => censored.len(),
                        false => self.spans()[censored].iter().filter(is_exposed).count(),
                    };
                RiskSum { survivors: survivors as u32 as f64, failing: events.len() as u32 as f64 }
            }));
        }
        counts
    }

    /// The weighted numbers at risk and failing at each slot. Survivors are exactly zero where
    /// there are none.
    pub fn counts(&self) -> Vec<RiskSum> {
        let rows = self.row_counts();
        if !self.is_weighted() {
            return rows;
        }
        let mut counts = self.gather(&Chunks::new(self, 1), &self.exposed_masses());
        for (count, _) in counts.iter_mut().zip(rows).filter(|(_, rows)| rows.survivors == 0.0) {
            count.survivors = 0.0;
        }
        counts
    }

    /// What [`Self::gather_rows`] starts from. `weigh(rows, weights)` writes the weights of some
    /// rows, or leaves them if they are there, and returns a number. Those numbers are summed.
    pub fn row_carries(
        &self,
        chunks: &Chunks,
        table: Strided,
        weights: &mut [f64],
        weigh: impl Fn(Range<usize>, &mut [f64]) -> f64 + Sync,
    ) -> (Tally<f64>, f64) {
        let (outputs, lanes) = (
            parallel::split(weights, chunks.iter().map(|chunk| chunk.rows.len())),
            Lanes::new(table.columns),
        );
        let mut totals = vec![0.0; chunks.iter().len()];
        let tasks = outputs.zip(&mut totals);
        let carried = if chunks.tallied {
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
            self.tally(chunks, tasks, lanes.width(), add_rows, |total, sum| *total += sum)
        } else {
            let carried = parallel::map(chunks.iter().zip(tasks), |(chunk, (weights, total))| {
                chunk.carried_sums(table, weights, |rows, weights| *total += weigh(rows, weights))
            });
            let carries =
                chunks.carries(carried, lanes.zeros(), |total, sum| add_scaled(total, 1.0, sum));
            Tally { carries, entering: Vec::new() }
        };
        (carried, totals.iter().sum())
    }

    /// The positions at risk at `slot`, which lies in `stratum`. Its events come first.
    #[inline(always)]
    pub fn members(&self, stratum: usize, slot: usize) -> impl Iterator<Item = usize> {
        let rows = self.events(slot).start..self.rows_of(stratum).end;
        crate::watch::spend(rows.len());
        let spans = self.spans()[rows.clone()].iter();
        rows.zip(spans).filter(move |(_, span)| span.covers(slot)).map(|(position, _)| position)
    }

    /// The positions that are first at risk at `slot`, which lies in `stratum`.
    pub fn arriving(&self, stratum: usize, slot: usize) -> impl Iterator<Item = usize> {
        let opening = self.opens(slot).then(|| self.members(stratum, slot));
        opening.into_iter().flatten().chain(self.entering(slot).iter().map(|&at| at as usize))
    }

    /// The positions that are last at risk at `slot`, which lies in `stratum`. Its events come first.
    pub fn leaving(&self, stratum: usize, slot: usize) -> impl Iterator<Item = usize> {
        let rows = self.events(slot).start..self.exits_end(slot).min(self.rows_of(stratum).end);
        crate::watch::spend(16 * (rows.len() + 1));
        rows.filter(|&at| self.span(at).last > 0)
    }

    /// Gathers `weights[position]` times the rows of `table` through one chunk, a few slots at a
    /// time from the last. `weights` is zero for rows never at risk.
    pub fn gather_rows(
        &self,
        chunk: &Chunk,
        table: Strided,
        weights: &[f64],
        carried: &Tally<f64>,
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
            if let Some(late) = late {
                let entering = late.bounds[slots.start] as usize..late.bounds[slots.end] as usize;
                for &at in &late.members
                    [entering.start.saturating_sub(entering.len().min(CACHED_ROWS))..entering.start]
                {
                    table.fetch(at as usize);
                    prefetch(weights.as_ptr().wrapping_add(at as usize));
                }
            }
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
                for step in self.steps_with(late, slots.start..untied, run_start) {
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
                    for &at in step.entering {
                        sum.add(
                            -weights[at as usize],
                            Panel::load(isa, values, at as usize * stride + first),
                        );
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
            let first_row = match slots.start == chunk.slots.start {
                true => chunk.rows.start,
                false => self.events(slots.start).start,
            };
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

    /// Prepares the sums of `value(slot)` over each row's slots.
    pub fn spread(&self, value: impl Fn(usize) -> f64) -> Spread {
        self.spread_values(std::iter::once(0.0).chain((0..self.slots()).map(value)).collect())
    }

    /// [`Self::spread`] in place. Index 0 of `values` is zero, and index `slot + 1` is the slot's.
    pub fn spread_values(&self, mut values: Vec<f64>) -> Spread {
        for stratum in 0..self.strata() {
            values[1..][self.slots_of(stratum)].iter_mut().fold(0.0, |total, value| {
                *value += total;
                *value
            });
        }
        Spread(values)
    }

    /// [`Self::spread_values`] for vectors.
    pub fn spread_rows(&self, mut values: RowMatrix) -> SpreadRows {
        let columns = values.columns();
        for slot in (0..self.slots()).filter(|&slot| !self.opens[slot]) {
            let (previous, rest) = values.rows_from_mut(slot).split_at_mut(columns);
            add_scaled(&mut rest[..columns], 1.0, previous);
        }
        SpreadRows(values)
    }
}
