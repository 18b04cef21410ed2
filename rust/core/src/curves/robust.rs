//! Sandwich variances of curves, in time linear in the rows.

use super::Estimator;
use crate::Result;
use crate::linalg::Compensated;
use crate::risk::{Clusters, Grid, RiskSets, RiskSum, Rows};

/// One cluster's influence on the cumulative hazard. Between its own entries and exits that falls
/// in step with one running total, the `drift`, so it is brought up to date only at those times.
#[derive(Clone, Copy, Default)]
struct Cluster {
    influence: f64,
    at_risk: f64,
    drift: f64,
}

/// Sums over clusters of `influence^2`, `influence * at_risk` and `at_risk^2`.
#[derive(Default)]
struct Totals {
    drift: f64,
    squares: Compensated,
    products: Compensated,
    at_risk_squares: Compensated,
}

impl Totals {
    fn change(&mut self, cluster: &mut Cluster, influence: f64, at_risk: f64) {
        let old = cluster.influence - cluster.at_risk * (self.drift - cluster.drift);
        let new = Cluster {
            influence: old + influence,
            at_risk: cluster.at_risk + at_risk,
            drift: self.drift,
        };
        self.squares.add(influence * (old + new.influence));
        self.products.add(new.influence * new.at_risk);
        self.products.add(-old * cluster.at_risk);
        self.at_risk_squares.add(new.at_risk * new.at_risk);
        self.at_risk_squares.add(-cluster.at_risk * cluster.at_risk);
        *cluster = new;
    }

    fn advance(&mut self, step: f64) {
        let at_risk_squares = self.at_risk_squares.value();
        self.squares.add(step * (step * at_risk_squares - 2.0 * self.products.value()));
        self.products.add(-step * at_risk_squares);
        self.drift += step;
    }
}

/// At each slot, the variance of the cumulative hazard or of the log of survival.
pub fn variances(
    sets: &RiskSets,
    counts: &[RiskSum],
    estimator: Estimator,
    clusters: &Clusters,
) -> Vec<f64> {
    let mut state = vec![Cluster::default(); clusters.count(sets)];
    let mut variances = Vec::with_capacity(counts.len());
    for curve in 0..sets.strata() {
        let mut totals = Totals::default();
        let mut change = |totals: &mut Totals, position: usize, influence: f64, at_risk: f64| {
            let scale = clusters.scale(sets, position);
            totals.change(
                &mut state[clusters.of(sets, position)],
                scale * influence,
                scale * at_risk,
            );
        };
        for position in sets.rows_of(curve).filter(|&at| sets.span(at).before == 0) {
            change(&mut totals, position, 0.0, 1.0);
        }
        let mut variance = 0.0;
        for slot in sets.slots_of(curve) {
            let (count, events) = (counts[slot], sets.events(slot));
            let sensitivity = estimator.sensitivity(count);
            sets.entering(slot).iter().for_each(|&at| change(&mut totals, at as usize, 0.0, 1.0));
            totals.advance(sensitivity * count.failing / count.total());
            for position in events.start..sets.exits_end(slot) {
                let jump = if position < events.end { sensitivity } else { 0.0 };
                change(&mut totals, position, jump, -1.0);
            }
            if !events.is_empty() {
                variance = totals.squares.value().max(0.0);
            }
            variances.push(variance);
        }
        sets.rows_of(curve).for_each(|at| state[clusters.of(sets, at)] = Cluster::default());
    }
    variances
}

/// The variance of each curve's area up to `tau`, and of its difference from the first curve's.
///
/// Without `clusters` the curves are independent, and the variance is Greenwood's or Aalen's.
pub fn area_variances(
    rows: &Rows,
    estimator: Estimator,
    clusters: Option<&Clusters>,
    tau: f64,
) -> Result<[Vec<f64>; 2]> {
    let sets = RiskSets::new(rows, Grid::Events)?;
    let counts = sets.counts();
    let hazard = |slot: usize| counts[slot].failing / counts[slot].total();
    let effects = area_effects(rows, &sets, &counts, estimator, tau);
    let curves = 0..sets.strata();
    let Some(clusters) = clusters else {
        let term = |slot: usize| match estimator.sensitivity(counts[slot]) {
            0.0 => 0.0,
            sensitivity => effects[slot].powi(2) * hazard(slot) / sensitivity,
        };
        let own: Vec<f64> = curves.map(|curve| sets.slots_of(curve).map(term).sum()).collect();
        let differences = own.iter().map(|variance| variance + own[0]).collect();
        return Ok([own, differences]);
    };
    let compensator = sets.spread(|slot| effects[slot] * hazard(slot));
    let mut totals = vec![0.0; clusters.count(&sets)];
    let mut first = Vec::new();
    let (mut own, mut differences) = (Vec::new(), Vec::new());
    for curve in curves {
        for position in sets.rows_of(curve) {
            let span = sets.span(position);
            let jump = if sets.is_event(position) { effects[span.last as usize - 1] } else { 0.0 };
            totals[clusters.of(&sets, position)] +=
                clusters.scale(&sets, position) * (jump - compensator.over(span));
        }
        if curve == 0 {
            first.clone_from(&totals);
        }
        let (mut variance, mut covariance) = (0.0, 0.0);
        for cluster in sets.rows_of(curve).map(|position| clusters.of(&sets, position)) {
            let total = std::mem::take(&mut totals[cluster]);
            variance += total * total;
            covariance += total * first[cluster];
        }
        own.push(variance);
        differences.push((variance + own[0] - 2.0 * covariance).max(0.0));
    }
    Ok([own, differences])
}

/// How much one more event at each slot would lower the area under survival up to `tau`.
fn area_effects(
    rows: &Rows,
    sets: &RiskSets,
    counts: &[RiskSum],
    estimator: Estimator,
    tau: f64,
) -> Vec<f64> {
    let mut effects = vec![0.0; counts.len()];
    for curve in 0..sets.strata() {
        let mut survival = 1.0;
        for slot in sets.slots_of(curve) {
            survival *= match estimator {
                Estimator::KaplanMeier => counts[slot].survivors / counts[slot].total(),
                Estimator::NelsonAalen => (-counts[slot].failing / counts[slot].total()).exp(),
            };
            effects[slot] = survival;
        }
        let (mut area, mut until) = (0.0, tau);
        for slot in sets.slots_of(curve).rev() {
            let time = rows.times[sets.ticks()[slot] as usize].min(tau);
            area += effects[slot] * (until - time);
            until = time;
            effects[slot] = area * estimator.sensitivity(counts[slot]);
        }
    }
    effects
}
