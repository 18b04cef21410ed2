//! Discrete ties in nearly linear time.
//!
//! Where a row's chance of failing is small, its factor is a short power series in its risk, and
//! sums of powers are plain gathers. A cut-off for `theta` splits the work: slots above it take
//! their risk sets row by row, as do the rows too risky for the series below it.

use super::discrete::{self, PowerSums};
use crate::cox::direct::{DirectSums, Terms};
use crate::cox::information::Sums;
use crate::cox::running::State;
use crate::cox::ties::SlotWeights;
use crate::cox::{Cox, Ties};
use crate::linalg::{Gram, Lanes, Strided, add_scaled, dot};
use crate::parallel;
use crate::risk::{EntrySums, RiskSets};

/// Rows whose risk times the cut-off is at most two to this power go in the series.
const LIGHT_EXPONENT: i32 = -3;
/// How far above the cut-off the true `theta` of a slot may lie.
const HEADROOM: f64 = 1.5;
/// The cost of one row in one risk set, in units of gathering one power of one row.
const DIRECT_COST: f64 = 8.0;

struct Plan {
    cutoff: f64,
    powers: usize,
}

/// The least whole `e` with `value < 2^e`.
fn exponent(value: f64) -> i32 {
    (value.to_bits() >> 52) as i32 - 1022
}

/// The cheapest cut-off among the powers of two, or `None` if no series is cheaper still.
fn plan(state: &State, risk: &[f64], factors: &[f64], most_powers: f64) -> Option<Plan> {
    const ZERO: i32 = 1023;
    let (cox, sets) = (state.cox, &state.cox.sets);
    let (mut slot_costs, mut row_costs) = (vec![0.0; 2048], vec![0.0; 2048]);
    let counts = sets.row_counts();
    for slot in (0..sets.slots()).filter(|&slot| factors[slot] != 0.0) {
        let theta = cox.deaths(slot) / state.sums[slot].total();
        slot_costs[(ZERO + exponent(theta)) as usize] += counts[slot].total();
    }
    let tied_slots = sets.spread(|slot| f64::from(factors[slot] != 0.0));
    for (&risk, &span) in risk.iter().zip(sets.spans()) {
        row_costs[(ZERO + exponent(risk)) as usize] += tied_slots.over(span);
    }
    let riskiest = row_costs.iter().rposition(|&cost| cost > 0.0)? as i32 - ZERO;
    let above = |costs: &[f64], exponent: i32| {
        costs.iter().skip((ZERO + exponent + 1).max(0) as usize).sum::<f64>()
    };
    let mut best = (DIRECT_COST * slot_costs.iter().sum::<f64>(), None);
    for cutoff in (0..2048).filter(|&bin| slot_costs[bin] > 0.0).map(|bin| bin as i32 - ZERO) {
        let ratio = HEADROOM * 2f64.powi((cutoff + riskiest).min(LIGHT_EXPONENT));
        let powers = (1e-17f64.ln() / ratio.ln()).ceil().min(most_powers);
        let direct = above(&slot_costs, cutoff) + above(&row_costs, LIGHT_EXPONENT - cutoff);
        let cost = DIRECT_COST * direct + (powers + 2.0) * sets.rows() as f64;
        if cost < best.0 {
            best = (cost, Some(Plan { cutoff: 2f64.powi(cutoff), powers: powers as usize }));
        }
    }
    best.1
}

/// The rows whose chances are series in their risks.
pub(super) struct LightRows {
    pub cutoff: f64,
    pub powers: usize,
    /// Each position's risk times the cut-off, or zero if it is heavy.
    pub scaled: Vec<f64>,
    heavy: Vec<u32>,
}

impl LightRows {
    /// For the slots whose factor is not zero. `None` if direct sums are cheaper.
    pub fn new(state: &State, factors: &[f64], most_powers: f64) -> Option<Self> {
        let sets = &state.cox.sets;
        let mut scaled = parallel::tabulate(sets.rows(), |at| state.risk[at] / sets.weight(at));
        let Plan { cutoff, powers } = plan(state, &scaled, factors, most_powers)?;
        let mut heavy = Vec::new();
        for (position, risk) in scaled.iter_mut().enumerate() {
            *risk *= cutoff;
            if exponent(*risk) > LIGHT_EXPONENT {
                heavy.push(position as u32);
                *risk = 0.0;
            }
        }
        Some(Self { cutoff, powers, scaled, heavy })
    }

    /// The range of `log theta` in which the series converge, if that of `slot` may lie in it.
    pub fn bracket(&self, state: &State, slot: usize) -> Option<[f64; 2]> {
        let least = state.cox.deaths(slot) / state.sums[slot].total();
        (least < self.cutoff).then(|| [least, HEADROOM * self.cutoff].map(f64::ln))
    }

    pub fn heavy_at(&self, sets: &RiskSets, slot: usize) -> impl Iterator<Item = usize> {
        let (first, end) = (sets.events(slot).start, sets.rows_of(sets.stratum_of_slot(slot)).end);
        let later = self.heavy[self.heavy.partition_point(|&at| (at as usize) < first)..].iter();
        let later = later.map(|&at| at as usize).take_while(move |&at| at < end);
        later.filter(move |&at| sets.span(at).covers(slot))
    }

    /// Calls `visit(power, weights, carried)` with what gathers each power, counted from zero.
    pub fn each_power(&self, cox: &Cox, mut visit: impl FnMut(usize, &[f64], &EntrySums<f64>)) {
        let (mut weights, table) = (cox.sets.exposed_weights(), cox.covariates.dense());
        for power in 0..self.powers {
            let (carried, _) =
                cox.sets.row_carries(&cox.chunks, table, &mut weights, |rows, weights| {
                    // Subnormal numbers are slow, and far too small to matter.
                    let factors = weights.iter_mut().zip(&self.scaled[rows]);
                    factors.for_each(|(w, u)| *w = if *w * u < 1e-200 { 0.0 } else { *w * u });
                    0.0
                });
            visit(power, &weights, &carried);
        }
    }
}

/// The terms of the slots whose factor is not zero.
pub fn evaluate(state: &State, coefficients: &[f64], factors: &[f64]) -> Sums {
    let (cox, sets) = (state.cox, &state.cox.sets);
    let mut is_local = vec![true; sets.slots()];
    let mut total = Sums::zero(cox.covariates.columns());
    // Powers above `d` cannot reach the coefficient of `z^d`.
    let wanted = (0..sets.slots()).filter(|&slot| factors[slot] != 0.0);
    let most_deaths = wanted.map(|slot| cox.deaths(slot)).fold(0.0, f64::max);
    if let Some(light) = LightRows::new(state, factors, most_deaths) {
        let mut bounds = vec![0];
        for (slot, &factor) in factors.iter().enumerate() {
            let fits = factor != 0.0 && light.bracket(state, slot).is_some();
            let powers = light.powers.min(cox.deaths(slot) as usize);
            bounds.push(bounds[slot] + usize::from(fits) * powers);
        }
        total = Series { state, coefficients, factors, light, bounds }.evaluate(&mut is_local);
    }
    let slot_weights = SlotWeights { events: Some(factors), ..SlotWeights::plain(Ties::Discrete) };
    total.evaluation.add(&cox.evaluate_directly(coefficients, slot_weights, |slot| is_local[slot]));
    total
}

struct Series<'a> {
    state: &'a State<'a>,
    coefficients: &'a [f64],
    factors: &'a [f64],
    light: LightRows,
    /// Slot `k` has the entries from `bounds[k]` up to `bounds[k + 1]`, one for each power.
    bounds: Vec<usize>,
}

impl Series<'_> {
    /// Clears `is_local` for each slot that it deals with.
    fn evaluate(&self, is_local: &mut [bool]) -> Sums {
        let Cox { chunks, covariates, .. } = self.state.cox;
        let (mut scalars, vectors) = self.gather_powers();
        let vectors = Strided::padded(&vectors, covariates.columns());
        let outputs = self.split(&mut scalars, 1).zip(chunks.split_slots(is_local, 1));
        let pieces = parallel::map(chunks.iter().zip(outputs), |(chunk, (scalars, is_local))| {
            let mut direct = DirectSums::new(self.state.cox, self.coefficients);
            let mut terms = Terms::new(covariates.columns());
            let lengths = chunk.slots.clone().map(|slot| self.bounds[slot + 1] - self.bounds[slot]);
            let slots = chunk.slots.clone().zip(parallel::split(scalars, lengths)).zip(is_local);
            for ((slot, scalars), is_local) in slots.filter(|((_, scalars), _)| !scalars.is_empty())
            {
                let vectors = vectors.from(self.bounds[slot]);
                // From here on `scalars` holds the weights that the rows are still to get.
                match self.add_slot(slot, scalars, vectors, &mut direct, &mut terms) {
                    Some(weights) => {
                        scalars.copy_from_slice(&weights);
                        *is_local = false;
                    }
                    None => scalars.fill(0.0),
                }
            }
            terms.finish()
        });
        let mut total = self.row_information(&scalars);
        pieces.iter().for_each(|piece| total.evaluation.add(piece));
        total
    }

    fn split<'b>(
        &self,
        entries: &'b mut [f64],
        size: usize,
    ) -> impl Iterator<Item = &'b mut [f64]> {
        let slots = self.state.cox.chunks.iter().map(|chunk| &chunk.slots);
        parallel::split(
            entries,
            slots.map(move |slots| size * (self.bounds[slots.end] - self.bounds[slots.start])),
        )
    }

    fn entry(&self, slot: usize, power: usize) -> Option<usize> {
        Some(self.bounds[slot] + power).filter(|&entry| entry < self.bounds[slot + 1])
    }

    fn gather_powers(&self) -> (Vec<f64>, Vec<f64>) {
        let Cox { sets, chunks, covariates, .. } = self.state.cox;
        let (table, width) = (covariates.dense(), Lanes::new(covariates.columns()).width());
        let entries = self.bounds[sets.slots()];
        let (mut scalars, mut vectors) = (vec![0.0; entries], vec![0.0; entries * width]);
        self.light.each_power(self.state.cox, |power, weights, carried| {
            for (slot, sum) in sets.gather(chunks, weights).into_iter().enumerate() {
                self.entry(slot, power).into_iter().for_each(|entry| scalars[entry] = sum.total());
            }
            parallel::map(chunks.iter().zip(self.split(&mut vectors, width)), |(chunk, out)| {
                sets.gather_rows(chunk, table, weights, carried, |gathered| {
                    for (index, slot) in gathered.slots.enumerate() {
                        let Some(entry) = self.entry(slot, power) else { continue };
                        let out =
                            &mut out[(entry - self.bounds[chunk.slots.start]) * width..][..width];
                        out.copy_from_slice(&gathered.survivors[index * width..][..width]);
                        add_scaled(out, 1.0, &gathered.failing[index * width..]);
                    }
                });
            });
        });
        (scalars, vectors)
    }

    fn add_slot(
        &self,
        slot: usize,
        scalars: &[f64],
        vectors: Strided,
        direct: &mut DirectSums,
        terms: &mut Terms,
    ) -> Option<Vec<f64>> {
        let Cox { sets, covariates, .. } = self.state.cox;
        let (events, deaths) = (sets.events(slot), self.state.cox.deaths(slot));
        direct.load(slot, self.light.heavy_at(sets, slot));
        let (mut light_deaths, mut event_sum) = (0.0, terms.lanes.zeros());
        for position in events.filter(|&at| self.light.scaled[at] > 0.0) {
            light_deaths += sets.weight(position);
            add_scaled(&mut event_sum, sets.weight(position), &covariates.row(position));
        }
        let sums = PowerSums {
            log_unit: self.light.cutoff.ln(),
            scalars,
            vectors,
            bracket: self.light.bracket(self.state, slot)?,
            deaths: light_deaths,
            predictors: dot(&event_sum, self.coefficients),
        };
        let weights = discrete::add_slot(direct, Some(&sums), deaths, self.factors[slot], terms)?;
        add_scaled(&mut terms.score, self.factors[slot], &event_sum);
        Some(weights)
    }

    /// `X' D X`, where `D` is each row's polynomial, with coefficients spread from its slots.
    fn row_information(&self, weights: &[f64]) -> Sums {
        let Cox { sets, chunks, covariates, .. } = self.state.cox;
        let mut diagonal = vec![0.0; sets.rows()];
        for power in (0..self.light.powers).rev() {
            let spread =
                sets.spread(|slot| self.entry(slot, power).map_or(0.0, |entry| weights[entry]));
            parallel::map(
                parallel::blocks(sets.rows()).zip(diagonal.chunks_mut(parallel::BLOCK)),
                |(block, out)| {
                    for ((out, &span), scaled) in out
                        .iter_mut()
                        .zip(&sets.spans()[block.clone()])
                        .zip(&self.light.scaled[block])
                    {
                        *out = (*out + spread.over(span)) * scaled;
                    }
                },
            );
        }
        diagonal
            .iter_mut()
            .zip(sets.weights().unwrap_or(&[]))
            .for_each(|(weight, case_weight)| *weight *= case_weight);
        let pieces = parallel::map(chunks.iter(), |chunk| {
            let mut gram = Gram::new(covariates.columns());
            gram.add_rows(covariates.dense().from(chunk.rows.start), &diagonal[chunk.rows.clone()]);
            Sums::of_rows(gram.finish())
        });
        pieces.into_iter().fold(Sums::zero(covariates.columns()), Sums::plus)
    }
}
