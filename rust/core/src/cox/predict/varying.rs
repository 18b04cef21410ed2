//! Many curves whose risks change with time, read at a few times. Each is a sum over the same few
//! nodes, so no curve is followed slot by slot.

use super::baseline::Errors;
use super::curves::{Predicted, Shape, Value};
use super::increments::Method;
use crate::linalg::{Piece, RowMatrix, add_scaled, dot};
use crate::parallel;

/// Risks past `exp` of this could overflow when they are squared.
const MAX_PREDICTOR: f64 = 150.0;

pub(super) struct NodeSums<'a> {
    predicted: &'a Predicted,
    pieces: Vec<Piece>,
    /// For each stratum, time and piece, a row for each node: the hazard so far times each function
    /// and times the mean, and its covariances. Empty from where the curves are zero.
    tables: Vec<Vec<RowMatrix>>,
    times: usize,
}

impl<'a> NodeSums<'a> {
    /// `None` where following each curve is as fast, or the only way.
    pub fn new(predicted: &'a Predicted, times: &[f64], errors: bool) -> Option<Self> {
        let (baseline, count) = (&*predicted.baseline, predicted.curves());
        let functions = baseline.varying.count();
        let applies = functions > 1
            && baseline.method != Method::Logistic
            && (!errors || matches!(baseline.errors, Errors::ModelBased))
            && matches!(predicted.shape, Shape::Mixture(_))
            && (0..count).all(|curve| predicted.members.get(curve).len() <= 1)
            && baseline.increments.iter().all(|own| own.log_total.abs() < MAX_PREDICTOR);
        let most = count / (4 * times.len().max(baseline.strata()));
        let rows = Some(&predicted.members.members)
            .filter(|own| applies && most > 0 && !own.is_empty())?;
        let part = |own| rows.iter().map(|&row| predicted.part(row, own)[0]).collect();
        let pieces = baseline.varying.nodes(&(0..functions).map(part).collect::<Vec<_>>(), most)?;
        let cells =
            (0..baseline.strata()).flat_map(|own| times.iter().map(move |&time| (own, time)));
        let tables = parallel::map(cells, |(stratum, time)| {
            let slots = baseline.slots_until(stratum, time);
            if slots.clone().any(|slot| baseline.increments[slot].hazard.is_infinite()) {
                return Vec::new();
            }
            let of_piece = |Piece { members, nodes, weights }: &Piece| {
                let width = functions + baseline.dimensions();
                let mut table = RowMatrix::zeros(nodes.len(), width + nodes.len());
                let place = |slot: usize| members.partition_point(|&own| (own as usize) < slot);
                for k in place(slots.start)..place(slots.end) {
                    crate::watch::spend(nodes.len() * table.columns());
                    let (slot, step) =
                        (members[k] as usize, baseline.increments[members[k] as usize]);
                    let scale = (-step.log_total).exp();
                    for (m, own) in weights.iter().enumerate() {
                        let (sums, hazard) = (table.row_mut(m), own[k] * scale * step.hazard);
                        (0..functions)
                            .for_each(|f| sums[f] += hazard * baseline.varying.at(f, slot));
                        add_scaled(&mut sums[functions..], hazard, baseline.means.row(slot));
                        let variance = own[k] * scale * scale * step.variance;
                        sums[width..]
                            .iter_mut()
                            .zip(weights)
                            .for_each(|(sum, other)| *sum += variance * other[k]);
                    }
                }
                table
            };
            pieces.iter().map(of_piece).collect()
        });
        Some(Self { predicted, pieces, tables, times: times.len() })
    }

    /// False, with nothing visited, if the row's risk is out of range.
    pub fn trace(&self, row: u32, errors: bool, mut visit: impl FnMut(Value)) -> bool {
        let Self { predicted, pieces, tables, times } = self;
        let (functions, dimensions) =
            (predicted.baseline.varying.count(), predicted.baseline.dimensions());
        let nodes = pieces.iter().flat_map(|piece| &piece.nodes);
        let mut risks: Vec<f64> = nodes.map(|&node| predicted.predictor_at(row, node)).collect();
        if risks.iter().any(|predictor| predictor.abs() > MAX_PREDICTOR) {
            return false;
        }
        crate::linalg::exponentiate(&mut risks, 0.0);
        let mut sums = vec![0.0; if errors { functions + dimensions } else { 1 }];
        for tables in &tables[predicted.stratum(row) * times..][..*times] {
            let (mut variance, mut rest) = (0.0, &risks[..]);
            sums.fill(0.0);
            for (piece, table) in pieces.iter().zip(tables) {
                let own = rest.split_off(..piece.nodes.len()).unwrap_or(&[]);
                for (m, &risk) in own.iter().enumerate() {
                    add_scaled(&mut sums, risk, table.row(m));
                    if errors {
                        variance += risk * dot(own, &table.row(m)[functions + dimensions..]);
                    }
                }
            }
            let (hazards, gradient) = sums.split_at_mut(if errors { functions } else { 1 });
            for (own, hazard) in hazards.iter().enumerate() {
                add_scaled(gradient, -hazard, &predicted.part(row, own)[1..]);
            }
            visit(match tables.is_empty() {
                true => Value { hazard: f64::INFINITY, error: f64::NAN },
                false => {
                    Value { hazard: hazards[0], error: (variance + dot(gradient, gradient)).sqrt() }
                }
            });
        }
        true
    }
}
