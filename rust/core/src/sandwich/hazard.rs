//! The running sandwich of a cumulative hazard.
//!
//! A row's influence jumps at its event, and while it is at risk falls by its exposure times each
//! slot's drift.

use std::ops::Range;

use super::{Drifts, Numbers, RunningSandwich};
use crate::linalg::{RowMatrix, prefetch};
use crate::parallel;
use crate::risk::{Clusters, RiskSets};

/// How many slots the walk looks ahead.
const AHEAD: usize = 16;

/// `T` has a number for each exposure that a row has.
pub struct HazardSandwich<'a, T: Numbers = [f64; 1]> {
    pub sets: &'a RiskSets,
    clusters: Clusters<'a>,
    /// By position. Looking these up in the walk would put one cache miss behind another.
    cluster_at: Vec<u32>,
    sandwich: RunningSandwich<'a, Drifts<T>>,
    zeros: T,
    /// A row's jump, and the change in its exposures.
    change: Vec<f64>,
}

impl<'a> HazardSandwich<'a> {
    pub fn new(
        sets: &'a RiskSets,
        clusters: Clusters<'a>,
        loadings: Option<&'a RowMatrix>,
    ) -> Self {
        Self::with_exposures([0.0], sets, clusters, loadings)
    }

    /// Adds consecutive `slots` of one stratum to the sum. After each, `record` gets the slot, the
    /// variance, and the covariance with the loadings. `exposure(position)`, `drift(slot)` and
    /// `jump(slot, position)` leave out the row's weight.
    pub fn walk(
        &mut self,
        slots: Range<usize>,
        exposure: impl Fn(usize) -> f64,
        drift: impl Fn(usize) -> f64,
        jump: impl Fn(usize, usize) -> f64,
        record: impl FnMut(usize, f64, &[f64]),
    ) {
        let exposures = |position, out: &mut [f64]| out[0] = exposure(position);
        self.walk_exposures(slots, exposures, |slot, out| out[0] = drift(slot), jump, record);
    }
}

impl<'a, T: Numbers> HazardSandwich<'a, T> {
    pub fn with_exposures(
        zeros: T,
        sets: &'a RiskSets,
        clusters: Clusters<'a>,
        loadings: Option<&'a RowMatrix>,
    ) -> Self {
        Self {
            sets,
            clusters,
            cluster_at: parallel::tabulate(sets.rows(), |at| clusters.of(sets, at) as u32),
            sandwich: RunningSandwich::new(Drifts(zeros.clone()), clusters.count(sets), loadings),
            change: vec![0.0; 1 + zeros.as_ref().len()],
            zeros,
        }
    }

    /// Begins a new sum.
    pub fn reset(&mut self) {
        self.sandwich.reset();
    }

    /// [`HazardSandwich::walk`] where `exposures` and `drifts` write several of each, and leave the rest zero.
    pub fn walk_exposures(
        &mut self,
        slots: Range<usize>,
        exposures: impl Fn(usize, &mut [f64]),
        drifts: impl Fn(usize, &mut [f64]),
        jump: impl Fn(usize, usize) -> f64,
        mut record: impl FnMut(usize, f64, &[f64]),
    ) {
        if slots.is_empty() {
            return;
        }
        let (sets, zeros) = (self.sets, self.zeros.clone());
        let stratum = sets.stratum_of_slot(slots.start);
        let exposure = |position: usize| {
            let mut own = zeros.clone();
            exposures(position, own.as_mut());
            own
        };
        sets.members(stratum, slots.start).for_each(|at| self.change(at, 0.0, 1.0, &exposure(at)));
        let mut entering = Vec::new();
        for slot in slots.clone() {
            if slot + AHEAD < slots.end {
                self.fetch(slot);
            }
            if slot > slots.start {
                // Looking all up first lets those cache misses overlap.
                let of_row = |&at: &u32| (at as usize, exposure(at as usize));
                entering.extend(sets.entering(slot).iter().map(of_row));
                entering.iter().for_each(|(at, _)| self.fetch_cluster(*at));
                entering.drain(..).for_each(|(at, exposure)| self.change(at, 0.0, 1.0, &exposure));
            }
            let mut step = zeros.clone();
            drifts(slot, step.as_mut());
            step.as_mut().iter_mut().for_each(|drift| *drift = -*drift);
            self.sandwich.advance(step.as_ref());
            let events = sets.events(slot);
            for at in events.clone() {
                self.fetch_cluster(at + AHEAD);
                self.change(at, jump(slot, at), -1.0, &exposure(at));
            }
            record(slot, self.sandwich.variance(0), self.sandwich.covariance(0));
            let end =
                if slot + 1 < slots.end { sets.exits_end(slot) } else { sets.rows_of(stratum).end };
            for at in (events.end..end).filter(|&at| sets.span(at).covers(slot)) {
                self.fetch_cluster(at + AHEAD);
                self.change(at, 0.0, -1.0, &exposure(at));
            }
        }
        self.sandwich.restart_drifts();
    }

    /// [`HazardSandwich::walk`] for any `influence(slot, position, is_event)`. It visits every risk set.
    pub fn walk_directly(
        &mut self,
        slots: Range<usize>,
        influence: impl Fn(usize, usize, bool) -> f64,
        mut record: impl FnMut(usize, f64, &[f64]),
    ) {
        let (sets, zeros) = (self.sets, self.zeros.clone());
        for slot in slots {
            for at in sets.members(sets.stratum_of_slot(slot), slot) {
                self.change(at, influence(slot, at, at < sets.events(slot).end), 0.0, &zeros);
            }
            record(slot, self.sandwich.variance(0), self.sandwich.covariance(0));
        }
    }

    #[inline(always)]
    fn fetch_cluster(&self, position: usize) {
        if let Some(&cluster) = self.cluster_at.get(position) {
            self.sandwich.fetch(cluster as usize);
        }
    }

    /// With few ties, each slot would otherwise wait for a cluster from memory.
    #[inline(always)]
    fn fetch(&self, slot: usize) {
        self.fetch_cluster(self.sets.events(slot + AHEAD).start);
        if let Some(&at) = self.sets.entering(slot + AHEAD).first() {
            prefetch(self.cluster_at.as_ptr().wrapping_add(at as usize));
        }
        if let Some(&at) = self.sets.entering(slot + AHEAD / 2).first() {
            self.fetch_cluster(at as usize);
        }
    }

    #[inline(always)]
    fn change(&mut self, position: usize, jump: f64, sign: f64, exposures: &T) {
        let scale = self.clusters.scale(self.sets, position);
        let change = &mut self.change[..1 + exposures.as_ref().len()];
        change[0] = jump;
        change[1..].iter_mut().zip(exposures.as_ref()).for_each(|(out, own)| *out = sign * own);
        self.sandwich.add(self.cluster_at[position] as usize, scale, change);
    }
}
