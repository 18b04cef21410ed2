//! The scores of predicted risks, weighted for censoring. See "Scores of a risk model" in
//! `docs/methods.md`.
//!
//! Each row is a subject, and each stratum has a curve of censoring of its own.

mod concordance;
mod weights;

use crate::Result;
use crate::linalg::{Matrix, add_scaled};
use crate::parallel;
use crate::risk::{Clusters, Rows};
use crate::sort;
use weights::{Followed, Horizon};

/// The Brier score, the index of prediction accuracy, the AUC, and observed over expected.
pub const METRICS: usize = 4;

/// Estimates for some models, and their covariance.
#[derive(Debug, Clone)]
pub struct Estimates {
    pub values: Vec<f64>,
    pub covariance: Matrix,
}

/// An estimate, and its derivative by the weight of the row at each position.
type Influenced = (f64, Vec<f64>);

pub struct Scorer<'a> {
    rows: Rows<'a>,
    is_case: &'a [bool],
    followed: Followed,
    clusters: Clusters<'a>,
}

impl<'a> Scorer<'a> {
    /// The events of `rows` are of every cause, and `is_case` picks those of interest.
    pub fn new(rows: Rows<'a>, is_case: &'a [bool], clusters: Clusters<'a>) -> Result<Self> {
        Ok(Self { followed: Followed::new(&rows, is_case)?, rows, is_case, clusters })
    }

    /// For each stratum, whether some are event-free at `time` and none of them is followed beyond it.
    pub fn are_lost(&self, time: f64) -> Vec<bool> {
        Horizon::new(&self.followed, time).are_lost
    }

    /// Each of the caller's rows' share of the population whose outcome at `time` is as its own.
    pub fn shares(&self, time: f64) -> Vec<f64> {
        let (horizon, sets) = (Horizon::new(&self.followed, time), &self.followed.sets);
        sets.by_row(|at, _| sets.weight(at) * horizon.weights[at])
    }

    fn together(&self, found: &[&Influenced]) -> Estimates {
        let covariance = self.clusters.cross_product(
            &self.followed.sets,
            found.len(),
            |_, _| {},
            #[inline(always)]
            |_, total, scale, at| {
                total.iter_mut().zip(found).for_each(|(total, own)| *total += scale * own.1[at])
            },
        );
        Estimates { values: found.iter().map(|own| own.0).collect(), covariance }
    }

    /// For each time, the [`METRICS`] of each model. Then each model's sum of Brier scores times
    /// `widths`. `risks` are by time and then model. Beside them is [`Self::are_lost`] at each time.
    pub fn scores(
        &self,
        times: &[f64],
        widths: &[f64],
        risks: &[Vec<&[f64]>],
    ) -> (Vec<Estimates>, Vec<Vec<bool>>) {
        let (rows, mut lost) = (self.followed.sets.rows(), Vec::new());
        let (mut all, mut integrals) = (Vec::new(), vec![(0.0, vec![0.0; rows]); risks[0].len()]);
        // A few times at once, as each holds several numbers for each row.
        for some in parallel::pieces(times.len(), 2) {
            let found = parallel::map(some.clone(), |k| {
                let horizon = Horizon::new(&self.followed, times[k]);
                let metrics: Vec<_> =
                    risks[k].iter().map(|own| self.metrics(&horizon, own)).collect();
                let together = self.together(&metrics.iter().flatten().collect::<Vec<_>>());
                (
                    together,
                    horizon.are_lost,
                    metrics.into_iter().map(|[brier, ..]| brier).collect::<Vec<_>>(),
                )
            });
            for (k, (together, are_lost, briers)) in some.zip(found) {
                for (integral, brier) in integrals.iter_mut().zip(briers) {
                    integral.0 += widths[k] * brier.0;
                    add_scaled(&mut integral.1, widths[k], &brier.1);
                }
                all.push(together);
                lost.push(are_lost);
            }
        }
        all.push(self.together(&integrals.iter().collect::<Vec<_>>()));
        (all, lost)
    }

    fn metrics(&self, horizon: &Horizon, risks: &[f64]) -> [Influenced; METRICS] {
        let risks = &parallel::take(risks, self.followed.sets.order())[..];
        let (observed, by_observed) = horizon.mean(|at| horizon.outcome(at));
        let (brier, by_brier) = horizon.mean(|at| (horizon.outcome(at) - risks[at]).powi(2));
        let (expected, mut by_ratio) = horizon.mean_of_all(risks);
        let (null, ratio) = (observed * (1.0 - observed), observed / expected);
        for (own, by_observed) in by_ratio.iter_mut().zip(&by_observed) {
            *own = (by_observed - ratio * *own) / expected;
        }
        let (mut by_accuracy, by_null) = (by_observed, brier * (1.0 - 2.0 * observed) / null);
        for (own, by_brier) in by_accuracy.iter_mut().zip(&by_brier) {
            *own = (by_null * *own - by_brier) / null;
        }
        let accuracy = (1.0 - brier / null, by_accuracy);
        [(brier, by_brier), accuracy, self.auc(horizon, risks), (ratio, by_ratio)]
    }

    fn auc(&self, horizon: &Horizon, risks: &[f64]) -> Influenced {
        let sets = &self.followed.sets;
        // Negative for a control.
        let signed =
            |at: usize| sets.weight(at) * horizon.weights[at] * (2.0 * horizon.outcome(at) - 1.0);
        let known: Vec<u32> =
            (0..sets.rows() as u32).filter(|&at| horizon.weights[at as usize] > 0.0).collect();
        let weights = parallel::tabulate(known.len(), |k| signed(known[k] as usize));
        let sorted = sort::by_number(known.len(), |k| risks[known[k] as usize]);
        let mut placed = parallel::tabulate(sorted.len(), |k| weights[sorted[k][2] as usize]);
        // The weight of the controls below a case, or of the cases below a control, with half of the ties.
        let (mut below, mut pairs, mut start) = ([0.0; 2], 0.0, 0);
        for tied in sorted.chunk_by(|a, b| a[..2] == b[..2]) {
            let own = &mut placed[start..start + tied.len()];
            let sums = own.iter().fold([0.0; 2], |[a, b], w| [a + w.max(0.0), b - w.min(0.0)]);
            let middle = [below[0] + 0.5 * sums[0], below[1] + 0.5 * sums[1]];
            own.iter_mut().for_each(|own| *own = middle[usize::from(*own > 0.0)]);
            (pairs, start) = (pairs + sums[0] * middle[1], start + tied.len());
            add_scaled(&mut below, 1.0, &sums);
        }
        let ([cases, controls], mut terms) = (below, vec![0.0; sets.rows()]);
        let auc = pairs / (cases * controls);
        sorted
            .iter()
            .zip(placed)
            .for_each(|(own, placed)| terms[known[own[2] as usize] as usize] = placed);
        let (of_case, of_control) = (cases.recip(), controls.recip());
        let term = |at: usize| match horizon.outcome(at) > 0.0 {
            true => (terms[at] * of_control - auc) * of_case,
            false => (1.0 - terms[at] * of_case - auc) * of_control,
        };
        (auc, horizon.mean(term).1)
    }

    /// In each of `count` groups of rows, the share that are cases by `time`, and its variance.
    pub fn observed(&self, time: f64, groups: &[u32], count: usize) -> Vec<[f64; 2]> {
        let horizon = Horizon::new(&self.followed, time);
        let groups = parallel::take(groups, self.followed.sets.order());
        parallel::map(0..count as u32, |group| {
            let within = |at: usize| f64::from(groups[at] == group);
            let share = horizon.mean(within).0;
            let risk = horizon.mean(|at| within(at) * horizon.outcome(at)).0 / share;
            let influence = horizon.mean(|at| within(at) * (horizon.outcome(at) - risk) / share);
            [risk, self.together(&[&influence]).covariance[(0, 0)]]
        })
    }
}
