//! Gather and spread.

use std::ops::Range;

use super::{Chunk, Chunks, RiskSets, Span};
use crate::linalg::{Compensated, Lanes, Panel, RowMatrix, Strided, add_scaled, for_each_panel};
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
    pub fn steps(&self, slots: Range<usize>, mut end: usize) -> impl Iterator<Item = Step<'_>> {
        let bounds = self.event_start[slots.clone()].iter().zip(&self.event_end[slots.clone()]);
        let late = self.late.as_ref().map(|late| (&late.bounds[..], &late.members[..]));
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
        match self.has_late_entry() {
            true => self.gather_by(chunks, values, Compensated::add),
            false => self.gather_by(chunks, values, Compensated::add_roughly),
        }
    }

    fn gather_by(
        &self,
        chunks: &Chunks,
        values: &[f64],
        add: impl Fn(&mut Compensated, f64) + Sync,
    ) -> Vec<RiskSum> {
        let carried = parallel::map(chunks.iter(), |chunk| {
            let sum_over = |(origin, rows): (usize, crate::linalg::RowSet)| {
                let mut sum = Compensated::default();
                rows.for_each(|position| add(&mut sum, values[position]));
                (origin, sum)
            };
            chunk.carried().into_iter().map(sum_over).collect()
        });
        let carries =
            chunks.carries(carried, Compensated::default(), |total, sum| total.merge(*sum));
        let mut sums = vec![[0.0; 2]; self.slots()];
        let outputs = chunks.split_slots(&mut sums, 1);
        parallel::map(chunks.iter().zip(outputs).zip(carries), |((chunk, out), mut at_risk)| {
            for (step, out) in
                self.steps(chunk.slots.clone(), chunk.rows.end).zip(out.iter_mut().rev())
            {
                values[step.censored].iter().for_each(|&value| add(&mut at_risk, value));
                let (survivors, mut failing) = (at_risk.value(), 0.0);
                for &value in &values[step.events] {
                    failing += value;
                    add(&mut at_risk, value);
                }
                *out = [survivors, failing];
                step.entering.iter().for_each(|&at| add(&mut at_risk, -values[at as usize]));
                if step.opens {
                    at_risk = Compensated::default();
                }
            }
        });
        sums.into_iter().map(|[survivors, failing]| RiskSum { survivors, failing }).collect()
    }

    /// The rows at risk and failing at each slot, whatever their weights.
    pub fn row_counts(&self) -> Vec<RiskSum> {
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

    /// Each chunk's carry for [`Self::gather_rows`].
    pub fn row_carries(&self, chunks: &Chunks, table: Strided, weights: &[f64]) -> Vec<Vec<f64>> {
        let carried = parallel::map(chunks.iter(), |chunk| {
            chunk.carried_sums(table, &weights[chunk.rows.clone()])
        });
        chunks.vector_carries(carried, table.columns)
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
    /// time from the last. `carry` is padded, and `weights` is zero for rows never at risk.
    pub fn gather_rows(
        &self,
        chunk: &Chunk,
        table: Strided,
        weights: &[f64],
        carry: &[f64],
        mut visit: impl FnMut(Gathered),
    ) {
        const MAX_SLOTS: usize = 64;
        const MAX_ROWS: usize = 256;
        let Strided { values, stride, columns } = table;
        let width = Lanes::new(columns).width();
        let (mut survivors, mut failing) =
            (vec![0.0; MAX_SLOTS * width], vec![0.0; MAX_SLOTS * width]);
        let mut running = carry.to_vec();
        let (mut end_slot, mut end_row) = (chunk.slots.end, chunk.rows.end);
        while end_row > chunk.rows.start {
            let earliest = chunk.slots.start.max(end_slot.saturating_sub(MAX_SLOTS));
            let starts = &self.event_start[earliest..end_slot];
            let too_far = starts.partition_point(|&start| start as usize + MAX_ROWS < end_row);
            let slots = earliest + too_far.min(starts.len().saturating_sub(1))..end_slot;
            let (survivors, failing, running) =
                (&mut survivors[..], &mut failing[..], &mut running[..]);
            for_each_panel!(columns, |isa, first, QUADS| {
                let mut sum = Panel::<QUADS>::load(isa, running, first);
                let mut place = slots.len() * width + first;
                for step in self.steps(slots.clone(), end_row) {
                    let mut events = Panel::<QUADS>::zero(isa);
                    for at in step.censored.rev() {
                        sum.add(weights[at], Panel::load(isa, values, at * stride + first));
                    }
                    for at in step.events.rev() {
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
