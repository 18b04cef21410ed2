//! The two halves of the influence on a predicted curve: how rows move the baseline, and how that
//! and the coefficients move the curve.

use std::ops::Range;

use super::baseline::Baseline;
use super::curves::{Area, Predicted, Shape};
use super::paths::Span;
use crate::cox::residuals::Residuals;
use crate::influence::{Columns, total};
use crate::linalg::{Lanes, Piece, add_scaled, dot};
use crate::parallel;

/// The derivatives of survival or of the cumulative hazard at some points.
#[derive(Default)]
pub struct Jacobian {
    /// By each slot's increment for a subject at the stratum's centre, as `influence::Ranges`.
    pub owner: Vec<u32>,
    pub first: Vec<u32>,
    pub end: Vec<u32>,
    pub value: Vec<f64>,
    /// A row for each point: by the coefficients, at fixed increments.
    pub gradient: Vec<f64>,
}

impl Jacobian {
    fn push(&mut self, point: usize, slots: Range<usize>, value: f64) {
        self.owner.push(point as u32);
        self.first.push(slots.start as u32);
        self.end.push(slots.end as u32);
        self.value.push(value);
    }
}

/// A row moves a slot's hazard by its `jump` at its event, less its share of the risk times `drift`.
pub struct RowTerms {
    /// Centred, like `jump` in the caller's order of rows. Each function of time adds its part after it.
    pub predictor: Vec<f64>,
    pub jump: Vec<f64>,
    pub drift: Vec<f64>,
    /// Each cluster's influence on the coefficients, as a point.
    pub loadings: Vec<f64>,
}

impl Baseline {
    /// The nodes for the fitted rows of a robust baseline whose risks change with time, if it has them.
    pub fn pieces(&self) -> &[Piece] {
        self.robust().map_or(&[], |robust| &robust.pieces)
    }

    /// None unless the errors are robust and the rows are at hand.
    pub fn row_terms(&self) -> Option<RowTerms> {
        let robust = self.robust()?;
        let sets = &robust.cox.sets;
        let jump = |at: usize, _| {
            let slot = sets.is_event(at).then(|| sets.span(at).last as usize - 1);
            slot.filter(|&slot| self.increments[slot].hazard.is_finite()).map_or(0.0, |slot| {
                let own = self.increments[slot];
                own.jump(
                    self.method,
                    (robust.predictor(at, slot) - own.log_total).exp(),
                    sets.mark(at),
                )
            })
        };
        // Without codes, the loadings go by position.
        let loadings = match robust.clusters().codes {
            Some(_) => robust.loadings.values().to_vec(),
            None => {
                let rows = |&at: &u32| robust.loadings.row(at as usize).iter().copied();
                sets.positions().iter().flat_map(rows).collect()
            }
        };
        Some(RowTerms {
            predictor: robust.parts.iter().flat_map(|own| sets.by_row(|at, _| own[at])).collect(),
            jump: sets.by_row(jump),
            drift: self.increments.iter().map(|own| own.slopes[1]).collect(),
            loadings,
        })
    }

    /// Sums the clusters' score residuals with each column of `x` as their weights, or if `transposed`
    /// gives each cluster's product with each column. The residuals are never all held.
    /// None as for [`Self::row_terms`].
    pub fn apply_scores(&self, x: Columns, transposed: bool) -> Option<Vec<f64>> {
        let robust = self.robust()?;
        let (cox, clusters) = (&*robust.cox, robust.clusters());
        let (sets, size, lanes) = (&cox.sets, cox.size, Lanes::new(cox.covariates.columns()));
        let residuals = Residuals::new(cox, &self.coefficients, None);
        let cluster = |at: usize| match clusters.codes {
            Some(_) => clusters.of(sets, at),
            None => sets.order()[at] as usize,
        };
        let visit = |block: Range<usize>, each: &mut dyn FnMut(usize, &[f64])| {
            crate::watch::spend(block.len() * size * x.count);
            let mut score = lanes.zeros();
            for at in block {
                lanes.clear(&mut score);
                residuals.add_score(lanes, &mut score, clusters.scale(sets, at), at);
                each(at, &score[..size]);
            }
        };
        if !transposed {
            let sums = total(parallel::map(parallel::blocks(sets.rows()), |block| {
                let mut sums = vec![0.0; x.count * size];
                visit(block, &mut |at, score| {
                    let columns = sums.chunks_exact_mut(size).zip(x.row(cluster(at)));
                    columns.for_each(|(sum, &weight)| add_scaled(sum, weight, score));
                });
                sums
            }));
            return Some(transpose(&sums, size));
        }
        let columns = transpose(x.values, x.count);
        let products = parallel::map(parallel::blocks(sets.rows()), |block| {
            let mut products = Vec::with_capacity(block.len() * x.count);
            visit(block, &mut |_, score| {
                products.extend(columns.chunks_exact(size).map(|column| dot(column, score)))
            });
            products
        });
        let mut found = vec![0.0; clusters.count(sets) * x.count];
        for (at, own) in products.iter().flat_map(|block| block.chunks_exact(x.count)).enumerate() {
            add_scaled(x.row_of(&mut found, cluster(at)), 1.0, own);
        }
        Some(found)
    }
}

/// Of a row-major matrix with so many `columns`.
fn transpose(values: &[f64], columns: usize) -> Vec<f64> {
    (0..columns).flat_map(|column| values[column..].iter().step_by(columns).copied()).collect()
}

impl Predicted {
    /// For each pair of a curve and a time. A curve that has fallen to zero has no derivatives.
    pub fn jacobian(&self, curves: &[u32], times: &[f64], of_hazard: bool) -> Jacobian {
        let tasks = parallel::pieces(curves.len(), curves.len().div_ceil(64).max(16));
        let parts = parallel::map(tasks, |points| {
            let mut found = Jacobian::default();
            for point in points {
                let (rows, time) = (self.members.get(curves[point] as usize), times[point]);
                let mut terms = Vec::new();
                let (mut gradient, scale, survival) = match (rows, &self.shape) {
                    _ if self.is_stepwise() => self.stepwise_terms(rows, time, &mut terms),
                    ([_, _, ..], Shape::Mixture(_)) => self.mixture_terms(rows, time, &mut terms),
                    _ => self.path_terms(rows, time, &mut terms),
                };
                crate::watch::spend(64 * (terms.len() + 1));
                if scale.is_finite() && scale > 0.0 && (of_hazard || survival > 0.0) {
                    let scale = if of_hazard { scale } else { -scale * survival };
                    gradient.iter_mut().for_each(|slope| *slope *= scale);
                    terms
                        .into_iter()
                        .for_each(|(slots, own)| found.push(point, slots, scale * own));
                } else {
                    gradient.fill(0.0);
                }
                found.gradient.extend(gradient);
            }
            found
        });
        parts.into_iter().fold(Jacobian::default(), |mut whole, part| {
            whole.owner.extend(part.owner);
            whole.first.extend(part.first);
            whole.end.extend(part.end);
            whole.value.extend(part.value);
            whole.gradient.extend(part.gradient);
            whole
        })
    }

    fn path_terms(&self, rows: &[u32], time: f64, terms: &mut Terms) -> Scaled {
        let baseline = &*self.baseline;
        let (mut gradient, mut hazard) = (vec![0.0; baseline.dimensions()], 0.0);
        for (row, slots) in rows.iter().map(|&row| (row, self.leg(row, time))) {
            let Some(last) = slots.clone().next_back() else { continue };
            let so_far =
                |slot: usize| (self.predictor(row) + baseline.cumulative[slot].log_hazard).exp();
            let is_first = slots.start == baseline.slots_until(self.stratum(row), time).start;
            let mut own = so_far(last) - if is_first { 0.0 } else { so_far(slots.start - 1) };
            if own.is_nan() || own < 1e-4 * so_far(last) {
                let step = |slot| self.relative_risk(row, slot) * baseline.increments[slot].hazard;
                own = slots.clone().map(step).sum();
            }
            hazard += own;
            add_scaled(&mut gradient, own, self.point(row));
            terms.push((slots, self.predictor(row).exp()));
        }
        let [marginal, slope, by_variance] = self.marginal(hazard);
        add_scaled(&mut gradient, slope.recip(), &[by_variance]);
        (gradient, if hazard.is_finite() { slope } else { 0.0 }, (-marginal).exp())
    }

    fn mixture_terms(&self, rows: &[u32], time: f64, terms: &mut Terms) -> Scaled {
        let baseline = &*self.baseline;
        let (mut gradient, mut survival) = (vec![0.0; baseline.dimensions()], 0.0);
        for (stratum, rows) in self.by_stratum(rows) {
            let slots = baseline.slots_until(stratum, time);
            let last = slots.clone().next_back();
            let log_hazard =
                last.map_or(f64::NEG_INFINITY, |own| baseline.cumulative[own].log_hazard);
            let sums = self.sums(rows, log_hazard);
            survival += sums.survival;
            if log_hazard.is_finite() {
                add_scaled(&mut gradient, 1.0, &sums.gradient);
                terms.push((slots, sums.slope * (-log_hazard).exp()));
            }
        }
        let total: f64 = rows.iter().map(|&row| self.weight(row)).sum();
        (gradient, survival.recip(), survival / total)
    }

    fn stepwise_terms(&self, rows: &[u32], time: f64, terms: &mut Terms) -> Scaled {
        let mut area = Area::zero(&self.baseline);
        match self.shape {
            Shape::Path { .. } => self.lose(rows, Span::At(time), 1.0, &mut area),
            Shape::Mixture(_) => self.lose_each(rows, Span::At(time), &mut area),
        }
        let slots = area.weights.iter().zip(&self.baseline.increments).enumerate();
        terms.extend(
            slots
                .filter(|(_, (weight, _))| **weight != 0.0)
                .map(|(slot, (weight, own))| (slot..slot + 1, weight * own.log_total.exp())),
        );
        (area.gradient, (1.0 + area.estimate).recip(), 1.0 + area.estimate)
    }
}

/// Ranges of slots, with the derivative by each of their increments.
type Terms = Vec<(Range<usize>, f64)>;
/// The gradient, what it and the terms are yet to be multiplied by for the hazard, and the survival.
type Scaled = (Vec<f64>, f64, f64);
