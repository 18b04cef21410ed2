//! The sandwich variance of a cumulative sum at every slot, in time linear in the rows.
//!
//! A row's influence on a cumulative hazard jumps at its event, and while it is at risk falls by
//! its *exposure* times each slot's *drift*. So a cluster needs bringing up to date only when one
//! of its rows enters or leaves, and three sums over clusters give the variance in between.

use std::ops::Range;

use super::{Clusters, RiskSets};
use crate::linalg::{Compensated, RowMatrix, add_scaled, prefetch};
use crate::parallel;

/// How many slots the walk looks ahead.
const AHEAD: usize = 16;

#[derive(Clone, Copy, Default)]
struct Cluster {
    influence: f64,
    exposure: f64,
    /// The total drift when `influence` was last brought up to date.
    drift: f64,
    rows: u32,
    touched: bool,
}

pub struct Influence<'a> {
    sets: &'a RiskSets,
    clusters: Clusters<'a>,
    /// Each cluster's influence on something else, whose covariance with the sum is wanted.
    loadings: Option<&'a RowMatrix>,
    /// By position. Looking these up in the walk would put one cache miss behind another.
    cluster_at: Vec<u32>,
    state: Vec<Cluster>,
    touched: Vec<usize>,
    drift: f64,
    /// Sums over clusters of `influence^2`, `influence * exposure` and `exposure^2`.
    squares: Compensated,
    products: Compensated,
    exposure_squares: Compensated,
    /// Sums over clusters of `influence * loadings` and `exposure * loadings`.
    covariance: Vec<f64>,
    exposed_loadings: Vec<f64>,
}

impl<'a> Influence<'a> {
    pub fn new(
        sets: &'a RiskSets,
        clusters: Clusters<'a>,
        loadings: Option<&'a RowMatrix>,
    ) -> Self {
        let zeros = || vec![0.0; loadings.map_or(0, RowMatrix::columns)];
        Self {
            sets,
            clusters,
            loadings,
            cluster_at: parallel::tabulate(sets.rows(), |at| clusters.of(sets, at) as u32),
            state: vec![Cluster::default(); clusters.count(sets)],
            touched: Vec::new(),
            drift: 0.0,
            squares: Compensated::default(),
            products: Compensated::default(),
            exposure_squares: Compensated::default(),
            covariance: zeros(),
            exposed_loadings: zeros(),
        }
    }

    pub fn variance(&self) -> f64 {
        let variance = self.squares.value();
        if variance < 0.0 { 0.0 } else { variance }
    }

    pub fn covariance(&self) -> &[f64] {
        &self.covariance
    }

    /// Begins a new sum.
    pub fn reset(&mut self) {
        self.touched.drain(..).for_each(|cluster| self.state[cluster] = Cluster::default());
        self.squares = Compensated::default();
        self.covariance.fill(0.0);
    }

    /// Adds consecutive `slots` of one stratum to the sum, and calls `record` after each.
    /// `exposure(position)`, `drift(slot)` and `jump(slot, position)` leave out the row's weight.
    pub fn walk(
        &mut self,
        slots: Range<usize>,
        exposure: impl Fn(usize) -> f64,
        drift: impl Fn(usize) -> f64,
        jump: impl Fn(usize, usize) -> f64,
        mut record: impl FnMut(usize, &Self),
    ) {
        if slots.is_empty() {
            return;
        }
        let sets = self.sets;
        let stratum = sets.stratum_of_slot(slots.start);
        sets.members(stratum, slots.start).for_each(|at| self.change(at, 0.0, exposure(at), true));
        for slot in slots.clone() {
            if slot + AHEAD < slots.end {
                self.fetch(slot);
            }
            if slot > slots.start {
                for at in sets.entering(slot).iter().map(|&at| at as usize) {
                    self.change(at, 0.0, exposure(at), true);
                }
            }
            self.advance(drift(slot));
            let events = sets.events(slot);
            events.clone().for_each(|at| self.change(at, jump(slot, at), -exposure(at), false));
            record(slot, self);
            let end =
                if slot + 1 < slots.end { sets.exits_end(slot) } else { sets.rows_of(stratum).end };
            for at in (events.end..end).filter(|&at| sets.span(at).covers(slot)) {
                self.change(at, 0.0, -exposure(at), false);
            }
        }
        (self.drift, self.products, self.exposure_squares) = Default::default();
        self.exposed_loadings.fill(0.0);
    }

    /// With few ties, each slot would otherwise wait for a cluster from memory.
    #[inline(always)]
    fn fetch(&self, slot: usize) {
        let fetch_state = |at: usize| {
            if let Some(&cluster) = self.cluster_at.get(at) {
                prefetch(self.state.as_ptr().wrapping_add(cluster as usize));
            }
        };
        fetch_state(self.sets.events(slot + AHEAD).start);
        if let Some(&at) = self.sets.entering(slot + AHEAD).first() {
            prefetch(self.cluster_at.as_ptr().wrapping_add(at as usize));
        }
        if let Some(&at) = self.sets.entering(slot + AHEAD / 2).first() {
            fetch_state(at as usize);
        }
    }

    #[inline(always)]
    fn change(&mut self, position: usize, jump: f64, exposure: f64, enters: bool) {
        let (index, scale) =
            (self.cluster_at[position] as usize, self.clusters.scale(self.sets, position));
        let old = self.state[index];
        let influence = old.influence - old.exposure * (self.drift - old.drift);
        let rows = if enters { old.rows + 1 } else { old.rows - 1 };
        let new = Cluster {
            influence: influence + scale * jump,
            exposure: if rows == 0 { 0.0 } else { old.exposure + scale * exposure },
            drift: self.drift,
            rows,
            touched: true,
        };
        self.squares.add(scale * jump * (influence + new.influence));
        self.products.add(new.influence * new.exposure);
        self.products.add(-influence * old.exposure);
        self.exposure_squares.add(new.exposure * new.exposure);
        self.exposure_squares.add(-old.exposure * old.exposure);
        if let Some(loadings) = self.loadings {
            add_scaled(&mut self.covariance, scale * jump, loadings.row(index));
            add_scaled(
                &mut self.exposed_loadings,
                new.exposure - old.exposure,
                loadings.row(index),
            );
        }
        if !old.touched {
            self.touched.push(index);
        }
        self.state[index] = new;
    }

    fn advance(&mut self, drift: f64) {
        let exposure_squares = self.exposure_squares.value();
        self.squares.add(drift * (drift * exposure_squares - 2.0 * self.products.value()));
        self.products.add(-drift * exposure_squares);
        add_scaled(&mut self.covariance, -drift, &self.exposed_loadings);
        self.drift += drift;
    }
}
