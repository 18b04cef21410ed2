//! Risk scores and risk-set sums by running totals: the fast route.

use std::ops::Range;

use super::Cox;
use super::ties::Weighing;
use crate::linalg::{Compensated, Isa, LogSum, exponentiate};
use crate::parallel;
use crate::risk::{CACHED_ROWS, Chunk, Gathered, RiskSum, Spread, Tally};

/// Beyond this centred linear predictor, squares of risk scores could leave the range of `f64`.
const MAX_PREDICTOR: f64 = 150.0;
/// How many times larger than a sum the terms taken out of it may be. This leaves ten digits.
const MAX_CANCELLATION: f64 = 1e6;

type Hazards = fn(&Cox, &[RiskSum], Weighing) -> (Vec<f64>, Vec<f64>, f64);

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
    /// Of `risk` times covariates.
    carried: Tally<f64>,
}

impl<'a> State<'a> {
    /// `None` where running sums would lose too many digits.
    pub fn new(cox: &'a Cox, coefficients: &[f64], weighing: Weighing<'a>) -> Option<Self> {
        Self::with(cox, coefficients, weighing, hazards)
    }

    /// For a part, whose own sums say nothing of the hazards.
    pub fn without_hazards(cox: &'a Cox, coefficients: &[f64]) -> Option<Self> {
        let none: Hazards = |_, sums, _| (vec![0.0; sums.len() + 1], Vec::new(), 0.0);
        Self::with(cox, coefficients, Weighing::plain(cox.ties), none)
    }

    fn with(
        cox: &'a Cox,
        coefficients: &[f64],
        weighing: Weighing<'a>,
        hazards: Hazards,
    ) -> Option<Self> {
        let Cox { sets, chunks, covariates, .. } = cox;
        let mut risk = vec![0.0; sets.rows()];
        let weigh = |rows, risk: &mut [f64]| score_rows(cox, rows, coefficients, weighing, risk);
        let (carried, event_predictors) =
            sets.row_carries(chunks, covariates.strided(), &mut risk, weigh);
        if event_predictors.is_nan() {
            return None;
        }
        let (sums, entering) = sets.gather_with_entries(chunks, &risk);
        // An event's hazard is a difference, which a survivors' hazard far above its own would ruin.
        let mut parts = sums.iter().zip(weighing.survivors.unwrap_or(&[]));
        if parts
            .any(|(risk, &mass)| mass != 0.0 && risk.failing > MAX_CANCELLATION * risk.survivors)
        {
            return None;
        }
        let (hazards, spared, log_denominators) = hazards(cox, &sums, weighing);
        let (hazard, loglik) = (sets.spread_values(hazards), event_predictors - log_denominators);
        let state = Self { cox, weighing, risk, sums, hazard, spared, loglik, carried };
        (!crate::GUARDED || !sets.has_late_entry() || state.survives_subtraction(&entering))
            .then_some(state)
    }

    /// Late entries are subtracted twice over: from risk-set sums, and from cumulative hazards.
    fn survives_subtraction(&self, entering: &[Compensated]) -> bool {
        let Cox { sets, chunks, .. } = self.cox;
        let totals = self.hazard.totals();
        // Only a part can have nobody at risk, which it then knows exactly.
        let counts = self.sums.iter().any(|sums| sums.failing == 0.0).then(|| sets.row_counts());
        let is_empty = |slot: usize| {
            self.sums[slot].failing == 0.0
                && counts.as_ref().is_some_and(|all| all[slot].survivors == 0.0)
        };
        let losses = parallel::map(chunks.iter(), |chunk| {
            // Ordinary data take out up to a chunk's worth of rows before a risk set of one.
            let max_removed = MAX_CANCELLATION.max(1e3 * chunk.rows.len() as f64);
            let (mut swamped, mut removed, mut missed) = (false, 0.0, 0.0);
            let (mut observed, mut event_rows) = (0.0, 0.0);
            for slot in chunk.slots.clone().rev() {
                let entering = entering[slot].value();
                let sums = self.sums[slot];
                let of_survivors = self.weighing.survivors.is_some_and(|masses| masses[slot] > 0.0);
                swamped |= removed
                    > max_removed * if of_survivors { sums.survivors } else { sums.total() }
                    && !is_empty(slot);
                removed = if sets.opens(slot) { 0.0 } else { removed + entering };
                // The events that these rows would have been expected to have before entering.
                missed += entering * totals[slot];
                event_rows += sets.events(slot).len() as f64;
                observed += sets.mass_of(sets.events(slot));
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
        self.cox.sets.gather_rows(chunk, table, &self.risk, &self.carried, visit);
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

/// Fills `risk` for some rows. Returns the sum of the events' linear predictors, or NaN if any
/// predictor is out of range.
pub fn score_rows(
    cox: &Cox,
    rows: Range<usize>,
    coefficients: &[f64],
    weighing: Weighing,
    risk: &mut [f64],
) -> f64 {
    let Cox { sets, covariates, .. } = cox;
    covariates.strided().from(rows.start).multiply(coefficients, risk);
    Isa::run(
        #[inline(always)]
        |isa| {
            let mut observed = [0.0; CACHED_ROWS];
            weighing.observed(sets, rows.clone(), &mut observed);
            let event_predictors = isa.dot(risk, &observed);
            let outside = crate::GUARDED
                && risk.iter().filter(|value| value.abs() <= MAX_PREDICTOR).count() < risk.len();
            exponentiate(risk, 0.0);
            for (risk, span) in risk.iter_mut().zip(&sets.spans()[rows.clone()]) {
                *risk = if span.last > 0 { *risk } else { 0.0 };
            }
            if let Some(masses) = sets.masses() {
                risk.iter_mut().zip(&masses[rows]).for_each(|(risk, mass)| *risk *= mass);
            }
            if outside { f64::NAN } else { event_predictors }
        },
    )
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
                let (sums, (starts, ends)) =
                    (&sums[chunk.slots.clone()], cox.sets.event_bounds(chunk.slots.clone()));
                let is_plain = weighing.is_plain(&cox.sets);
                for (index, &risk) in sums.iter().enumerate() {
                    if is_plain && ends[index] - starts[index] == 1 {
                        hazards[index] = risk.total().recip();
                        logs.add(1.0, risk.total());
                        continue;
                    }
                    let failures = weighing.failures(&cox.sets, chunk.slots.start + index);
                    let ties = failures.sums(isa, risk);
                    hazards[index] = ties.hazard;
                    if failures.is_split() {
                        spared[index] = ties.hazard - ties.own_hazard;
                    }
                    failures.add_logs(isa, risk, &mut logs);
                }
                logs.value()
            },
        )
    });
    (hazards, spared, logs.iter().sum())
}
