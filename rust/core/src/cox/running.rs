//! Risk scores and risk-set sums by running totals: the fast route.

use super::Cox;
use super::ties::{Failures, TieSums};
use crate::linalg::{Isa, Lanes, LogSum, add_scaled, vectorised};
use crate::parallel;
use crate::risk::{Chunk, RiskSum, Spread};

/// Beyond this centred linear predictor, squares of risk scores could leave the range of `f64`.
const MAX_PREDICTOR: f64 = 150.0;
/// How many times larger than a sum the terms taken out of it may be. This leaves ten digits.
const MAX_CANCELLATION: f64 = 1e6;

/// The model at one set of coefficients. Everything is centred within strata.
pub struct State<'a> {
    pub cox: &'a Cox,
    /// Each position's risk score, without its weight. Zero for rows that are never at risk.
    pub risk: Vec<f64>,
    pub sums: Vec<RiskSum>,
    /// The cumulative hazard that survivors meet.
    pub hazard: Spread,
    pub loglik: f64,
    /// Each chunk's carry of weighted risk times covariates.
    carries: Vec<Vec<f64>>,
}

/// One slot as a sweep passes it.
pub struct Slot<'a> {
    pub index: usize,
    pub failures: Failures,
    pub ties: TieSums,
    /// Weighted risk times covariates, summed over each part of the risk set.
    pub survivors: &'a [f64],
    pub failing: &'a [f64],
}

/// What a sweep feeds. Implementations must be `#[inline(always)]` to be vectorised.
pub trait Visitor {
    /// `observed` and `expected` are the row's weighted numbers of events.
    fn row(&mut self, lanes: Lanes, row: &[f64], centre: &[f64], observed: f64, expected: f64);
    fn slot(&mut self, lanes: Lanes, slot: &Slot);
}

/// What a sweep lost to cancellation.
#[derive(Debug, Clone, Copy, Default)]
pub struct Losses {
    /// Whether some risk set was tiny beside the rows taken out of it.
    swamped: bool,
    /// The events that rows would have been expected to have before they entered. This much is
    /// subtracted in forming their cumulative hazards.
    missed: f64,
    observed: f64,
    event_rows: usize,
}

impl Losses {
    pub fn are_tolerable(chunks: impl IntoIterator<Item = Self>) -> bool {
        let all = chunks.into_iter().fold(Self::default(), |a, b| Self {
            swamped: a.swamped || b.swamped,
            missed: a.missed + b.missed,
            observed: a.observed + b.observed,
            event_rows: a.event_rows + b.event_rows,
        });
        let allowed = (MAX_CANCELLATION / all.event_rows.max(1) as f64).max(1e4);
        !all.swamped && all.missed <= allowed * all.observed
    }
}

struct Scored {
    in_range: bool,
    event_predictors: f64,
    by_origin: Vec<Vec<f64>>,
}

impl<'a> State<'a> {
    /// `None` where the risk scores span too wide a range.
    pub fn new(cox: &'a Cox, coefficients: &[f64]) -> Option<Self> {
        let (sets, chunks) = (&cox.sets, &cox.chunks);
        let mut risk = vec![0.0; sets.rows()];
        let outputs = parallel::split(&mut risk, chunks.iter().map(|chunk| chunk.rows.len()));
        let scored = parallel::map(chunks.iter().zip(outputs), |(chunk, risk)| {
            vectorised(
                cox.covariates.columns(),
                #[inline(always)]
                |lanes| score_chunk(cox, lanes, chunk, coefficients, risk),
            )
        });
        if !scored.iter().all(|chunk| chunk.in_range) {
            return None;
        }
        let event_predictors: f64 = scored.iter().map(|chunk| chunk.event_predictors).sum();
        let carries = chunks.carries(
            scored.into_iter().map(|chunk| chunk.by_origin).collect(),
            Lanes::new(cox.covariates.columns()).zeros(),
            |total, sum| add_scaled(total, 1.0, sum),
        );
        let sums = sets.gather(chunks, |position| sets.mass(position) * risk[position]);
        let (hazards, log_denominators) = hazards(cox, &sums);
        let hazard = sets.spread(|slot| hazards[slot]);
        Some(Self { cox, risk, sums, hazard, loglik: event_predictors - log_denominators, carries })
    }

    /// Shows `visitor` every row and every slot of `chunk`, from the last to the first.
    #[inline(always)]
    pub fn sweep(&self, lanes: Lanes, chunk: &Chunk, visitor: &mut impl Visitor) -> Losses {
        let Cox { sets, covariates, ties, .. } = self.cox;
        let (mut centre, mut at_risk, mut failing) = (lanes.zeros(), lanes.zeros(), lanes.zeros());
        let mut losses = Losses::default();
        // Ordinary data take out up to a chunk's worth of rows before a risk set of one.
        let max_removed = MAX_CANCELLATION.max(1e3 * chunk.rows.len() as f64);
        for part in chunk.parts(sets) {
            covariates.centre(lanes, sets, part.stratum, &mut centre);
            match part.carried {
                true => lanes.set(&mut at_risk, 1.0, &self.carries[chunk.index]),
                false => lanes.clear(&mut at_risk),
            }
            // Shows a row to the visitor, and adds it to `$sum`.
            macro_rules! pass {
                ($position:expr, $sum:expr, $observed:expr, $spared:expr) => {{
                    let (span, mass) = (sets.span($position), sets.mass($position));
                    let risk = mass * self.risk[$position];
                    let row = covariates.padded(lanes, $position);
                    lanes.add_centred($sum, risk, row, &centre);
                    losses.missed += risk * self.hazard.before(span);
                    let expected = risk * (self.hazard.over(span) - $spared);
                    visitor.row(lanes, row, &centre, $observed * mass, expected);
                }};
            }
            let mut removed = 0.0;
            let mut unswept = part.rows.clone();
            for step in part.steps(sets) {
                let failures = ties.failures(sets, step.slot);
                let risk = self.sums[step.slot];
                let ties = failures.sums(lanes.isa, risk);
                for position in step.censored {
                    pass!(position, &mut at_risk, 0.0, 0.0);
                }
                lanes.clear(&mut failing);
                for position in step.events.clone() {
                    pass!(position, &mut failing, 1.0, ties.hazard - ties.own_hazard);
                }
                let (survivors, index) = (&at_risk, step.slot);
                visitor.slot(lanes, &Slot { index, failures, ties, survivors, failing: &failing });
                lanes.add(&mut at_risk, 1.0, &failing);
                losses.swamped |= removed > max_removed * risk.total();
                losses.observed += failures.mass;
                losses.event_rows += step.events.len();
                for position in step.entering.iter().map(|&position| position as usize) {
                    let risk = sets.mass(position) * self.risk[position];
                    lanes.add_centred(&mut at_risk, -risk, covariates.padded(lanes, position), &centre);
                    removed += risk;
                }
                unswept.end = step.events.start;
            }
            for position in unswept {
                pass!(position, &mut at_risk, 0.0, 0.0);
            }
        }
        losses
    }
}

/// Fills `risk` with the chunk's risk scores, and sums what they add to earlier chunks' carries.
#[inline(always)]
fn score_chunk(cox: &Cox, lanes: Lanes, chunk: &Chunk, coefficients: &[f64], risk: &mut [f64]) -> Scored {
    const CACHED_ROWS: usize = 128;
    let Cox { sets, covariates, chunks, .. } = cox;
    let mut centre = lanes.zeros();
    let mut by_origin = vec![lanes.zeros(); chunk.index];
    let (mut in_range, mut event_predictors) = (true, 0.0);
    for part in chunk.parts(sets) {
        covariates.centre(lanes, sets, part.stratum, &mut centre);
        let risk = &mut risk[part.rows.start - chunk.rows.start..][..part.rows.len()];
        for (start, risk) in part.rows.clone().step_by(CACHED_ROWS).zip(risk.chunks_mut(CACHED_ROWS)) {
            for (position, risk) in (start..).zip(risk.iter_mut()) {
                let predictor = lanes.dot(covariates.padded(lanes, position), &centre, coefficients);
                let at_risk = sets.span(position).last > 0;
                in_range &= (predictor.abs() <= MAX_PREDICTOR) | !at_risk;
                event_predictors += f64::from(sets.is_event(position)) * sets.mass(position) * predictor;
                *risk = if at_risk { predictor } else { f64::NEG_INFINITY };
            }
            crate::linalg::exponentiate(risk);
            if part.resumed {
                for (position, &risk) in (start..).zip(risk.iter()) {
                    if let Some(origin) = chunks.origin(sets, &part, sets.span(position)) {
                        let row = covariates.padded(lanes, position);
                        lanes.add_centred(&mut by_origin[origin], sets.mass(position) * risk, row, &centre);
                    }
                }
            }
        }
    }
    Scored { in_range, event_predictors, by_origin }
}

/// Each slot's hazard, and the sum of the logarithms of all denominators.
fn hazards(cox: &Cox, sums: &[RiskSum]) -> (Vec<f64>, f64) {
    let mut hazards = vec![0.0; sums.len()];
    let outputs = parallel::split(&mut hazards, cox.chunks.iter().map(|chunk| chunk.slots.len()));
    let logs = parallel::map(cox.chunks.iter().zip(outputs), |(chunk, hazards)| {
        Isa::run(
            #[inline(always)]
            |isa| {
                let mut logs = LogSum::default();
                for (slot, hazard) in chunk.slots.clone().zip(hazards) {
                    let failures = cox.ties.failures(&cox.sets, slot);
                    *hazard = failures.sums(isa, sums[slot]).hazard;
                    failures.add_logs(isa, sums[slot], &mut logs);
                }
                logs.value()
            },
        )
    });
    (hazards, logs.iter().sum())
}
