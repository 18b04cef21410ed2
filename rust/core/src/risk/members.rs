//! Who is at risk at each slot, and how many they are.

use super::sets::with_groups;
use super::{Chunks, RiskSets, RiskSum, Span};
use crate::parallel;

impl RiskSets {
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
        let mut counts = self.gather(&Chunks::new(self, 1), &self.exposed_weights());
        for (count, _) in counts.iter_mut().zip(rows).filter(|(_, rows)| rows.survivors == 0.0) {
            count.survivors = 0.0;
        }
        counts
    }

    /// For each of the caller's rows, its first slot and one past its last. Both are 0 if it has none.
    pub fn ranges(&self) -> [Vec<u32>; 2] {
        let (mut first, mut end) = (vec![0; self.rows()], vec![0; self.rows()]);
        for (position, stratum) in self.with_strata(0..self.rows()) {
            let (span, row) = (self.span(position), self.order()[position] as usize);
            first[row] = span.before.max(self.slot_bounds[stratum]).min(span.last);
            end[row] = span.last;
        }
        [first, end]
    }

    /// A position's span without the slot of its own event.
    #[inline(always)]
    pub fn survived(&self, position: usize) -> Span {
        match (self.span(position), self.is_event(position)) {
            (span, false) => span,
            (span, _) if self.opens(span.last as usize - 1) => Span::default(),
            (span, _) => Span { last: span.last - 1, ..span },
        }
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
}
