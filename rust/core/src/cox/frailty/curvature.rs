//! The information of the log frailties. It is never formed: multiplying by it is a gather and a
//! spread, which is all that conjugate gradients need.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Frailty;
use crate::cox::moments::RiskSums;
use crate::cox::ties::SlotWeights;
use crate::cox::{Cox, running};
use crate::linalg::{CACHED_ROWS, add_scaled, prefetch, quick_dot};
use crate::parallel;
use crate::risk::{Clusters, RiskSets};

/// What is known of the clusters before fitting.
pub struct Shared {
    pub frailty: Frailty,
    /// Each position's cluster.
    pub cluster: Vec<u32>,
    /// How many independent copies each cluster stands for, and the events of one.
    pub copies: Vec<f64>,
    pub events: Vec<f64>,
    /// Each number of events, and how many copies have it.
    by_events: Vec<[f64; 2]>,
}

/// The partial likelihood's derivatives by the log frailties, at one point.
pub struct Curvature<'a> {
    pub cox: &'a Cox,
    pub coefficients: &'a [f64],
    pub sums: RiskSums<'a>,
    pub shared: &'a Shared,
    slot_weights: SlotWeights<'a>,
    /// For running sums, those of each slot.
    pub squares: Vec<[f64; 3]>,
    /// By cluster: the events expected, and the penalty's curvature.
    pub cluster_expected: Vec<f64>,
    penalty: Vec<f64>,
    /// The inverse of their sum, and the sum over clusters of their product times that.
    inverse: Vec<f64>,
    firmness: f64,
}

impl Shared {
    pub fn new(sets: &RiskSets, clusters: &Clusters, frailty: Frailty) -> Self {
        let count = clusters.count(sets);
        let cluster: Vec<u32> = (0..sets.rows()).map(|at| clusters.of(sets, at) as u32).collect();
        let (mut copies, mut events) = (vec![1.0; count], vec![0.0; count]);
        for (at, &cluster) in cluster.iter().enumerate() {
            let own = if clusters.hold_copies { 1.0 } else { sets.freq(at) };
            copies[cluster as usize] = own;
            events[cluster as usize] += f64::from(sets.is_event(at)) * sets.freq(at) / own;
        }
        let mut by_events = BTreeMap::new();
        for (events, copies) in events.iter().zip(&copies) {
            by_events.entry(events.to_bits()).or_insert([*events, 0.0])[1] += copies;
        }
        Self { frailty, cluster, copies, events, by_events: by_events.into_values().collect() }
    }

    /// The information between each log frailty and the log variance.
    pub fn with_variance(&self, nu: f64, log_frailties: &[f64]) -> Vec<f64> {
        self.copies
            .iter()
            .zip(log_frailties)
            .map(|(copies, &b)| -nu * copies * self.frailty.slope(b))
            .collect()
    }

    pub fn sum(&self, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut sums = vec![0.0; self.copies.len()];
        self.cluster
            .iter()
            .zip(values)
            .for_each(|(&cluster, value)| sums[cluster as usize] += value);
        sums
    }

    /// The terms in `nu`, with their first two derivatives by it.
    pub fn variance_terms(&self, nu: f64, log_frailties: &[f64]) -> [f64; 3] {
        if self.frailty == Frailty::LogNormal {
            let squares: f64 = self.copies.iter().zip(log_frailties).map(|(n, b)| n * b * b).sum();
            return [-0.5 * nu * squares, -0.5 * squares, 0.0];
        }
        let mut sums = [0.0; 3];
        let excess =
            parallel::tabulate(self.copies.len(), |c| log_frailties[c] - log_frailties[c].exp_m1());
        let slope = quick_dot(&excess, &self.copies);
        add_scaled(&mut sums, slope, &[nu, 1.0]);
        for &[events, copies] in &self.by_events {
            let slope = -(events / nu).ln_1p();
            let mut own = [nu * slope + events, slope, events / (nu * (nu + events))];
            for earlier in (0..events as u64).map(|count| count as f64) {
                own[0] += ((earlier - events) / (nu + events)).ln_1p();
                own[1] += (nu + earlier).recip();
                own[2] -= (nu + earlier).powi(-2);
            }
            add_scaled(&mut sums, copies, &own);
        }
        sums
    }
}

impl<'a> Curvature<'a> {
    pub fn new(
        cox: &'a Cox,
        shared: &'a Shared,
        coefficients: &'a [f64],
        nu: f64,
        b: &[f64],
    ) -> Self {
        Self::weighted(cox, shared, coefficients, nu, b, None)
    }

    /// Each slot's terms are multiplied by any `factors`.
    pub fn weighted(
        cox: &'a Cox,
        shared: &'a Shared,
        coefficients: &'a [f64],
        nu: f64,
        b: &[f64],
        factors: Option<&'a [f64]>,
    ) -> Self {
        let (sets, slot_weights) = (&cox.sets, cox.approximation(factors));
        let sums = RiskSums::new(cox, coefficients, slot_weights);
        let squares = match &sums {
            RiskSums::Running(state) => parallel::tabulate(sets.slots(), |slot| {
                slot_weights.failures(sets, slot).quick_sums(state.sums[slot]).squares
            }),
            RiskSums::LogSumExp(_) => Vec::new(),
        };
        let penalty =
            parallel::tabulate(b.len(), |c| shared.copies[c] * nu * shared.frailty.curvature(b[c]));
        let cluster_expected = shared.sum(sums.expected(slot_weights));
        let inverse: Vec<f64> =
            cluster_expected.iter().zip(&penalty).map(|(a, b)| (a + b).recip()).collect();
        let firmness =
            inverse.iter().zip(&cluster_expected).zip(&penalty).map(|((a, b), c)| a * b * c).sum();
        Self {
            cox,
            coefficients,
            sums,
            shared,
            slot_weights,
            squares,
            cluster_expected,
            penalty,
            inverse,
            firmness,
        }
    }

    pub fn score(&self, nu: f64, b: &[f64]) -> Vec<f64> {
        let Shared { frailty, copies, events, .. } = self.shared;
        parallel::tabulate(copies.len(), |c| {
            copies[c] * (events[c] - nu * frailty.slope(b[c])) - self.cluster_expected[c]
        })
    }

    /// The information between each cluster's log frailty and a covariate with these `values`.
    pub fn with_covariate(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let state = match &self.sums {
            RiskSums::Running(state) => state,
            RiskSums::LogSumExp(state) => {
                let found = state.deviations(self.slot_weights, value);
                return self.shared.sum(found.iter().map(|own| own[1]));
            }
        };
        let mut sums = vec![0.0; self.shared.copies.len()];
        let mut expected = [0.0; CACHED_ROWS];
        let means = self.spread_means(state, |rows, out| {
            out.iter_mut().zip(rows.clone()).for_each(|(out, at)| *out = value(at));
            state.expected(rows.clone(), &mut expected);
            for ((&cluster, own), expected) in
                self.shared.cluster[rows].iter().zip(out).zip(expected)
            {
                sums[cluster as usize] += expected * *own;
            }
        });
        self.subtract(state, &means, &mut sums);
        sums
    }

    /// At each index of a span: the running total of hazard times the risk-set mean of some `values`, and
    /// that total for a row that fails there.
    fn spread_means(
        &self,
        state: &running::State,
        mut values: impl FnMut(Range<usize>, &mut [f64]),
    ) -> Vec<[f64; 3]> {
        let sets = &self.cox.sets;
        let mut table = sets.gather_in_one_pass(|rows, out| {
            values(rows.clone(), out);
            out.iter_mut().zip(&state.risk[rows]).for_each(|(out, risk)| *out *= risk);
        });
        for slots in (0..sets.strata()).map(|stratum| sets.slots_of(stratum)) {
            let mut total = 0.0;
            for (own, [plain, mixed, least]) in
                table[1..][slots.clone()].iter_mut().zip(&self.squares[slots])
            {
                let [survivors, failing, _] = *own;
                own[1] = total + mixed * survivors + least * failing;
                total += plain * survivors + mixed * failing;
                own[0] = total;
            }
        }
        table
    }

    fn subtract(&self, state: &running::State, means: &[[f64; 3]], sums: &mut [f64]) {
        let sets = &self.cox.sets;
        let (clusters, mut terms) = (&self.shared.cluster, [0.0; CACHED_ROWS]);
        for rows in parallel::pieces(sets.rows(), CACHED_ROWS) {
            let own = sets.spans()[rows.clone()].iter().zip(&sets.event_flags()[rows.clone()]);
            for ((term, (span, &event)), &cluster) in
                terms.iter_mut().zip(own).zip(&clusters[rows.clone()])
            {
                prefetch(sums.as_ptr().wrapping_add(cluster as usize));
                *term =
                    means[span.last as usize][usize::from(event)] - means[span.before as usize][0];
            }
            for ((&cluster, risk), term) in
                clusters[rows.clone()].iter().zip(&state.risk[rows]).zip(terms)
            {
                sums[cluster as usize] -= risk * term;
            }
        }
    }

    pub fn times(&self, vector: &[f64]) -> Vec<f64> {
        let value = |at: usize| vector[self.shared.cluster[at] as usize];
        let RiskSums::Running(state) = &self.sums else {
            let terms = self.with_covariate(value).into_iter().zip(vector).zip(&self.penalty);
            return terms.map(|((own, x), penalty)| own + penalty * x).collect();
        };
        let diagonal = self.cluster_expected.iter().zip(&self.penalty);
        let mut product: Vec<f64> = diagonal.zip(vector).map(|((a, b), x)| (a + b) * x).collect();
        let means = self.spread_means(state, |rows, out| {
            let clusters = &self.shared.cluster[rows];
            out.iter_mut().zip(clusters).for_each(|(out, &own)| *out = vector[own as usize]);
        });
        self.subtract(state, &means, &mut product);
        product
    }

    /// Solves as if all clusters had their events at the same times, which is close. That leaves the
    /// diagonal less one square, and gets the slowest direction, of raising every frailty alike, right.
    pub fn roughly_solved(&self, right: &[f64]) -> Vec<f64> {
        let mut solution: Vec<f64> = right.iter().zip(&self.inverse).map(|(a, b)| a * b).collect();
        let common = quick_dot(&solution, &self.cluster_expected) / self.firmness;
        let shares = self.cluster_expected.iter().zip(&self.inverse);
        solution.iter_mut().zip(shares).for_each(|(own, (a, b))| *own += common * a * b);
        solution
    }

    /// Improves `solution` by conjugate gradients, until the residual's squared length is at most
    /// `tolerance` times that of `right`. Returns the residual.
    pub fn solve(&self, right: &[f64], solution: &mut [f64], tolerance: f64) -> Vec<f64> {
        let (scaled, dot) = (|own: &[f64]| self.roughly_solved(own), quick_dot);
        let mut residual = right.to_vec();
        if solution.iter().any(|&x| x != 0.0) {
            add_scaled(&mut residual, -1.0, &self.times(solution));
        }
        let (goal, mut direction) = (tolerance * dot(right, &scaled(right)), scaled(&residual));
        let mut size = dot(&residual, &direction);
        for _ in (0..500).take_while(|_| goal > 0.0) {
            if size.is_nan() || size <= goal {
                break;
            }
            let product = self.times(&direction);
            let length = size / dot(&direction, &product);
            add_scaled(solution, length, &direction);
            add_scaled(&mut residual, -length, &product);
            let mut next = scaled(&residual);
            let previous = std::mem::replace(&mut size, dot(&residual, &next));
            add_scaled(&mut next, size / previous, &direction);
            direction = next;
        }
        residual
    }
}
