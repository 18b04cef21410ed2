//! Score residuals: each row's share of the score, and so its influence on the coefficients.

use super::running::{self, Losses, Slot, Visitor};
use super::{Cox, careful};
use crate::linalg::{Lanes, Matrix, RowMatrix, vectorised};
use crate::parallel;
use crate::risk::{Clusters, Span, SpreadRows};

impl Cox {
    /// The cross-product of weighted score residuals summed within clusters: a sandwich's filling.
    pub fn score_variance(&self, coefficients: &[f64], clusters: &Clusters) -> Matrix {
        let residuals = ScoreResiduals::new(self, &self.with_offset(coefficients));
        let variance = clusters.cross_product(
            &self.sets,
            self.covariates.columns(),
            #[inline(always)]
            |lanes, total, scale, position| residuals.add(lanes, total, scale, position),
        );
        variance.submatrix(0, 0, self.size, self.size).to_owned()
    }
}

enum ScoreResiduals<'a> {
    /// Formed on demand, so that no second copy of the covariates is ever held.
    Running(Box<Tables<'a>>),
    Stored(RowMatrix),
}

impl<'a> ScoreResiduals<'a> {
    fn new(cox: &'a Cox, coefficients: &[f64]) -> Self {
        match running::State::new(cox, coefficients).and_then(Tables::new) {
            Some(tables) => Self::Running(Box::new(tables)),
            None => Self::Stored(careful_residuals(&careful::State::new(cox, coefficients))),
        }
    }

    /// `total += scale *` the unweighted residual of the row at `position`.
    #[inline(always)]
    fn add(&self, lanes: Lanes, total: &mut [f64], scale: f64, position: usize) {
        match self {
            Self::Running(tables) => tables.add(lanes, total, scale, position),
            Self::Stored(residuals) => lanes.add(total, scale, residuals.padded(lanes, position)),
        }
    }
}

/// What an event row needs at a time when Efron's method splits the denominator.
#[derive(Clone)]
struct Tied {
    /// The hazard that a survivor meets and a failing row does not.
    spared: f64,
    /// The mean that an event is compared with, and then the spared hazard times its mean.
    means: Vec<f64>,
}

struct Tables<'a> {
    state: running::State<'a>,
    /// Running totals of hazard times risk-set mean.
    means: SpreadRows,
    tied: Vec<Option<Box<Tied>>>,
    centres: RowMatrix,
    /// Each position's stratum; empty where there is one.
    strata: Vec<u32>,
}

struct Recorder<'a> {
    columns: usize,
    first_slot: usize,
    means: &'a mut [f64],
    tied: &'a mut [Option<Box<Tied>>],
}

impl Visitor for Recorder<'_> {
    #[inline(always)]
    fn row(&mut self, _: Lanes, _: &[f64], _: &[f64], _: f64, _: f64) {}

    #[inline(always)]
    fn slot(&mut self, _: Lanes, slot: &Slot) {
        let mix = |of_survivors: f64, of_failing: f64| {
            let sums = slot.survivors.iter().zip(slot.failing);
            sums.map(move |(survivors, failing)| of_survivors * survivors + of_failing * failing)
        };
        let index = slot.index - self.first_slot;
        let [plain, mixed, own] = slot.ties.squares;
        let out = &mut self.means[index * self.columns..][..self.columns];
        out.iter_mut().zip(mix(plain, mixed)).for_each(|(out, mean)| *out = mean);
        if slot.failures.is_split() {
            let (hazard, own_hazard, mass) = (slot.ties.hazard, slot.ties.own_hazard, slot.failures.mass);
            let means = mix(hazard / mass, own_hazard / mass).chain(mix(plain - mixed, mixed - own));
            self.tied[index] = Some(Box::new(Tied { spared: hazard - own_hazard, means: means.collect() }));
        }
    }
}

impl<'a> Tables<'a> {
    fn new(state: running::State<'a>) -> Option<Self> {
        let Cox { sets, chunks, covariates, .. } = state.cox;
        let columns = covariates.columns();
        let mut means = RowMatrix::zeros(sets.slots() + 1, columns);
        let mut tied = vec![None; sets.slots()];
        let lengths = |size: usize| chunks.iter().map(move |chunk| size * chunk.slots.len());
        let outputs = parallel::split(means.rows_from_mut(1), lengths(columns))
            .zip(parallel::split(&mut tied, lengths(1)));
        let losses = parallel::map(chunks.iter().zip(outputs), |(chunk, (means, tied))| {
            let mut recorder = Recorder { columns, first_slot: chunk.slots.start, means, tied };
            vectorised(
                columns,
                #[inline(always)]
                |lanes| state.sweep(lanes, chunk, &mut recorder),
            )
        });
        if !Losses::are_tolerable(losses) {
            return None;
        }
        let lanes = Lanes::new(columns);
        let mut centres = RowMatrix::zeros(sets.strata(), columns);
        let (mut centre, mut strata) = (lanes.zeros(), Vec::new());
        for stratum in 0..sets.strata() {
            covariates.centre(lanes, sets, stratum, &mut centre);
            centres.row_mut(stratum).copy_from_slice(&centre[..columns]);
            if sets.strata() > 1 {
                strata.resize(sets.rows_of(stratum).end, stratum as u32);
            }
        }
        Some(Self { means: sets.spread_rows(means), tied, centres, strata, state })
    }

    #[inline(always)]
    fn add(&self, lanes: Lanes, total: &mut [f64], scale: f64, position: usize) {
        let Cox { sets, covariates, .. } = self.state.cox;
        let (span, risk) = (sets.span(position), self.state.risk[position]);
        let stratum = self.strata.get(position).map_or(0, |&stratum| stratum as usize);
        let mut martingale = -risk * self.state.hazard.over(span);
        self.means.add_over(lanes, total, scale * risk, span);
        if sets.is_event(position) {
            let slot = span.last as usize - 1;
            martingale += 1.0;
            if let Some(tied) = &self.tied[slot] {
                martingale += risk * tied.spared;
                let (event_mean, spared_mean) = tied.means.split_at(lanes.width());
                lanes.add(total, -scale, event_mean);
                lanes.add(total, -scale * risk, spared_mean);
            } else {
                // The slot's own mean is recovered from the running totals, to keep one table.
                let before = if slot == sets.slots_of(stratum).start { 0 } else { slot as u32 };
                let own = Span { before, last: span.last };
                self.means.add_over(lanes, total, -scale / self.state.hazard.over(own), own);
            }
        }
        let centre = self.centres.padded(lanes, stratum);
        lanes.add_centred(total, scale * martingale, covariates.padded(lanes, position), centre);
    }
}

fn careful_residuals(state: &careful::State) -> RowMatrix {
    let sets = &state.cox.sets;
    let columns = state.centred.columns();
    let mut residuals = RowMatrix::zeros(sets.rows(), columns);
    let mut add = |position: usize, factor: f64, mean: &[f64]| {
        let deviations = state.centred.row(position).iter().zip(mean);
        for (residual, (x, mean)) in residuals.row_mut(position).iter_mut().zip(deviations) {
            *residual += factor * (x - mean);
        }
    };
    let hazard_means: Vec<_> = state.slots.iter().map(careful::RiskSet::hazard_mean).collect();
    state.cox.nested().spread(
        &mut careful::Moments::of_mean(columns),
        |sum, slot| {
            let set = &state.slots[slot];
            sum.add(set.ties.hazard.ln() - set.log_total, &hazard_means[slot]);
        },
        |sum, position| add(position, -(state.predictor[position] + sum.log_weight).exp(), &sum.mean),
    );
    for (slot, set) in state.slots.iter().enumerate() {
        let (event_mean, own_mean) = (set.event_mean(), set.own_hazard_mean());
        for position in sets.events(slot) {
            let risk = (state.predictor[position] - set.log_total).exp();
            add(position, 1.0, &event_mean);
            add(position, -risk * set.ties.own_hazard, &own_mean);
        }
    }
    residuals
}
