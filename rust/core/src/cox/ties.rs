//! What the events at one time add to the likelihood, as a few scalars.
//!
//! Both approximations give each of `d` tied events a denominator `S + g E`, with `S` the risk of
//! the survivors and `E` that of the failing. Breslow has `g = 1`, and Efron `g = 1/d, .., d/d`.

use std::ops::Range;

use crate::linalg::{Isa, LogSum, Quad};
use crate::risk::{RiskSets, RiskSum};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ties {
    Breslow,
    Efron,
    /// The exact conditional likelihood of a discrete logistic model.
    Discrete,
    /// The exact average over the orders in which tied events could have come.
    Marginal,
}

/// The events at one slot.
#[derive(Debug, Clone, Copy)]
pub struct Failures {
    /// Their summed weight, times any marks.
    pub weight: f64,
    /// The number of different denominators that they have. Zero stands for a term that only adds
    /// `weight` times the survivors' variance to the information.
    pub steps: f64,
}

/// Sums over the denominators `D`, each term carrying the mean weight of the events.
#[derive(Debug, Clone, Copy)]
pub struct TieSums {
    /// Of `1 / D`: the hazard that a survivor meets.
    pub hazard: f64,
    /// Of `g / D`: the hazard that a failing row meets.
    pub own_hazard: f64,
    /// Of `1 / D^2`, `g / D^2` and `g^2 / D^2`.
    pub squares: [f64; 3],
}

impl Ties {
    /// The method whose denominators come nearest.
    pub fn approximation(self) -> Self {
        if self == Self::Efron { Self::Efron } else { Self::Breslow }
    }
}

/// How much each slot's events count.
#[derive(Debug, Clone, Copy)]
pub struct SlotWeights<'a> {
    pub ties: Ties,
    /// A factor for each slot.
    pub events: Option<&'a [f64]>,
    /// At slots whose factor is zero, the multiple of the survivors' variance to add instead.
    pub survivors: Option<&'a [f64]>,
}

impl SlotWeights<'_> {
    pub fn plain(ties: Ties) -> Self {
        Self { ties, events: None, survivors: None }
    }

    #[inline(always)]
    pub fn factor(&self, slot: usize) -> f64 {
        self.events.map_or(1.0, |factors| factors[slot])
    }

    #[inline(always)]
    pub fn failures(&self, sets: &RiskSets, slot: usize) -> Failures {
        let (events, factor) = (sets.events(slot), self.factor(slot));
        if factor == 0.0 {
            let weight = self.survivors.map_or(0.0, |weights| weights[slot]);
            return Failures { weight, steps: f64::from(weight == 0.0) };
        }
        let steps = if self.ties == Ties::Efron { sets.freq_of(events) } else { 1.0 };
        Failures { weight: factor * sets.observed_at(slot), steps }
    }

    /// Whether each event counts once. A slot with one event then needs none of the sums below.
    #[inline(always)]
    pub fn is_plain(&self, sets: &RiskSets) -> bool {
        self.events.is_none() && !sets.is_weighted() && !sets.is_marked()
    }

    /// Writes the weighted number of events of each of `rows`.
    #[inline(always)]
    pub fn observed(&self, sets: &RiskSets, rows: Range<usize>, out: &mut [f64]) {
        sets.observed(rows.clone(), out);
        if let Some(factors) = self.events {
            for (out, span) in out.iter_mut().zip(&sets.spans()[rows]) {
                *out *= factors[span.last.saturating_sub(1) as usize];
            }
        }
    }
}

impl Failures {
    #[inline(always)]
    pub fn is_split(self) -> bool {
        self.steps != 1.0
    }

    #[inline(always)]
    pub fn is_of_survivors(self) -> bool {
        self.steps == 0.0
    }

    #[inline(always)]
    pub fn sums(self, isa: Isa, risk: RiskSum) -> TieSums {
        if !self.is_split() {
            let inverse = risk.total().recip();
            let hazard = self.weight * inverse;
            return TieSums { hazard, own_hazard: hazard, squares: [hazard * inverse; 3] };
        }
        if self.is_of_survivors() {
            let hazard = self.weight / risk.survivors;
            return TieSums {
                hazard,
                own_hazard: 0.0,
                squares: [hazard / risk.survivors, 0.0, 0.0],
            };
        }
        let mut sums = [isa.splat(0.0); 5];
        self.for_each_quad(
            isa,
            risk,
            #[inline(always)]
            |shares, denominators, present| {
                let inverse = present / denominators;
                let own = shares * inverse;
                sums[0] = sums[0] + inverse;
                sums[1] = sums[1] + own;
                sums[2] = sums[2].plus_product(inverse, inverse);
                sums[3] = sums[3].plus_product(own, inverse);
                sums[4] = sums[4].plus_product(own, own);
            },
        );
        let total = |which: usize| sums[which].sum() * (self.weight / self.steps);
        TieSums { hazard: total(0), own_hazard: total(1), squares: [total(2), total(3), total(4)] }
    }

    /// [`Self::sums`], for code outside [`Isa::run`].
    #[inline(always)]
    pub fn quick_sums(self, risk: RiskSum) -> TieSums {
        if !self.is_split() {
            return self.sums(Isa::PORTABLE, risk);
        }
        Isa::run(
            #[inline(always)]
            |isa| self.sums(isa, risk),
        )
    }

    /// Adds the weighted logarithms of the denominators to `logs`.
    #[inline(always)]
    pub fn add_logs(self, isa: Isa, risk: RiskSum, logs: &mut LogSum) {
        if !self.is_split() {
            return logs.add(self.weight, risk.total());
        }
        if self.is_of_survivors() {
            return;
        }
        let (weight, inverse) = (self.weight / self.steps, risk.total().recip());
        self.for_each_quad(
            isa,
            risk,
            #[inline(always)]
            |_, denominators, present| {
                let absent = isa.splat(1.0) - present;
                let [a, b, c, d] = absent.plus_product(present, denominators * inverse).values;
                logs.add(weight, (a * c) * (b * d));
            },
        );
        logs.add(self.weight, risk.total());
    }

    /// Efron's shares `g` and denominators, four at a time, with a 1 for each lane in use.
    #[inline(always)]
    fn for_each_quad(self, isa: Isa, risk: RiskSum, mut visit: impl FnMut(Quad, Quad, Quad)) {
        let (unit, steps) = (self.steps.recip(), self.steps as u64);
        let mut counts = isa.quad([1.0, 2.0, 3.0, 4.0]);
        let (survivors, failing) = (isa.splat(risk.survivors), isa.splat(risk.failing));
        for _ in 0..steps / 4 {
            visit(counts * unit, survivors.plus_product(counts * unit, failing), isa.splat(1.0));
            counts = counts + 4.0;
        }
        if steps % 4 > 0 {
            let present = isa.quad([1.0, f64::from(steps % 4 > 1), f64::from(steps % 4 > 2), 0.0]);
            visit(counts * unit, survivors.plus_product(counts * unit, failing), present);
        }
    }
}
