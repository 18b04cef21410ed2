//! The variance of weighted sums of the baseline hazard, model-based or robust.

use std::ops::Range;
use std::sync::Arc;

use super::baseline::{Baseline, Errors, Sandwich, add_product, rows_of};
use super::increments::{Increment, Method};
use super::ipcw::IpcwVariance;
use crate::cox::Cox;
use crate::cox::residuals::Residuals;
use crate::linalg::{Lanes, Piece, RowMatrix};
use crate::parallel;
use crate::risk::Clusters;
use crate::sandwich::HazardSandwich;

pub(super) struct Robust {
    pub cox: Arc<Cox>,
    codes: Option<(Vec<u32>, usize)>,
    hold_copies: bool,
    /// By position, the part of the linear predictor that each function of time multiplies.
    pub parts: Vec<Vec<f64>>,
    /// With functions of time, the nodes for those rows, unless there would be too many.
    pub pieces: Vec<Piece>,
    pub loadings: RowMatrix,
    /// Whether there are strata, and each cluster lies within one.
    pub are_nested: bool,
    pub is_pointwise: bool,
}

impl Robust {
    pub fn clusters(&self) -> Clusters<'_> {
        let codes = self.codes.as_ref().map(|(codes, count)| (&codes[..], *count));
        Clusters { codes, hold_copies: self.hold_copies, scales: None }
    }

    #[inline(always)]
    pub fn predictor(&self, position: usize, slot: usize) -> f64 {
        self.cox.varying.combine(slot, |function| self.parts[function][position])
    }

    /// The piece that has `slot`, and its place there.
    fn piece_of(&self, slot: usize) -> Option<(&Piece, usize)> {
        self.pieces
            .iter()
            .find_map(|own| Some((own, own.members.binary_search(&(slot as u32)).ok()?)))
    }

    pub fn new<'a>(
        cox: &Arc<Cox>,
        coefficients: &[f64],
        residuals: impl FnOnce() -> Residuals<'a>,
        sandwich: &Sandwich,
    ) -> Self {
        let (clusters, sets) = (sandwich.clusters, &cox.sets);
        let are_nested = sets.strata() > 1 && {
            let mut strata = vec![None; clusters.count(sets)];
            sets.with_strata(0..sets.rows()).all(|(at, own)| {
                *strata[clusters.of(sets, at)].get_or_insert(own as u32) == own as u32
            })
        };
        let parts = cox.predictor_parts(coefficients);
        let pieces = cox.is_time_varying().then(|| cox.varying.nodes(&parts, sets.slots() / 4));
        Self {
            pieces: pieces.flatten().unwrap_or_default(),
            parts,
            are_nested,
            is_pointwise: sandwich.is_pointwise,
            cox: Arc::clone(cox),
            codes: clusters.codes.map(|(codes, count)| (codes.to_vec(), count)),
            hold_copies: clusters.hold_copies,
            loadings: sandwich
                .loadings
                .cloned()
                .unwrap_or_else(|| Self::loadings(cox, &residuals(), sandwich)),
        }
    }

    fn loadings(cox: &Cox, residuals: &Residuals, sandwich: &Sandwich) -> RowMatrix {
        let (sets, clusters, loading) = (&cox.sets, sandwich.clusters, rows_of(sandwich.loading));
        let (count, size) = (clusters.count(sets), loading.columns());
        let mut loadings = RowMatrix::zeros(count, size);
        let members = clusters.members(sets);
        let outputs = loadings.rows_from_mut(0).chunks_mut(size.max(1) * parallel::BLOCK);
        parallel::map(parallel::blocks(count).zip(outputs), |(block, out)| {
            let lanes = Lanes::new(cox.covariates.columns());
            let mut score = lanes.zeros();
            for (cluster, out) in block.zip(out.chunks_exact_mut(size)) {
                lanes.clear(&mut score);
                let alone = [cluster as u32];
                for &at in members.as_ref().map_or(&alone[..], |all| all.get(cluster)) {
                    let at = at as usize;
                    residuals.add_score(lanes, &mut score, clusters.scale(sets, at), at);
                }
                add_product(out, score.iter().copied(), &loading, cox.size);
            }
        });
        loadings
    }
}

/// The running variance of a weighted sum of [`Increment::hazard`], at fixed coefficients.
pub(super) struct Variances<'a> {
    baseline: &'a Baseline,
    kind: Kind<'a>,
}

enum Kind<'a> {
    ModelBased(f64),
    Robust(Box<HazardSandwich<'a>>, &'a Robust),
    /// With an exposure for each node of a piece.
    Varying(Box<HazardSandwich<'a, Vec<f64>>>, &'a Robust),
    /// With the strata and the weights so far.
    CensoringWeights(IpcwVariance<'a>, Vec<usize>, Vec<f64>),
}

impl Baseline {
    fn first_variance(&self) -> f64 {
        if matches!(self.errors, Errors::Pointwise) { f64::NAN } else { 0.0 }
    }

    /// Cheap, and wrong for a robust baseline: for where the errors are not wanted.
    pub(super) fn plain_variances(&self) -> Variances<'_> {
        Variances { baseline: self, kind: Kind::ModelBased(self.first_variance()) }
    }

    pub(super) fn variances(&self) -> Variances<'_> {
        let Some(robust @ Robust { cox, parts, pieces, loadings, .. }) = self.robust() else {
            return self.plain_variances();
        };
        let predictor = &parts[0];
        let clusters = robust.clusters();
        let kind = match &cox.ipcw {
            None if cox.is_time_varying() => {
                let zeros = vec![0.0; pieces.iter().map(|own| own.nodes.len()).max().unwrap_or(0)];
                let sandwich =
                    HazardSandwich::with_exposures(zeros, &cox.sets, clusters, Some(loadings));
                Kind::Varying(Box::new(sandwich), robust)
            }
            None => Kind::Robust(
                Box::new(HazardSandwich::new(&cox.sets, clusters, Some(loadings))),
                robust,
            ),
            Some(ipcw) => {
                let weighted =
                    IpcwVariance { baseline: self, cox, ipcw, clusters, predictor, loadings };
                Kind::CensoringWeights(weighted, Vec::new(), vec![0.0; self.time.len()])
            }
        };
        Variances { baseline: self, kind }
    }
}

impl Variances<'_> {
    pub fn reset(&mut self) {
        match &mut self.kind {
            Kind::ModelBased(variance) => *variance = self.baseline.first_variance(),
            Kind::Robust(influence, _) => influence.reset(),
            Kind::Varying(influence, _) => influence.reset(),
            Kind::CensoringWeights(_, strata, weights) => {
                strata
                    .drain(..)
                    .for_each(|stratum| weights[self.baseline.slots_of(stratum)].fill(0.0));
            }
        }
    }

    /// Adds consecutive slots of one stratum. After each, `record` gets the slot, the variance, and
    /// the covariance with the coefficients as a point, which is empty for model-based errors.
    pub fn add(
        &mut self,
        slots: Range<usize>,
        weight: impl Fn(usize) -> f64,
        mut record: impl FnMut(usize, f64, &[f64]),
    ) {
        let (baseline, increments) = (self.baseline, &self.baseline.increments);
        // A slot that ends a curve has infinite terms, and no weight.
        let weighted =
            |slot: usize, value: f64| if weight(slot) == 0.0 { 0.0 } else { weight(slot) * value };
        match &mut self.kind {
            _ if slots.is_empty() => {}
            Kind::Robust(influence, robust) => {
                Walk { baseline, robust, weighted }.proportional(influence, slots, record)
            }
            Kind::Varying(influence, robust) => {
                Walk { baseline, robust, weighted }.by_nodes(influence, slots, record)
            }
            Kind::ModelBased(variance) => {
                slots.for_each(|slot| {
                    *variance += weight(slot) * weighted(slot, increments[slot].variance);
                    record(slot, *variance, &[]);
                });
            }
            Kind::CensoringWeights(walker, strata, weights) => {
                let stratum = walker.cox.sets.stratum_of_slot(slots.start);
                strata.retain(|&other| other != stratum);
                strata.push(stratum);
                slots.clone().for_each(|slot| weights[slot] = weight(slot));
                walker.walk(strata, weights, |slot, variance, covariance| {
                    if slots.contains(&slot) {
                        record(slot, variance, covariance);
                    }
                });
            }
        }
    }
}

/// How rows move a weighted sum of hazards. `weighted(slot, value)` applies a slot's weight.
struct Walk<'a, W> {
    baseline: &'a Baseline,
    robust: &'a Robust,
    weighted: W,
}

impl<W: Fn(usize, f64) -> f64> Walk<'_, W> {
    fn share(&self, slot: usize, log_risk: f64) -> f64 {
        (log_risk - self.baseline.increments[slot].log_total).exp()
    }

    fn drift(&self, slot: usize, log_risk: f64) -> f64 {
        (self.weighted)(slot, self.baseline.increments[slot].slopes[1] * self.share(slot, log_risk))
    }

    fn jump(&self, slot: usize, at: usize) -> f64 {
        let (share, step) =
            (self.share(slot, self.robust.predictor(at, slot)), self.baseline.increments[slot]);
        (self.weighted)(slot, step.jump(self.baseline.method, share, self.robust.cox.sets.mark(at)))
    }

    fn influence(&self, slot: usize, at: usize, is_event: bool) -> f64 {
        let predictor = self.robust.predictor(at, slot);
        match self.baseline.method {
            Method::Logistic => (self.weighted)(
                slot,
                self.baseline.increments[slot].logistic_influence(predictor, is_event),
            ),
            _ => (if is_event { self.jump(slot, at) } else { 0.0 }) - self.drift(slot, predictor),
        }
    }

    /// Sums are formed afresh whenever the total risk has moved far, so no huge risk stays in them.
    /// These are the first of `slots` that can share them, with their log risk.
    fn near(&self, slots: Range<usize>) -> (Range<usize>, f64) {
        let increments = &self.baseline.increments[slots.clone()];
        let is_near = |step: &&Increment| (step.log_total - increments[0].log_total).abs() < 5.0;
        let count = 1 + increments[1..].iter().take_while(is_near).count();
        (slots.start..slots.start + count, increments[0].log_total)
    }

    fn proportional(
        &self,
        sandwich: &mut HazardSandwich,
        mut slots: Range<usize>,
        mut record: impl FnMut(usize, f64, &[f64]),
    ) {
        if self.baseline.method == Method::Logistic {
            return sandwich.walk_directly(
                slots,
                |slot, at, fails| self.influence(slot, at, fails),
                record,
            );
        }
        while !slots.is_empty() {
            let ((run, shift), predictor) = (self.near(slots.clone()), &self.robust.parts[0]);
            slots.start = run.end;
            sandwich.walk(
                run,
                |position| (predictor[position] - shift).exp(),
                |slot| self.drift(slot, shift),
                |slot, at| self.jump(slot, at),
                &mut record,
            );
        }
    }

    fn by_nodes(
        &self,
        sandwich: &mut HazardSandwich<Vec<f64>>,
        mut slots: Range<usize>,
        mut record: impl FnMut(usize, f64, &[f64]),
    ) {
        while !slots.is_empty() {
            let (first, is_linear) = (slots.start, self.baseline.method != Method::Logistic);
            let piece = self.robust.piece_of(first).filter(|_| is_linear);
            let in_piece = piece.map_or(slots.len(), |(own, place)| {
                own.members[place..]
                    .iter()
                    .zip(slots.clone())
                    .take_while(|(a, b)| **a as usize == *b)
                    .count()
            });
            let (run, shift) = self.near(first..first + in_piece);
            slots.start = run.end;
            let Some((Piece { nodes, weights, .. }, place)) =
                piece.filter(|(own, _)| run.len() > own.nodes.len().pow(2))
            else {
                sandwich.walk_directly(
                    run,
                    |slot, at, fails| self.influence(slot, at, fails),
                    &mut record,
                );
                continue;
            };
            sandwich.walk_exposures(
                run,
                |at, out| {
                    let risk = |&node: &usize| (self.robust.predictor(at, node) - shift).exp();
                    out.iter_mut().zip(nodes).for_each(|(out, node)| *out = risk(node));
                },
                |slot, out| {
                    let drift = self.drift(slot, shift);
                    out.iter_mut()
                        .zip(weights)
                        .for_each(|(out, own)| *out = drift * own[place + slot - first]);
                },
                |slot, at| self.jump(slot, at),
                &mut record,
            );
        }
    }
}
