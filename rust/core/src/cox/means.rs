//! Each risk set in brief: the risk and the mean covariates of its survivors and of its events.

use super::direct::DirectSums;
use super::information::{Sums, complete_square};
use super::moments::RiskSums;
use super::ties::{Failures, SlotWeights, TieSums};
use super::varying::LowRank;
use super::{Cox, running};
use crate::linalg::{Gram, Isa, Lanes, LogSum, add_scaled, dot};
use crate::newton::Evaluation;
use crate::parallel;
use crate::risk::RiskSum;

/// The logarithm of the sum of two weights, and each one's share of it.
pub fn shares(log_a: f64, log_b: f64) -> (f64, [f64; 2]) {
    let ratio = (-(log_a - log_b).abs()).exp();
    let (large, small) = ((1.0 + ratio).recip(), ratio / (1.0 + ratio));
    (log_a.max(log_b) + ratio.ln_1p(), if log_a >= log_b { [large, small] } else { [small, large] })
}

/// A weighted mean of two numbers, measured from the heavier so that a far, light one is harmless.
#[inline(always)]
pub fn between(a: f64, b: f64, [share_a, share_b]: [f64; 2]) -> f64 {
    if share_a >= share_b { a + share_b * (b - a) } else { b + share_a * (a - b) }
}

/// For each slot, two log risks and two means, which neither overflow nor depend on the ties.
pub struct Means {
    values: Vec<f64>,
    columns: usize,
}

fn write(out: &mut [f64], log_risks: [f64; 2], survivors: &[f64], failing: &[f64]) {
    let columns = out.len() / 2 - 1;
    let parts = log_risks.iter().chain(&survivors[..columns]).chain(&failing[..columns]);
    out.iter_mut().zip(parts).for_each(|(out, value)| *out = *value);
}

impl Means {
    pub(super) fn zeros(slots: usize, columns: usize) -> Self {
        Self { values: vec![0.0; slots * 2 * (columns + 1)], columns }
    }

    pub fn from_values(values: Vec<f64>, columns: usize) -> Self {
        Self { values, columns }
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn slots(&self) -> usize {
        self.values.len() / self.size()
    }

    /// Takes in the [`Self::values`] of other rows at the same slots.
    pub fn merge(&mut self, other: &[f64]) {
        let (size, columns) = (self.size(), self.columns);
        for (own, other) in self.values.chunks_exact_mut(size).zip(other.chunks_exact(size)) {
            crate::watch::spend(32 + size);
            for kind in (0..2).filter(|&kind| other[kind] != f64::NEG_INFINITY) {
                let (log_total, shares) = shares(own[kind], other[kind]);
                own[kind] = log_total;
                for at in 2 + kind * columns..2 + (kind + 1) * columns {
                    own[at] = between(own[at], other[at], shares);
                }
            }
        }
    }

    pub(super) fn new(cox: &Cox, coefficients: &[f64]) -> Self {
        let mut means = Self::of_rows_at_risk(cox, coefficients);
        if let Some(ipcw) = &cox.ipcw {
            ipcw.merge_into(cox, coefficients, &mut means, |_, _, _| {});
        }
        means
    }

    /// By the fastest route that is accurate.
    pub(super) fn of_rows_at_risk(cox: &Cox, coefficients: &[f64]) -> Self {
        if cox.is_time_varying() {
            let directly = || Self::of_direct_sums(cox, coefficients);
            return LowRank::new(cox, coefficients).map_or_else(directly, |own| own.means);
        }
        RiskSums::new(cox, coefficients, SlotWeights::plain(super::Ties::Breslow)).into_means()
    }

    pub(super) fn of_running(state: &running::State) -> Self {
        let Cox { sets, chunks, covariates, .. } = state.cox;
        let mut means = Self::zeros(sets.slots(), covariates.columns());
        let (size, width) = (means.size(), Lanes::new(means.columns).width());
        let counts = sets.row_counts();
        parallel::map(
            chunks.iter().zip(chunks.split_slots(&mut means.values, size)),
            |(chunk, out)| {
                state.sweep(chunk, |gathered| {
                    for (index, slot) in gathered.slots.enumerate() {
                        let risk = state.sums[slot];
                        let left = if counts[slot].survivors > 0.0 {
                            risk.survivors.max(0.0)
                        } else {
                            0.0
                        };
                        let survivors = &mut gathered.survivors[index * width..][..width];
                        let failing = &mut gathered.failing[index * width..][..width];
                        let per_survivor = if left > 0.0 { left.recip() } else { 0.0 };
                        // A partition may have none of a slot's events.
                        let failing_risk = if risk.failing > 0.0 { risk.failing } else { 1.0 };
                        survivors.iter_mut().for_each(|sum| *sum *= per_survivor);
                        failing.iter_mut().for_each(|sum| *sum /= failing_risk);
                        let out = &mut out[(slot - chunk.slots.start) * size..][..size];
                        write(out, [left.ln(), risk.failing.ln()], survivors, failing);
                    }
                });
            },
        );
        means
    }

    fn of_direct_sums(cox: &Cox, coefficients: &[f64]) -> Self {
        let mut means = Self::zeros(cox.sets.slots(), cox.covariates.columns());
        let (size, tasks) = (means.size(), cox.slot_tasks(|_| true));
        let outputs =
            parallel::split(&mut means.values, tasks.iter().map(|slots| size * slots.len()));
        parallel::map(tasks.iter().zip(outputs), |(slots, out)| {
            let mut direct = DirectSums::new(cox, coefficients);
            for (slot, out) in slots.clone().zip(out.chunks_exact_mut(size)) {
                direct.load_all(slot);
                let [survivors, failing] = direct.parts();
                write(out, [survivors.0, failing.0], &survivors.1, &failing.1);
            }
        });
        means
    }

    /// All terms of the likelihood but `X' diag(expected) X`, and each slot's [`RiskSet::hazards`].
    /// `sum_events` gives what [`Cox::sum_events`] does.
    pub(super) fn slot_terms(
        &self,
        cox: &Cox,
        coefficients: &[f64],
        slot_weights: SlotWeights,
        sum_events: impl Fn(usize, &mut [f64]) + Sync,
    ) -> (Sums, Vec<[f64; 2]>) {
        let Cox { sets, chunks, varying, .. } = cox;
        let mut hazards = vec![[0.0; 2]; sets.slots()];
        let mut tasks: Vec<_> = chunks.iter().zip(chunks.split_slots(&mut hazards, 1)).collect();
        let each = tasks.len().div_ceil(Gram::most_tasks(self.columns));
        let parts = parallel::map(tasks.chunks_mut(each), |tasks| {
            let (mut terms, mut means) = (Evaluation::zero(self.columns), Gram::new(self.columns));
            let (mut x, mut scratch) = (Lanes::new(self.columns).zeros(), Vec::new());
            let slots = tasks.iter_mut().flat_map(|(own, out)| own.slots.clone().zip(&mut **out));
            for (slot, out) in slots.filter(|(slot, _)| slot_weights.factor(*slot) != 0.0) {
                let set = self.risk_set(slot, slot_weights.failures(sets, slot));
                sum_events(slot, &mut x);
                let (x, count) = (&mut x[..self.columns], sets.observed_at(slot));
                x.iter_mut().for_each(|sum| *sum /= count);
                varying.apply(slot, x);
                let events = (set.failures.weight, dot(x, coefficients), &*x);
                terms.loglik += set.add_events([events].into_iter(), &mut terms.score);
                set.add_squared_means(&mut means, &mut scratch);
                *out = set.hazards();
            }
            terms.information -= means.finish();
            Sums::exact(terms)
        });
        (parts.into_iter().fold(Sums::zero(self.columns), Sums::plus), hazards)
    }

    /// From each part's risk, followed by that times its covariates.
    pub(super) fn set_sums(&mut self, slot: usize, survivors: &[f64], failing: &[f64]) {
        self.set(slot, [survivors[0].ln(), failing[0].ln()], &survivors[1..], &failing[1..]);
        let (size, columns) = (self.size(), self.columns);
        let means = self.values[slot * size..][2..size].chunks_exact_mut(columns);
        for (mean, risk) in means.zip([survivors[0], failing[0]]).filter(|(_, risk)| *risk > 0.0) {
            mean.iter_mut().for_each(|sum| *sum /= risk);
        }
    }

    fn size(&self) -> usize {
        2 * (self.columns + 1)
    }

    pub(super) fn set(
        &mut self,
        slot: usize,
        log_risks: [f64; 2],
        survivors: &[f64],
        failing: &[f64],
    ) {
        let size = self.size();
        write(&mut self.values[slot * size..][..size], log_risks, survivors, failing);
    }

    pub(super) fn set_survivors(&mut self, slot: usize, log_risk: f64, mean: &[f64]) {
        let start = slot * self.size();
        self.values[start] = log_risk;
        self.values[start + 2..][..self.columns].copy_from_slice(mean);
    }

    /// The survivors' log risk and mean.
    pub(super) fn survivors(&self, slot: usize) -> (f64, &[f64]) {
        let values = &self.values[slot * self.size()..];
        (values[0], &values[2..2 + self.columns])
    }

    pub(super) fn risk_set(&self, slot: usize, failures: Failures) -> RiskSet<'_> {
        self.risk_set_with(slot, failures, |risk| failures.quick_sums(risk))
    }

    pub(super) fn risk_set_with(
        &self,
        slot: usize,
        failures: Failures,
        ties: impl FnOnce(RiskSum) -> TieSums,
    ) -> RiskSet<'_> {
        let values = &self.values[slot * self.size()..][..self.size()];
        let (survivors, failing) = values[2..].split_at(self.columns);
        RiskSet::with([values[0], values[1]], survivors, failing, failures, ties)
    }
}

/// One risk set, scaled so that its total risk is 1.
pub struct RiskSet<'a> {
    pub log_total: f64,
    pub risk: RiskSum,
    pub failures: Failures,
    pub ties: TieSums,
    pub survivors: &'a [f64],
    pub failing: &'a [f64],
}

impl<'a> RiskSet<'a> {
    pub fn new(
        log_risks: [f64; 2],
        survivors: &'a [f64],
        failing: &'a [f64],
        failures: Failures,
    ) -> Self {
        Self::with(log_risks, survivors, failing, failures, |risk| failures.quick_sums(risk))
    }

    fn with(
        log_risks: [f64; 2],
        survivors: &'a [f64],
        failing: &'a [f64],
        failures: Failures,
        ties: impl FnOnce(RiskSum) -> TieSums,
    ) -> Self {
        let (log_total, shares) = shares(log_risks[0], log_risks[1]);
        let risk = RiskSum { survivors: shares[0], failing: shares[1] };
        Self { log_total, risk, failures, ties: ties(risk), survivors, failing }
    }

    /// The mean over the denominators, weighted by the sums `of_survivors` and `of_failing`.
    fn mean(
        &self,
        of_survivors: f64,
        of_failing: f64,
    ) -> impl Iterator<Item = f64> + Clone + use<'a> {
        let weights = [of_survivors * self.risk.survivors, of_failing * self.risk.failing];
        let shares = weights.map(|weight| weight / (weights[0] + weights[1]));
        let means = self.survivors.iter().zip(self.failing);
        means.map(move |(&survivors, &failing)| between(survivors, failing, shares))
    }

    /// The mean that an event is compared with.
    pub fn event_mean(&self) -> impl Iterator<Item = f64> + Clone + use<'a> {
        self.mean(self.ties.hazard, self.ties.own_hazard)
    }

    /// The mean that goes with a survivor's hazard.
    pub fn hazard_mean(&self) -> impl Iterator<Item = f64> + Clone + use<'a> {
        self.mean(self.ties.squares[0], self.ties.squares[1])
    }

    /// The mean that goes with a failing row's hazard.
    pub fn own_hazard_mean(&self) -> impl Iterator<Item = f64> + Clone + use<'a> {
        self.mean(self.ties.squares[1], self.ties.squares[2])
    }

    /// The information's multiples of the survivors' variance, the failing's variance, and the
    /// square of the difference between their means.
    pub fn variance_weights(&self) -> [f64; 3] {
        let RiskSum { survivors, failing } = self.risk;
        [
            self.ties.hazard * survivors,
            self.ties.own_hazard * failing,
            self.ties.squares[1] * survivors * failing,
        ]
    }

    /// The hazard that a survivor of risk 1 meets, and what less a failing row does.
    pub fn hazards(&self) -> [f64; 2] {
        let scale = (-self.log_total).exp();
        [scale * self.ties.hazard, scale * (self.ties.hazard - self.ties.own_hazard)]
    }

    /// Adds what the slot takes from `X' diag(expected) X`.
    pub fn add_squared_means(&self, means: &mut Gram, scratch: &mut Vec<f64>) {
        let lanes = Lanes::new(self.survivors.len());
        scratch.clear();
        scratch.resize(2 * lanes.width(), 0.0);
        let (survivors, failing) = scratch.split_at_mut(lanes.width());
        add_scaled(survivors, self.risk.survivors, self.survivors);
        add_scaled(failing, self.risk.failing, self.failing);
        let weight = complete_square(lanes, self.failures, self.ties, survivors, failing, means);
        means.push(lanes, weight, survivors);
    }

    /// Given each event's weight, predictor and covariates, adds to `score` and returns the
    /// slot's log-likelihood.
    pub fn add_events(
        &self,
        events: impl Iterator<Item = (f64, f64, impl AsRef<[f64]>)>,
        score: &mut [f64],
    ) -> f64 {
        let (mut loglik, mut logs) = (0.0, LogSum::default());
        for (weight, predictor, row) in events {
            loglik += weight * (predictor - self.log_total);
            for ((score, x), mean) in score.iter_mut().zip(row.as_ref()).zip(self.event_mean()) {
                *score += weight * (x - mean);
            }
        }
        Isa::run(
            #[inline(always)]
            |isa| self.failures.add_logs(isa, self.risk, &mut logs),
        );
        loglik - logs.value()
    }
}
