//! The hazard `h` at which `sum w r / (exp(h r) - 1)` over the events equals the survivors' risk.
//!
//! The sum is convex and falling in `h`, and Breslow's hazard lies below the root, so Newton's
//! method climbs to it.

use crate::cox::means::RiskSet;
use crate::cox::{Cox, Part, Pooled};
use crate::linalg::dot;

/// Each event's weight, and its risk as a share of the risk set's.
pub fn events(cox: &Cox, coefficients: &[f64], slot: usize, log_total: f64) -> Vec<(f64, f64)> {
    let risk = |at: usize| (dot(cox.covariates.row(at), coefficients) - log_total).exp();
    let events = cox.sets.events(slot).filter(|&at| cox.sets.mass(at) > 0.0);
    events.map(|at| (cox.sets.mass(at), risk(at))).collect()
}

/// The sum, and how fast it falls.
fn sums(events: &[(f64, f64)], hazard: f64) -> [f64; 2] {
    events.iter().fold([0.0; 2], |[sum, slope], &(mass, risk)| {
        let term =
            if hazard * risk < 1e-100 { hazard.recip() } else { risk / (hazard * risk).exp_m1() };
        [sum + mass * term, slope + mass * term * (term + risk)]
    })
}

fn start(set: &RiskSet) -> f64 {
    if set.risk.survivors == 0.0 { f64::INFINITY } else { set.ties.hazard }
}

pub fn hazard(set: &RiskSet, events: &[(f64, f64)]) -> f64 {
    let mut hazard = start(set);
    for _ in 0..1000 {
        let [sum, slope] = sums(events, hazard);
        let step = (sum - set.risk.survivors) / slope;
        if step.is_nan() || step <= 1e-15 * hazard {
            break;
        }
        hazard += step;
    }
    hazard
}

impl Pooled {
    /// For each slot: the log of the total risk, the first guess of the hazard, and the sum to reach.
    pub fn product_limit_start(&self) -> Vec<[f64; 3]> {
        let sets = (0..self.means.slots()).map(|slot| self.risk_set(slot));
        sets.map(|set| [set.log_total, start(&set), set.risk.survivors]).collect()
    }
}

impl Part {
    /// At each slot's log total risk and hazard: this part's share of the sum, and of its slope.
    pub fn product_limit_sums(&self, coefficients: &[f64], at: &[[f64; 2]]) -> Vec<[f64; 2]> {
        let coefficients = self.0.with_offset(coefficients);
        let of_slot = |(slot, &[log_total, hazard]): (usize, &[f64; 2])| {
            sums(&events(&self.0, &coefficients, slot, log_total), hazard)
        };
        at.iter().enumerate().map(of_slot).collect()
    }
}
