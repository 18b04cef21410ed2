//! Score residuals: each row's share of the score, and so its influence on the coefficients.

use super::running;
use super::{Cox, careful};
use crate::linalg::{Isa, Lanes, Matrix, RowMatrix};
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
        match running::State::new(cox, coefficients).map(Tables::new) {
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

struct Tables<'a> {
    state: running::State<'a>,
    /// Running totals of hazard times risk-set mean.
    means: SpreadRows,
    /// Where Efron's method splits a slot's denominator: the mean that an event is compared with,
    /// and then the spared hazard times its mean. Both are padded.
    tied: Vec<Option<Box<[f64]>>>,
}

impl<'a> Tables<'a> {
    fn new(state: running::State<'a>) -> Self {
        let Cox { sets, chunks, covariates, ties, .. } = state.cox;
        let columns = covariates.columns();
        let width = Lanes::new(columns).width();
        let mut means = RowMatrix::zeros(sets.slots() + 1, columns);
        let mut tied = vec![None; sets.slots()];
        let lengths = |size: usize| chunks.iter().map(move |chunk| size * chunk.slots.len());
        let outputs = parallel::split(means.rows_from_mut(1), lengths(columns))
            .zip(parallel::split(&mut tied, lengths(1)));
        parallel::map(chunks.iter().zip(outputs), |(chunk, (means, tied))| {
            state.sweep(chunk, |gathered| {
                for (index, slot) in gathered.slots.enumerate() {
                    let at_risk = &gathered.at_risk[index * width..][..width];
                    let failing = &gathered.failing[index * width..][..width];
                    let mix = |of_survivors: f64, of_failing: f64| {
                        let sums = at_risk.iter().zip(failing);
                        sums.map(move |(all, own)| {
                            of_survivors * all + (of_failing - of_survivors) * own
                        })
                    };
                    let failures = ties.failures(sets, slot);
                    let sums = Isa::run(
                        #[inline(always)]
                        |isa| failures.sums(isa, state.sums[slot]),
                    );
                    let ([plain, mixed, own], place) = (sums.squares, slot - chunk.slots.start);
                    let out = &mut means[place * columns..][..columns];
                    out.iter_mut().zip(mix(plain, mixed)).for_each(|(out, mean)| *out = mean);
                    if failures.is_split() {
                        let event_mean =
                            mix(sums.hazard / failures.mass, sums.own_hazard / failures.mass);
                        tied[place] =
                            Some(event_mean.chain(mix(plain - mixed, mixed - own)).collect());
                    }
                }
            });
        });
        Self { means: sets.spread_rows(means), tied, state }
    }

    #[inline(always)]
    fn add(&self, lanes: Lanes, total: &mut [f64], scale: f64, position: usize) {
        let Cox { sets, covariates, .. } = self.state.cox;
        let (span, risk) = (sets.span(position), self.state.risk[position] / sets.mass(position));
        let mut martingale = -risk * self.state.hazard.over(span);
        self.means.add_over(lanes, total, scale * risk, span);
        if sets.is_event(position) {
            let slot = span.last as usize - 1;
            martingale += 1.0;
            if let Some(tied) = &self.tied[slot] {
                martingale += risk * self.state.spared[slot + 1];
                let (event_mean, spared_mean) = tied.split_at(lanes.width());
                lanes.add(total, -scale, event_mean);
                lanes.add(total, -scale * risk, spared_mean);
            } else {
                // The slot's own mean is recovered from the running totals, to keep one table.
                let own = Span {
                    before: if sets.opens(slot) { 0 } else { slot as u32 },
                    last: span.last,
                };
                self.means.add_over(lanes, total, -scale / self.state.hazard.over(own), own);
            }
        }
        lanes.add(total, scale * martingale, covariates.padded(lanes, position));
    }
}

fn careful_residuals(state: &careful::State) -> RowMatrix {
    let sets = &state.cox.sets;
    let columns = state.cox.covariates.columns();
    let mut residuals = RowMatrix::zeros(sets.rows(), columns);
    let mut add = |position: usize, factor: f64, mean: &[f64]| {
        let deviations = state.cox.covariates.row(position).iter().zip(mean);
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
        |sum, position| {
            add(position, -(state.predictor[position] + sum.log_weight).exp(), &sum.mean)
        },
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
