//! Columns that are multiplied by a function of time, as `tt()` terms are.
//!
//! A row's risk at any time is a weighted sum of its risks at a few *nodes* in time, with weights
//! that are the same for all rows. At a node the model is an ordinary one, so its running sums and
//! their safeguards serve. See "Effects that change with time" in `docs/methods.md`.

use std::ops::Range;

use super::Cox;
use super::information::Sums;
use super::means::Means;
use super::running::{Hazard, State};
use super::stored::Stored;
use super::ties::{SlotWeights, Ties};
use crate::linalg::{
    CACHED_ROWS, Lanes, Matrix, Piece, Points, RowMatrix, add_scaled, exponentiate, skeleton,
    vectorised,
};
use crate::newton::Evaluation;
use crate::parallel::{self, BLOCK};
use crate::risk::Span;

/// A node costs about as much as so many risk sets of all the rows, taken directly.
const NODE_COST: f64 = 2.0;

/// The distinct functions of time. Function 0 is the constant, and is not stored.
#[derive(Debug, Clone, Default)]
pub struct TimeFunctions {
    /// For each stored column. It is empty if there are no functions.
    pub of_column: Vec<usize>,
    /// Each function's value at each slot.
    pub values: Vec<Vec<f64>>,
}

impl TimeFunctions {
    /// With the constant.
    pub fn count(&self) -> usize {
        1 + self.values.len()
    }

    #[inline(always)]
    pub fn at(&self, function: usize, slot: usize) -> f64 {
        function.checked_sub(1).map_or(1.0, |own| self.values[own][slot])
    }

    #[inline(always)]
    pub fn of(&self, column: usize) -> usize {
        self.of_column.get(column).copied().unwrap_or(0)
    }

    /// Multiplies a value for each column by that column's function.
    #[inline(always)]
    pub fn apply(&self, slot: usize, values: &mut [f64]) {
        values.iter_mut().zip(&self.of_column).for_each(|(x, &own)| *x *= self.at(own, slot));
    }

    /// A linear predictor, from the part of it that each function multiplies.
    #[inline(always)]
    pub fn combine(&self, slot: usize, part: impl Fn(usize) -> f64) -> f64 {
        (1..).zip(&self.values).fold(part(0), |sum, (own, values)| sum + values[slot] * part(own))
    }

    /// The risks at `slot` of some `rows`, which have these `parts`.
    pub fn risks(&self, parts: &[Vec<f64>], slot: usize, rows: Range<usize>, out: &mut [f64]) {
        out.copy_from_slice(&parts[0][rows.clone()]);
        for (part, values) in parts[1..].iter().zip(&self.values) {
            add_scaled(out, values[slot], &part[rows.clone()]);
        }
        exponentiate(out, 0.0);
    }

    pub fn nodes(&self, parts: &[Vec<f64>], most: usize) -> Option<Vec<Piece>> {
        skeleton(Points(&parts[1..]), Points(&self.values), most)
    }
}

impl Cox {
    /// Multiplies each of some columns by a function of time, given by its value at each tick.
    pub fn vary_with_time(&mut self, functions: &[(usize, &[f64])]) {
        let mut varying = TimeFunctions::default();
        for column in (0..self.covariates.columns()).filter(|_| !functions.is_empty()) {
            let own = functions.iter().filter(|own| own.0 == column);
            let product = own
                .map(|own| parallel::take(own.1, self.sets.ticks()))
                .reduce(|a, b| a.iter().zip(b).map(|(a, b)| a * b).collect());
            varying.of_column.push(product.map_or(0, |product| {
                1 + varying.values.iter().position(|own| *own == product).unwrap_or_else(|| {
                    varying.values.push(product);
                    varying.values.len() - 1
                })
            }));
        }
        self.varying = varying;
    }

    /// For each function of time, the part of each position's linear predictor that it multiplies.
    pub(super) fn predictor_parts(&self, coefficients: &[f64]) -> Vec<Vec<f64>> {
        if !self.is_time_varying() {
            return vec![self.predictor(coefficients)];
        }
        let part = |function: usize| {
            let own = coefficients.iter().zip(&self.varying.of_column);
            let own: Vec<f64> =
                own.map(|(b, &own)| if own == function { *b } else { 0.0 }).collect();
            let mut part = self.predictor(&own);
            // A row that is never at risk must not widen the range that the nodes serve.
            let unexposed = part.iter_mut().zip(self.sets.spans()).filter(|(_, own)| own.last == 0);
            unexposed.for_each(|(part, _)| *part = 0.0);
            part
        };
        (0..self.varying.count()).map(part).collect()
    }
}

/// The model at one set of coefficients.
pub struct LowRank<'a> {
    cox: &'a Cox,
    coefficients: &'a [f64],
    parts: Vec<Vec<f64>>,
    pieces: Vec<Piece>,
    pub means: Means,
}

/// Each node, with its weight at each of the `slots`.
fn nodes(pieces: &[Piece], slots: usize) -> impl Iterator<Item = (usize, Vec<f64>)> {
    pieces.iter().flat_map(move |piece| {
        piece.nodes.iter().zip(&piece.weights).map(move |(&node, own)| {
            let mut weights = vec![0.0; slots];
            piece.members.iter().zip(own).for_each(|(&slot, &own)| weights[slot as usize] = own);
            (node, weights)
        })
    })
}

impl<'a> LowRank<'a> {
    /// `None` where direct sums are as fast, or running sums would lose too many digits.
    pub fn new(cox: &'a Cox, coefficients: &'a [f64]) -> Option<Self> {
        let Cox { sets, chunks, covariates, varying, .. } = cox;
        let (counts, parts) = (sets.row_counts(), cox.predictor_parts(coefficients));
        let directly: f64 = counts.iter().map(|count| count.total()).sum();
        let pieces =
            varying.nodes(&parts, (directly / (NODE_COST * sets.rows() as f64)) as usize)?;
        let (columns, width) = (covariates.columns(), Lanes::new(covariates.columns()).width());
        let size = 2 * (columns + 1);
        let mut sums = vec![0.0; sets.slots() * size];
        for (node, weights) in nodes(&pieces, sets.slots()) {
            let mut fixed = coefficients.to_vec();
            varying.apply(node, &mut fixed);
            let state = State::new(cox, &fixed, SlotWeights::plain(Ties::Breslow))?;
            let tasks = chunks.iter().zip(chunks.split_slots(&mut sums, size));
            let tasks =
                tasks.filter(|(own, _)| weights[own.slots.clone()].iter().any(|&w| w != 0.0));
            parallel::map(tasks, |(chunk, sums)| {
                state.sweep(chunk, |gathered| {
                    vectorised(
                        columns,
                        #[inline(always)]
                        |_| {
                            for (index, slot) in gathered.slots.enumerate() {
                                let (weight, risk) = (weights[slot], state.sums[slot]);
                                let sums = &mut sums[(slot - chunk.slots.start) * size..][..size];
                                add_scaled(sums, weight, &[risk.survivors, risk.failing]);
                                let (survivors, failing) = sums[2..].split_at_mut(columns);
                                add_scaled(survivors, weight, &gathered.survivors[index * width..]);
                                add_scaled(failing, weight, &gathered.failing[index * width..]);
                            }
                        },
                    );
                });
            });
        }
        parallel::map(chunks.iter().zip(chunks.split_slots(&mut sums, size)), |(chunk, sums)| {
            for (slot, sums) in chunk.slots.clone().zip(sums.chunks_exact_mut(size)) {
                let (risks, means) = sums.split_at_mut(2);
                risks[0] = if counts[slot].survivors > 0.0 { risks[0].max(0.0) } else { 0.0 };
                for (risk, mean) in risks.iter_mut().zip(means.chunks_exact_mut(columns)) {
                    let inverse = if *risk > 0.0 { risk.recip() } else { 0.0 };
                    mean.iter_mut().for_each(|sum| *sum *= inverse);
                    varying.apply(slot, mean);
                    *risk = risk.ln();
                }
            }
        });
        Some(Self { cox, coefficients, parts, pieces, means: Means::from_values(sums, columns) })
    }

    /// `None` where the information has lost too many digits.
    pub fn evaluate(&self, slot_weights: SlotWeights) -> Option<Evaluation> {
        let (terms, hazards) =
            self.means.slot_terms(self.cox, self.coefficients, slot_weights, |slot, out| {
                self.cox.sum_events(slot, out)
            });
        Sums::of_rows(self.second_moments(&hazards)).plus(terms).if_accurate(self.cox.size)
    }

    /// `X' diag(expected) X`, in which each pair of functions has expected events of its own.
    fn second_moments(&self, hazards: &[[f64; 2]]) -> Matrix {
        let Cox { sets, covariates, varying, .. } = self.cox;
        let pairs: Vec<[usize; 2]> =
            (0..varying.count()).flat_map(|a| (0..=a).map(move |b| [a, b])).collect();
        // By block of rows, and within that by pair.
        let mut expected = vec![0.0; sets.rows().next_multiple_of(CACHED_ROWS) * pairs.len()];
        let size = CACHED_ROWS * pairs.len();
        for (node, weights) in nodes(&self.pieces, sets.slots()) {
            let spreads = parallel::map(&pairs, |&[a, b]| {
                let at = |slot: usize, kind: usize| {
                    weights[slot] * varying.at(a, slot) * varying.at(b, slot) * hazards[slot][kind]
                };
                Hazard::new(sets, |slot| [at(slot, 0), at(slot, 1)])
            });
            let outputs = expected.chunks_mut(BLOCK * pairs.len());
            parallel::map(parallel::blocks(sets.rows()).zip(outputs), |(block, out)| {
                let [mut risks, mut own] = [[0.0; CACHED_ROWS]; 2];
                for (piece, out) in
                    parallel::pieces(block.len(), CACHED_ROWS).zip(out.chunks_mut(size))
                {
                    let rows = block.start + piece.start..block.start + piece.end;
                    varying.risks(&self.parts, node, rows.clone(), &mut risks[..rows.len()]);
                    for (hazard, out) in spreads.iter().zip(out.chunks_mut(CACHED_ROWS)) {
                        hazard.expected(sets, rows.clone(), &risks, &mut own);
                        add_scaled(out, 1.0, &own[..rows.len()]);
                    }
                }
            });
        }
        let columns = covariates.columns();
        let mut total = Matrix::zeros(columns, columns);
        for (index, &[a, b]) in pairs.iter().enumerate() {
            let (_, squares) = covariates.moments(sets.rows(), |rows, _, out| {
                for (at, out) in rows.zip(out) {
                    let place = at / CACHED_ROWS * size + index * CACHED_ROWS + at % CACHED_ROWS;
                    *out = sets.weight(at) * expected[place];
                }
            });
            for i in (0..columns).filter(|&i| varying.of(i) == a) {
                for j in (0..columns).filter(|&j| varying.of(j) == b) {
                    (total[(i, j)], total[(j, i)]) = (squares[(i, j)], squares[(i, j)]);
                }
            }
        }
        total
    }

    /// Adds to each row's residuals the slots that it survives, which have these hazards and means.
    pub fn add_survivals(&self, log_hazards: &[f64], means: &RowMatrix, stored: &mut Stored) {
        let Cox { sets, covariates, varying, .. } = self.cox;
        let (columns, count) = (covariates.columns(), varying.count());
        let hazards: Vec<f64> = log_hazards.iter().map(|own| own.exp()).collect();
        for (node, weights) in nodes(&self.pieces, sets.slots()) {
            let mut table = RowMatrix::zeros(sets.slots() + 1, count + columns);
            for (slot, hazard) in weights.iter().zip(&hazards).map(|(a, b)| a * b).enumerate() {
                let (functions, mean) = table.row_mut(slot + 1).split_at_mut(count);
                (0..count).for_each(|own| functions[own] = hazard * varying.at(own, slot));
                add_scaled(mean, hazard, means.row(slot));
            }
            let table = sets.spread_rows(table);
            let scores = stored.scores.rows_from_mut(0).chunks_mut(BLOCK * columns);
            let outputs = scores.zip(stored.expected.chunks_mut(BLOCK));
            parallel::map(
                parallel::blocks(sets.rows()).zip(outputs),
                |(rows, (scores, expected))| {
                    let mut risks = vec![0.0; rows.len()];
                    varying.risks(&self.parts, node, rows.clone(), &mut risks);
                    let outputs = scores.chunks_exact_mut(columns).zip(expected);
                    let mut sums = Lanes::new(count + columns).zeros();
                    vectorised(
                        count + columns,
                        #[inline(always)]
                        |lanes| {
                            for ((at, risk), (score, expected)) in rows.zip(risks).zip(outputs) {
                                let span: Span = sets.survived(at);
                                lanes.clear(&mut sums);
                                table.add_over(lanes, &mut sums, risk, span);
                                *expected += sums[0];
                                let terms = varying.of_column.iter().zip(&sums[count..]);
                                for ((score, x), (&own, mean)) in
                                    score.iter_mut().zip(&*covariates.row(at)).zip(terms)
                                {
                                    *score -= x * sums[own] - mean;
                                }
                            }
                        },
                    );
                },
            );
        }
    }
}
