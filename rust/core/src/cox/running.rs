//! Risk scores and risk-set sums by running totals: the fast route.

use std::ops::Range;

use super::Cox;
use super::ties::Weighing;
use crate::linalg::{Isa, LogSum, exponentiate};
use crate::parallel;
use crate::risk::{Chunk, Gathered, RiskSum, Spread};

/// Beyond this centred linear predictor, squares of risk scores could leave the range of `f64`.
const MAX_PREDICTOR: f64 = 150.0;
/// How many times larger than a sum the terms taken out of it may be. This leaves ten digits.
const MAX_CANCELLATION: f64 = 1e6;
/// Rows that stay in the cache between the loops over them.
pub const CACHED_ROWS: usize = 256;

/// The model at one set of coefficients.
pub struct State<'a> {
    pub cox: &'a Cox,
    pub weighing: Weighing<'a>,
    /// Each position's risk score times its weight. Zero for rows that are never at risk.
    pub risk: Vec<f64>,
    pub sums: Vec<RiskSum>,
    /// The cumulative hazard that survivors meet.
    pub hazard: Spread,
    /// At index `slot + 1`, the hazard that a survivor meets there and a failing row does not.
    pub spared: Vec<f64>,
    pub loglik: f64,
    /// Each chunk's carry of `risk` times covariates.
    carries: Vec<Vec<f64>>,
}

struct Scored {
    in_range: bool,
    event_predictors: f64,
    carried: Vec<(usize, Vec<f64>)>,
}

impl<'a> State<'a> {
    /// `None` where running sums would lose too many digits.
    pub fn new(cox: &'a Cox, coefficients: &[f64], weighing: Weighing<'a>) -> Option<Self> {
        let Cox { sets, chunks, covariates, .. } = cox;
        let mut risk = vec![0.0; sets.rows()];
        let outputs = parallel::split(&mut risk, chunks.iter().map(|chunk| chunk.rows.len()));
        let scored = parallel::map(chunks.iter().zip(outputs), |(chunk, risk)| {
            score_chunk(cox, chunk, coefficients, weighing, risk)
        });
        if !scored.iter().all(|chunk| chunk.in_range) {
            return None;
        }
        let event_predictors: f64 = scored.iter().map(|chunk| chunk.event_predictors).sum();
        let carried = scored.into_iter().map(|chunk| chunk.carried);
        let carries = chunks.vector_carries(carried, covariates.columns());
        let sums = sets.gather(chunks, &risk);
        // An event's hazard is a difference, which a survivors' hazard far above its own would ruin.
        let mut parts = sums.iter().zip(weighing.survivors.unwrap_or(&[]));
        if parts
            .any(|(risk, &mass)| mass != 0.0 && risk.failing > MAX_CANCELLATION * risk.survivors)
        {
            return None;
        }
        let (hazards, spared, log_denominators) = hazards(cox, &sums, weighing);
        let (hazard, loglik) = (sets.spread_values(hazards), event_predictors - log_denominators);
        let state = Self { cox, weighing, risk, sums, hazard, spared, loglik, carries };
        (!sets.has_late_entry() || state.survives_subtraction()).then_some(state)
    }

    /// Late entries are subtracted twice over: from risk-set sums, and from cumulative hazards.
    fn survives_subtraction(&self) -> bool {
        let Cox { sets, chunks, .. } = self.cox;
        let (risk, totals) = (&self.risk[..], self.hazard.totals());
        let losses = parallel::map(chunks.iter(), |chunk| {
            // Ordinary data take out up to a chunk's worth of rows before a risk set of one.
            let max_removed = MAX_CANCELLATION.max(1e3 * chunk.rows.len() as f64);
            let (mut swamped, mut removed, mut missed) = (false, 0.0, 0.0);
            let (mut observed, mut event_rows) = (0.0, 0.0);
            for step in sets.steps(chunk.slots.clone(), chunk.rows.end) {
                let entering: f64 = step.entering.iter().map(|&at| risk[at as usize]).sum();
                let sums = self.sums[step.slot];
                let of_survivors =
                    self.weighing.survivors.is_some_and(|masses| masses[step.slot] > 0.0);
                swamped |= removed
                    > max_removed * if of_survivors { sums.survivors } else { sums.total() };
                removed = if step.opens { 0.0 } else { removed + entering };
                // The events that these rows would have been expected to have before entering.
                missed += entering * totals[step.slot];
                event_rows += step.events.len() as f64;
                observed += sets.mass_of(step.events);
            }
            [f64::from(swamped), missed, observed, event_rows]
        });
        let [swamped, missed, observed, event_rows] =
            std::array::from_fn(|k| losses.iter().map(|chunk| chunk[k]).sum::<f64>());
        swamped == 0.0 && missed <= (MAX_CANCELLATION / event_rows).max(1e4) * observed
    }

    /// Gathers `risk` times covariates through one chunk.
    pub fn sweep(&self, chunk: &Chunk, visit: impl FnMut(Gathered)) {
        let table = self.cox.covariates.strided();
        self.cox.sets.gather_rows(chunk, table, &self.risk, &self.carries[chunk.index], visit);
    }

    /// Writes the weighted number of events expected of each of `rows`.
    pub fn expected(&self, rows: Range<usize>, out: &mut [f64]) {
        let (sets, totals, spared) = (&self.cox.sets, self.hazard.totals(), &self.spared[..]);
        let flags = sets.spans()[rows.clone()].iter().zip(&sets.event_flags()[rows.clone()]);
        for ((out, risk), (span, &event)) in out.iter_mut().zip(&self.risk[rows]).zip(flags) {
            let hazard = totals[span.last as usize] - totals[span.before as usize];
            *out = risk * (hazard - spared[span.last as usize * usize::from(event)]);
        }
    }
}

/// Fills `risk` for one chunk, and sums what its rows add to the carries of earlier chunks.
fn score_chunk(
    cox: &Cox,
    chunk: &Chunk,
    coefficients: &[f64],
    weighing: Weighing,
    risk: &mut [f64],
) -> Scored {
    let Cox { sets, covariates, .. } = cox;
    let table = covariates.strided();
    let (mut in_range, mut event_predictors) = (true, 0.0);
    let mut observed = [0.0; CACHED_ROWS];
    for (start, risk) in chunk.rows.clone().step_by(CACHED_ROWS).zip(risk.chunks_mut(CACHED_ROWS)) {
        let rows = start..start + risk.len();
        table.from(start).multiply(coefficients, risk);
        Isa::run(
            #[inline(always)]
            |isa| {
                weighing.observed(sets, rows.clone(), &mut observed);
                event_predictors += isa.dot(risk, &observed);
                in_range &=
                    risk.iter().fold(true, |all, value| all & (value.abs() <= MAX_PREDICTOR));
                exponentiate(risk, 0.0);
                for (risk, span) in risk.iter_mut().zip(&sets.spans()[rows.clone()]) {
                    *risk *= f64::from(span.last > 0);
                }
                if let Some(masses) = sets.masses() {
                    risk.iter_mut().zip(&masses[rows]).for_each(|(risk, mass)| *risk *= mass);
                }
            },
        );
    }
    Scored { in_range, event_predictors, carried: chunk.carried_sums(table, risk) }
}

/// The hazard and the spared hazard at index `slot + 1`, and the sum of all log denominators.
fn hazards(cox: &Cox, sums: &[RiskSum], weighing: Weighing) -> (Vec<f64>, Vec<f64>, f64) {
    let (mut hazards, mut spared) = (vec![0.0; sums.len() + 1], vec![0.0; sums.len() + 1]);
    let outputs = cox
        .chunks
        .split_slots(&mut hazards[1..], 1)
        .zip(cox.chunks.split_slots(&mut spared[1..], 1));
    let logs = parallel::map(cox.chunks.iter().zip(outputs), |(chunk, (hazards, spared))| {
        Isa::run(
            #[inline(always)]
            |isa| {
                let mut logs = LogSum::default();
                let slots = chunk.slots.clone().zip(&sums[chunk.slots.clone()]);
                for ((slot, &risk), (hazard, spared)) in slots.zip(hazards.iter_mut().zip(spared)) {
                    let failures = weighing.failures(&cox.sets, slot);
                    let ties = failures.sums(isa, risk);
                    *hazard = ties.hazard;
                    if failures.is_split() {
                        *spared = ties.hazard - ties.own_hazard;
                    }
                    failures.add_logs(isa, risk, &mut logs);
                }
                logs.value()
            },
        )
    });
    (hazards, spared, logs.iter().sum())
}
