//! Risk scores and risk-set sums by running totals: the fast route.

use std::ops::Range;

use super::Cox;
use super::retained::{Retained, RetainedSums};
use super::ties::SlotWeights;
use crate::linalg::{Compensated, Isa, LogSum, exponentiate};
use crate::parallel;
use crate::risk::{CACHED_ROWS, Chunk, EntrySums, Gathered, RiskSets, RiskSum, Spread};

/// Beyond this centred linear predictor, squares of risk scores could leave the range of `f64`.
pub const MAX_PREDICTOR: f64 = 150.0;
/// How many times larger than a sum the terms taken out of it may be. This leaves ten digits.
const MAX_CANCELLATION: f64 = 1e6;

type Hazards = fn(&Cox, &[RiskSum], SlotWeights) -> (Vec<f64>, Vec<f64>, f64);

/// The hazard that a row of risk 1 meets.
pub struct Hazard {
    /// That of survivors.
    pub cumulative: Spread,
    /// At index `slot + 1`, the hazard that a survivor meets there and a failing row does not.
    pub efron_correction: Vec<f64>,
}

impl Hazard {
    /// From each slot's hazard and Efron correction.
    pub fn new(sets: &RiskSets, at: impl Fn(usize) -> [f64; 2]) -> Self {
        let corrections = (0..sets.slots()).map(|slot| at(slot)[1]);
        let efron_correction = std::iter::once(0.0).chain(corrections).collect();
        Self { cumulative: sets.spread(|slot| at(slot)[0]), efron_correction }
    }

    /// Writes the weighted number of events expected of each of `rows`, which have these `risks`.
    #[inline(always)]
    pub fn expected(&self, sets: &RiskSets, rows: Range<usize>, risks: &[f64], out: &mut [f64]) {
        let (totals, corrections) = (self.cumulative.totals(), &self.efron_correction[..]);
        let flags = sets.spans()[rows.clone()].iter().zip(&sets.event_flags()[rows]);
        for ((out, risk), (span, &event)) in out.iter_mut().zip(risks).zip(flags) {
            let hazard = totals[span.last as usize] - totals[span.before as usize];
            *out = risk * (hazard - corrections[span.last as usize * usize::from(event)]);
        }
    }
}

/// The model at one set of coefficients.
pub struct State<'a> {
    pub cox: &'a Cox,
    pub slot_weights: SlotWeights<'a>,
    /// Each position's risk score times its weight. Zero for rows that are never at risk.
    pub risk: Vec<f64>,
    pub sums: Vec<RiskSum>,
    pub hazard: Hazard,
    pub loglik: f64,
    /// Of `risk` times covariates.
    carried: EntrySums<f64>,
    pub retained: Option<Box<RetainedSums<'a>>>,
}

impl<'a> State<'a> {
    /// `None` where running sums would lose too many digits.
    pub fn new(cox: &'a Cox, coefficients: &[f64], slot_weights: SlotWeights<'a>) -> Option<Self> {
        Self::with(cox, coefficients, slot_weights, hazards, None)
    }

    /// With the rows that censoring weights keep at risk.
    pub fn with_retained(
        cox: &'a Cox,
        coefficients: &[f64],
        slot_weights: SlotWeights<'a>,
    ) -> Option<Self> {
        Self::with(cox, coefficients, slot_weights, hazards, cox.retained.as_ref())
    }

    /// For a partition, whose own sums say nothing of the hazards.
    pub fn without_hazards(cox: &'a Cox, coefficients: &[f64]) -> Option<Self> {
        let none: Hazards = |_, sums, _| (vec![0.0; sums.len() + 1], Vec::new(), 0.0);
        Self::with(cox, coefficients, SlotWeights::plain(cox.ties), none, None)
    }

    fn with(
        cox: &'a Cox,
        coefficients: &[f64],
        slot_weights: SlotWeights<'a>,
        hazards: Hazards,
        retained: Option<&'a Retained>,
    ) -> Option<Self> {
        let Cox { sets, chunks, covariates, .. } = cox;
        let mut risk = vec![0.0; sets.rows()];
        let weigh =
            |rows, risk: &mut [f64]| score_rows(cox, rows, coefficients, Some(slot_weights), risk);
        let (carried, event_predictors) = sets.coded_carries(chunks, covariates, &mut risk, weigh);
        if event_predictors.is_nan() {
            return None;
        }
        let (mut sums, entering) = sets.gather_with_entries(chunks, &risk);
        let retained = match retained {
            Some(own) => Some(Box::new(own.join(coefficients, &mut sums)?)),
            None => None,
        };
        // An event's hazard is a difference, which a survivors' hazard far above its own would ruin.
        let mut parts = sums.iter().zip(slot_weights.survivors.unwrap_or(&[]));
        if parts.any(|(risk, &weight)| {
            weight != 0.0 && risk.failing > MAX_CANCELLATION * risk.survivors
        }) {
            return None;
        }
        let (hazards, efron_correction, log_denominators) = hazards(cox, &sums, slot_weights);
        let hazard = Hazard { cumulative: sets.spread_values(hazards), efron_correction };
        let loglik = event_predictors - log_denominators;
        let state = Self { cox, slot_weights, risk, sums, hazard, loglik, carried, retained };
        (!crate::GUARDED || !sets.has_late_entry() || state.survives_subtraction(&entering))
            .then_some(state)
    }

    /// Late entries are subtracted twice over: from risk-set sums, and from cumulative hazards.
    fn survives_subtraction(&self, entering: &[Compensated]) -> bool {
        let Cox { sets, chunks, .. } = self.cox;
        let totals = self.hazard.cumulative.totals();
        // Only a partition can have nobody at risk, which it then knows exactly.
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
                let of_survivors =
                    self.slot_weights.survivors.is_some_and(|weights| weights[slot] > 0.0);
                swamped |= removed
                    > max_removed * if of_survivors { sums.survivors } else { sums.total() }
                    && !is_empty(slot);
                removed = if sets.opens(slot) { 0.0 } else { removed + entering };
                // The events that these rows would have been expected to have before entering.
                missed += entering * totals[slot];
                event_rows += sets.events(slot).len() as f64;
                observed += sets.observed_at(slot);
            }
            [f64::from(swamped), missed, observed, event_rows]
        });
        let [swamped, missed, observed, event_rows] =
            std::array::from_fn(|k| losses.iter().map(|chunk| chunk[k]).sum::<f64>());
        swamped == 0.0 && missed <= (MAX_CANCELLATION / event_rows).max(1e4) * observed
    }

    /// Gathers `risk` times covariates through one chunk.
    pub fn sweep(&self, chunk: &Chunk, mut visit: impl FnMut(Gathered)) {
        let visit = |mut gathered: Gathered| {
            self.retained.as_ref().inspect(|own| own.join(&mut gathered));
            visit(gathered)
        };
        self.cox.sets.gather_coded(chunk, &self.cox.covariates, &self.risk, &self.carried, visit);
    }

    /// The hazard that a survivor of risk 1 meets at `slot`, without a difference of totals.
    #[inline(always)]
    pub fn hazard_at(&self, slot: usize) -> f64 {
        self.slot_weights.failures(&self.cox.sets, slot).quick_sums(self.sums[slot]).hazard
    }

    /// Writes the weighted number of events expected of each of `rows`.
    pub fn expected(&self, rows: Range<usize>, out: &mut [f64]) {
        self.hazard.expected(&self.cox.sets, rows.clone(), &self.risk[rows], out);
    }
}

/// Fills `risk` for some rows. Returns NaN if any predictor is out of range, and otherwise with
/// `slot_weights` the sum of the events' linear predictors.
pub fn score_rows(
    cox: &Cox,
    rows: Range<usize>,
    coefficients: &[f64],
    slot_weights: Option<SlotWeights>,
    risk: &mut [f64],
) -> f64 {
    let Cox { sets, covariates, .. } = cox;
    covariates.multiply(rows.start, coefficients, risk);
    Isa::run(
        #[inline(always)]
        |isa| {
            let mut event_predictors = 0.0;
            if let Some(slot_weights) = slot_weights {
                let mut observed = [0.0; CACHED_ROWS];
                slot_weights.observed(sets, rows.clone(), &mut observed);
                event_predictors = isa.dot(risk, &observed);
            }
            let outside = crate::GUARDED
                && risk.iter().filter(|value| value.abs() <= MAX_PREDICTOR).count() < risk.len();
            exponentiate(risk, 0.0);
            for (risk, span) in risk.iter_mut().zip(&sets.spans()[rows.clone()]) {
                *risk = if span.last > 0 { *risk } else { 0.0 };
            }
            if let Some(weights) = sets.weights() {
                risk.iter_mut().zip(&weights[rows]).for_each(|(risk, weight)| *risk *= weight);
            }
            if outside { f64::NAN } else { event_predictors }
        },
    )
}

/// The hazard and the Efron correction at index `slot + 1`, and the sum of all log denominators.
fn hazards(cox: &Cox, sums: &[RiskSum], slot_weights: SlotWeights) -> (Vec<f64>, Vec<f64>, f64) {
    let (mut hazards, mut efron_correction) =
        (vec![0.0; sums.len() + 1], vec![0.0; sums.len() + 1]);
    let outputs = cox
        .chunks
        .split_slots(&mut hazards[1..], 1)
        .zip(cox.chunks.split_slots(&mut efron_correction[1..], 1));
    let logs =
        parallel::map(cox.chunks.iter().zip(outputs), |(chunk, (hazards, efron_correction))| {
            Isa::run(
                #[inline(always)]
                |isa| {
                    let mut logs = LogSum::default();
                    let (sums, (starts, ends)) =
                        (&sums[chunk.slots.clone()], cox.sets.event_bounds(chunk.slots.clone()));
                    let is_plain = slot_weights.is_plain(&cox.sets);
                    for (index, &risk) in sums.iter().enumerate() {
                        if is_plain && ends[index] - starts[index] == 1 {
                            hazards[index] = risk.total().recip();
                            logs.add(1.0, risk.total());
                            continue;
                        }
                        let failures = slot_weights.failures(&cox.sets, chunk.slots.start + index);
                        let ties = failures.sums(isa, risk);
                        hazards[index] = ties.hazard;
                        if failures.is_split() {
                            efron_correction[index] = ties.hazard - ties.own_hazard;
                        }
                        failures.add_logs(isa, risk, &mut logs);
                    }
                    logs.value()
                },
            )
        });
    (hazards, efron_correction, logs.iter().sum())
}
