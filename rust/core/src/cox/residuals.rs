//! Residuals, by the fit's own tie method.

use super::direct::DirectSums;
use super::exact::chances::Chances;
use super::exact::discrete::conditional_chances;
use super::ipcw_residuals::{ByPosition, IpcwResiduals};
use super::means::Means;
use super::moments::RiskSums;
use super::stored::Stored;
use super::ties::SlotWeights;
use super::{Cox, Ties, running};
use crate::linalg::{Lanes, Matrix, RowMatrix, leading, prefetch, vectorised};
use crate::parallel;
use crate::risk::{Clusters, Span, SpreadRows};

impl Cox {
    /// The cross-product of weighted score residuals summed within clusters: a sandwich's filling.
    /// With a factor for each time, given at each tick, it is that of the score and then of the
    /// score whose terms are multiplied by those. They must be positive.
    pub fn score_variance(
        &self,
        coefficients: &[f64],
        clusters: &Clusters,
        at_ticks: Option<&[f64]>,
    ) -> Matrix {
        let coefficients = self.with_offset(coefficients);
        let factors = at_ticks.map(|factors| parallel::take(factors, self.sets.ticks()));
        let weighted = factors.as_ref().map(|own| Residuals::new(self, &coefficients, Some(own)));
        Residuals::new(self, &coefficients, None).cross_product(weighted.as_ref(), self, clusters)
    }

    /// The events expected of each of the caller's rows, without its weight.
    pub fn expected_events(&self, coefficients: &[f64]) -> Vec<f64> {
        let coefficients = self.with_offset(coefficients);
        let state = match self.running_or_stored(&coefficients, None) {
            Ok(state) => state,
            Err(stored) => return self.sets.by_row(|position, _| stored.expected[position]),
        };
        let retained = state.retained.as_ref().map(|own| own.by_position(&state));
        self.sets.by_row(|position, _| {
            let mut expected = [0.0];
            state.expected(position..position + 1, &mut expected);
            (expected[0] + retained.as_ref().map_or(0.0, |own| own[position]))
                / self.sets.weight(position)
        })
    }

    /// Each of the caller's rows' share of the score, without its weight.
    pub fn score_residuals(&self, coefficients: &[f64]) -> RowMatrix {
        Residuals::new(self, &self.with_offset(coefficients), None).by_row(self)
    }

    /// The caller's event rows in time order, and each one's share of its time's score.
    pub fn schoenfeld_residuals(&self, coefficients: &[f64]) -> (Vec<u32>, RowMatrix) {
        let (sets, coefficients) = (&self.sets, &self.with_offset(coefficients));
        let (means, mut direct) =
            (Means::new(self, coefficients), DirectSums::new(self, coefficients));
        let discrete = (self.ties == Ties::Discrete)
            .then(|| Chances::new(self, coefficients, conditional_chances).sums());
        let mut slots: Vec<usize> = (0..sets.slots()).collect();
        slots.sort_by_key(|&slot| sets.ticks()[slot]);
        let events = slots.iter().map(|&slot| sets.events(slot).len()).sum();
        let (mut rows, mut residuals) =
            (Vec::with_capacity(events), RowMatrix::zeros(events, self.size));
        let mut mean = Vec::new();
        for slot in slots {
            let marginal = self.marginal_slopes(slot, &means, &mut direct);
            mean.clear();
            match (&discrete, &marginal) {
                (Some(sums), _) => mean.extend(&sums[slot].mean),
                (_, Some(_)) => mean.extend(means.survivors(slot).1),
                _ => mean.extend(
                    means
                        .risk_set(slot, self.approximation(None).failures(sets, slot))
                        .event_mean(),
                ),
            }
            let factors = self.time_factors(slot);
            for (member, position) in sets.events(slot).enumerate() {
                let slope =
                    marginal.as_ref().map_or(sets.mark(position), |(slopes, _)| slopes[member]);
                let row = self.covariates.row(position);
                let values = row.iter().zip(&factors).zip(&mean);
                for (out, ((x, factor), mean)) in
                    residuals.row_mut(rows.len()).iter_mut().zip(values)
                {
                    *out = slope * (x * factor - mean);
                }
                rows.push(sets.order()[position]);
            }
        }
        (rows, residuals)
    }

    pub(super) fn approximation<'a>(&self, factors: Option<&'a [f64]>) -> SlotWeights<'a> {
        SlotWeights { events: factors, ..SlotWeights::plain(self.ties.approximation()) }
    }

    fn running_or_stored<'a>(
        &'a self,
        coefficients: &[f64],
        factors: Option<&'a [f64]>,
    ) -> Result<running::State<'a>, Stored> {
        let slot_weights = self.approximation(factors);
        let means = match self.ties {
            Ties::Discrete => {
                let chances = Chances::new(self, coefficients, conditional_chances);
                return Err(chances.residuals(|slot| slot_weights.factor(slot)));
            }
            Ties::Marginal => return Err(Stored::of_marginal_ties(self, coefficients, factors)),
            _ if self.is_time_varying() => Means::new(self, coefficients),
            _ if self.ipcw.is_some() => {
                let pays = self.ipcw.as_ref().filter(|ipcw| ByPosition::pays(self, ipcw));
                match pays
                    .and_then(|_| running::State::with_retained(self, coefficients, slot_weights))
                {
                    Some(state) => return Ok(state),
                    None => Means::new(self, coefficients),
                }
            }
            _ => match RiskSums::new(self, coefficients, slot_weights) {
                RiskSums::Running(state) => return Ok(state),
                stable => stable.into_means(),
            },
        };
        let set_at = |slot| {
            let set = means.risk_set(slot, slot_weights.failures(&self.sets, slot));
            (set, slot_weights.factor(slot))
        };
        Err(Stored::within(self, coefficients, set_at))
    }
}

pub(super) enum Residuals<'a> {
    /// Formed on demand, so that no second copy of the covariates is ever held.
    Running(Box<Tables<'a>>),
    Stored(Stored),
}

impl<'a> Residuals<'a> {
    /// Each slot's terms are multiplied by any `factors`.
    pub fn new(cox: &'a Cox, coefficients: &[f64], factors: Option<&'a [f64]>) -> Self {
        let running = |state| Self::Running(Box::new(Tables::new(state, coefficients)));
        cox.running_or_stored(coefficients, factors).map_or_else(Self::Stored, running)
    }

    /// Of these residuals, followed by any `others`.
    pub fn cross_product(&self, others: Option<&Self>, cox: &Cox, clusters: &Clusters) -> Matrix {
        let (columns, size) = (cox.covariates.columns(), cox.size);
        let Some(others) = others else {
            let variance = clusters.cross_product(
                &cox.sets,
                columns,
                #[inline(always)]
                |position, sooner| self.fetch(position, sooner),
                #[inline(always)]
                |lanes, total, scale, position| self.add_score(lanes, total, scale, position),
            );
            return leading(&variance, size);
        };
        let lanes = Lanes::new(columns);
        let both = clusters.cross_product(
            &cox.sets,
            2 * lanes.width(),
            |position, sooner| [self, others].iter().for_each(|own| own.fetch(position, sooner)),
            |_, total, scale, position| {
                self.add_score(lanes, total, scale, position);
                others.add_score(lanes, &mut total[lanes.width()..], scale, position);
            },
        );
        let place = |j: usize| j / size * lanes.width() + j % size;
        Matrix::from_fn(2 * size, 2 * size, |i, j| both[(place(i), place(j))])
    }

    pub fn by_row(&self, cox: &Cox) -> RowMatrix {
        let (positions, size) = (cox.sets.positions(), cox.size);
        let mut scores = RowMatrix::zeros(positions.len(), size);
        let outputs = scores.rows_from_mut(0).chunks_mut((size * parallel::BLOCK).max(1));
        parallel::map(positions.chunks(parallel::BLOCK).zip(outputs), |(positions, out)| {
            vectorised(
                cox.covariates.columns(),
                #[inline(always)]
                |lanes| {
                    let mut score = lanes.zeros();
                    for (&position, out) in positions.iter().zip(out.chunks_exact_mut(size)) {
                        lanes.clear(&mut score);
                        self.add_score(lanes, &mut score, 1.0, position as usize);
                        out.copy_from_slice(&score[..size]);
                    }
                },
            );
        });
        scores
    }

    #[inline(always)]
    fn fetch(&self, position: usize, sooner: usize) {
        match self {
            Self::Running(tables) => {
                let Cox { sets, covariates, .. } = tables.state.cox;
                covariates.fetch(position);
                prefetch(tables.state.risk.as_ptr().wrapping_add(position));
                let last = sets.span(sooner).last as usize;
                tables.means.fetch(last);
                tables.weighted.as_ref().inspect(|own| own.fetch(position, sooner));
                if let Some(Some(tied)) = tables.tied.get(last.wrapping_sub(1)) {
                    (0..4).for_each(|line| prefetch(tied.as_ptr().wrapping_add(8 * line)));
                }
            }
            Self::Stored(stored) => stored.scores.fetch(position),
        }
    }

    /// `total += scale *` the unweighted score residual of the row at `position`.
    #[inline(always)]
    pub fn add_score(&self, lanes: Lanes, total: &mut [f64], scale: f64, position: usize) {
        match self {
            Self::Running(tables) => tables.add(lanes, total, scale, position),
            Self::Stored(stored) => lanes.add(total, scale, stored.scores.padded(lanes, position)),
        }
    }
}

pub(super) struct Tables<'a> {
    state: running::State<'a>,
    /// Running totals of hazard times risk-set mean.
    means: SpreadRows,
    /// The mean that an event is compared with, and then the Efron correction times its mean, both
    /// padded. Kept where Efron's method splits a slot, or its hazard is lost in the totals.
    tied: Vec<Option<Box<[f64]>>>,
    weighted: Option<ByPosition<'a>>,
}

impl<'a> Tables<'a> {
    fn new(mut state: running::State<'a>, coefficients: &[f64]) -> Self {
        let cox @ Cox { sets, chunks, covariates, .. } = state.cox;
        let columns = covariates.columns();
        let width = Lanes::new(columns).width();
        let mut means = RowMatrix::zeros(sets.slots() + 1, columns);
        let mut tied = vec![None; sets.slots()];
        let outputs = chunks
            .split_slots(means.rows_from_mut(1), columns)
            .zip(chunks.split_slots(&mut tied, 1));
        parallel::map(chunks.iter().zip(outputs), |(chunk, (means, tied))| {
            state.sweep(chunk, |gathered| {
                for (index, slot) in gathered.slots.enumerate() {
                    let survivors = &gathered.survivors[index * width..][..width];
                    let failing = &gathered.failing[index * width..][..width];
                    let mix = |of_survivors: f64, of_failing: f64| {
                        let sums = survivors.iter().zip(failing);
                        sums.map(move |(left, own)| of_survivors * left + of_failing * own)
                    };
                    let failures = state.slot_weights.failures(sets, slot);
                    let sums = failures.quick_sums(state.sums[slot]);
                    let ([plain, mixed, own], place) = (sums.squares, slot - chunk.slots.start);
                    let out = &mut means[place * columns..][..columns];
                    out.iter_mut().zip(mix(plain, mixed)).for_each(|(out, mean)| *out = mean);
                    let is_faint = sums.hazard < 1e-7 * state.hazard.cumulative.totals()[slot + 1];
                    if failures.is_split() || is_faint {
                        let event_mean =
                            mix(sums.hazard / failures.weight, sums.own_hazard / failures.weight);
                        tied[place] =
                            Some(event_mean.chain(mix(plain - mixed, mixed - own)).collect());
                    }
                }
            });
        });
        let weighted = cox.ipcw.as_ref().map(|ipcw| {
            let hazards = parallel::tabulate(sets.slots(), |slot| state.hazard_at(slot));
            (state.sums, state.retained) = (Vec::new(), None);
            IpcwResiduals::new(cox, ipcw, coefficients, |slot, mean| {
                let inverse = hazards[slot].recip();
                mean.iter_mut()
                    .zip(means.row(slot + 1))
                    .for_each(|(mean, sum)| *mean = sum * inverse);
                hazards[slot].ln()
            })
        });
        Self {
            weighted: weighted.map(ByPosition::new),
            means: sets.spread_rows(means),
            tied,
            state,
        }
    }

    #[inline(always)]
    fn add(&self, lanes: Lanes, total: &mut [f64], scale: f64, position: usize) {
        let Cox { sets, covariates, .. } = self.state.cox;
        let (span, risk) = (sets.span(position), self.state.risk[position] / sets.weight(position));
        let mut martingale = -risk * self.state.hazard.cumulative.over(span);
        self.means.add_over(lanes, total, scale * risk, span);
        if sets.is_event(position) {
            let slot = span.last as usize - 1;
            let factor = self.state.slot_weights.factor(slot) * sets.mark(position);
            martingale += factor;
            if let Some(tied) = &self.tied[slot] {
                martingale += risk * self.state.hazard.efron_correction[slot + 1];
                let (event_mean, correction_mean) = tied.split_at(lanes.width());
                lanes.add(total, -scale * factor, event_mean);
                lanes.add(total, -scale * risk, correction_mean);
            } else {
                // The slot's own mean is recovered from the running totals, to keep one table.
                let own = Span {
                    before: if sets.opens(slot) { 0 } else { slot as u32 },
                    last: span.last,
                };
                self.means.add_over(
                    lanes,
                    total,
                    -scale * factor / self.state.hazard.cumulative.over(own),
                    own,
                );
            }
        }
        covariates.add_row(lanes, total, scale * martingale, position);
        if let Some(weighted) = &self.weighted {
            weighted.add(lanes, total, scale, position);
        }
    }
}
