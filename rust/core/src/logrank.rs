//! Weighted log-rank tests between groups.

use crate::Result;
use crate::error::require;
use crate::linalg::{Compensated, Gram, Lanes, Matrix, RowMatrix, add_scaled, vectorised};
use crate::parallel;
use crate::risk::{Chunk, Chunks, Clusters, Grid, RiskSets, RiskSum, Rows, Span};

/// How much each event time counts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Weighting {
    LogRank,
    Gehan,
    TaroneWare,
    PetoPeto,
    FlemingHarrington { rho: f64, gamma: f64 },
}

/// By group: events observed and expected, and their weighted difference with its variance.
#[derive(Debug, Clone)]
pub struct RankSums {
    pub observed: Vec<f64>,
    pub expected: Vec<f64>,
    pub score: Vec<f64>,
    pub variance: Matrix,
}

struct Comparison {
    sets: RiskSets,
    counts: Vec<RiskSum>,
    weights: Vec<f64>,
    /// Each position's group.
    group: Vec<u32>,
    groups: usize,
}

/// The variance is hypergeometric, or a sandwich where `clusters` is given.
pub fn rank_sums(
    rows: &Rows,
    group: &[u32],
    groups: usize,
    weighting: Weighting,
    clusters: Option<&Clusters>,
) -> Result<RankSums> {
    require(group.len() == rows.exit.len(), "one group for each row")?;
    let sets = RiskSets::new(rows, Grid::Events)?;
    let chunks = Chunks::new(&sets, groups);
    let counts = sets.gather(&chunks, |position| sets.mass(position));
    let comparison = Comparison {
        weights: weighting.at_slots(&sets, &counts),
        group: parallel::tabulate(sets.rows(), |position| group[sets.order()[position] as usize]),
        sets,
        counts,
        groups,
    };
    let kept = if clusters.is_some() { groups } else { 0 };
    let mut shares = RowMatrix::zeros(comparison.sets.slots() + 1, kept);
    let mut sums = comparison.sweep(&chunks, &mut shares);
    if let Some(clusters) = clusters {
        sums.variance = comparison.sandwich(shares, clusters);
    }
    // Each row of the variance sums to zero. Taking the diagonal from that needs no subtraction,
    // and is exactly zero for a group that never shares a risk set.
    for g in 0..groups {
        let others = (0..groups).filter(|&h| h != g);
        sums.variance[(g, g)] = -others.map(|h| sums.variance[(g, h)]).sum::<f64>();
    }
    Ok(sums)
}

impl Weighting {
    fn at_slots(self, sets: &RiskSets, counts: &[RiskSum]) -> Vec<f64> {
        let mut weights = Vec::with_capacity(counts.len());
        for stratum in 0..sets.strata() {
            let mut survival: f64 = 1.0;
            weights.extend(counts[sets.slots_of(stratum)].iter().map(|count| match self {
                Self::LogRank => 1.0,
                Self::Gehan => count.total(),
                Self::TaroneWare => count.total().sqrt(),
                Self::PetoPeto => {
                    survival *= (count.survivors + 1.0) / (count.total() + 1.0);
                    survival
                }
                Self::FlemingHarrington { rho, gamma } => {
                    let weight = survival.powf(rho) * (1.0 - survival).powf(gamma);
                    survival *= count.survivors / count.total();
                    weight
                }
            }));
        }
        weights
    }
}

/// `(n - d) / (n - 1)`, kept at most 1 where fractional weights would carry it higher.
#[inline(always)]
fn tie_correction(count: RiskSum) -> f64 {
    match count.survivors {
        0.0 => 0.0,
        _ if count.failing <= 1.0 => 1.0,
        survivors => survivors / (count.total() - 1.0),
    }
}

impl Comparison {
    /// Where `shares` has columns, it gets each slot's weighted share at risk in each group.
    fn sweep(&self, chunks: &Chunks, shares: &mut RowMatrix) -> RankSums {
        let Self { sets, groups, .. } = self;
        let zero = vec![Compensated::default(); *groups];
        let by_origin = parallel::map(chunks.iter(), |chunk| {
            let mut sums = vec![zero.clone(); chunk.index];
            chunks.for_each_carried(sets, chunk, |origin, position| {
                sums[origin][self.group[position] as usize].add(sets.mass(position));
            });
            sums
        });
        let carries = chunks.carries(by_origin, zero, |total, sum| {
            total.iter_mut().zip(sum).for_each(|(total, &sum)| total.merge(sum));
        });
        let kept = shares.columns();
        let lengths = chunks.iter().map(|chunk| kept * chunk.slots.len());
        let tasks = chunks.iter().zip(carries).zip(parallel::split(shares.rows_from_mut(1), lengths));
        let mut pieces = parallel::map(tasks, |((chunk, carry), shares)| {
            vectorised(
                *groups,
                #[inline(always)]
                |lanes| self.sweep_chunk(lanes, chunk, &carry, shares),
            )
        })
        .into_iter();
        let mut total = pieces.next().expect("there is at least one chunk");
        for piece in pieces {
            add_scaled(&mut total.observed, 1.0, &piece.observed);
            add_scaled(&mut total.expected, 1.0, &piece.expected);
            add_scaled(&mut total.score, 1.0, &piece.score);
            total.variance += piece.variance;
        }
        total
    }

    #[inline(always)]
    fn sweep_chunk(&self, lanes: Lanes, chunk: &Chunk, carry: &[Compensated], shares: &mut [f64]) -> RankSums {
        let Self { sets, groups, .. } = self;
        let (mut observed, mut expected, mut score) = (lanes.zeros(), lanes.zeros(), lanes.zeros());
        let mut weighted_expected = lanes.zeros();
        let mut gram = Gram::new(*groups);
        let (mut exact, mut at_risk) = (carry.to_vec(), lanes.zeros());
        for part in chunk.parts(sets) {
            for group in 0..*groups {
                exact[group] = if part.carried { carry[group] } else { Compensated::default() };
                at_risk[group] = exact[group].value();
            }
            let mut change = |at_risk: &mut [f64], position: usize, sign: f64| {
                let group = self.group[position] as usize;
                exact[group].add(sign * sets.mass(position));
                at_risk[group] = exact[group].value();
            };
            for step in part.steps(sets) {
                let (count, weight) = (self.counts[step.slot], self.weights[step.slot]);
                for position in step.events.start..step.censored.end {
                    change(&mut at_risk, position, f64::from(sets.span(position).last > 0));
                }
                for position in step.events {
                    observed[self.group[position] as usize] += sets.mass(position);
                    score[self.group[position] as usize] += weight * sets.mass(position);
                }
                let inverse = count.total().recip();
                let hazard = count.failing * inverse;
                lanes.add(&mut expected, hazard, &at_risk);
                lanes.add(&mut weighted_expected, weight * hazard, &at_risk);
                gram.push(lanes, -weight * weight * tie_correction(count) * hazard * inverse, &at_risk);
                if !shares.is_empty() {
                    let out = &mut shares[(step.slot - chunk.slots.start) * groups..][..*groups];
                    add_scaled(out, weight * inverse, &at_risk);
                }
                step.entering.iter().for_each(|&at| change(&mut at_risk, at as usize, -1.0));
            }
        }
        add_scaled(&mut score, -1.0, &weighted_expected);
        for sums in [&mut observed, &mut expected, &mut score] {
            sums.truncate(*groups);
        }
        RankSums { observed, expected, score, variance: gram.finish() }
    }

    /// A row's influence is its weighted martingale increments times its group less the shares.
    fn sandwich(&self, shares: RowMatrix, clusters: &Clusters) -> Matrix {
        let Self { sets, counts, weights, .. } = self;
        let hazard = |slot: usize| counts[slot].failing / counts[slot].total();
        let weighted_hazard = sets.spread(|slot| weights[slot] * hazard(slot));
        let mut hazard_shares = shares.clone();
        for slot in 0..sets.slots() {
            hazard_shares.row_mut(slot + 1).iter_mut().for_each(|share| *share *= hazard(slot));
        }
        let hazard_shares = sets.spread_rows(hazard_shares);
        clusters.cross_product(
            sets,
            self.groups,
            #[inline(always)]
            |lanes, total, scale, position| {
                let span @ Span { last, .. } = sets.span(position);
                let mut own = -weighted_hazard.over(span);
                hazard_shares.add_over(lanes, total, scale, span);
                if sets.is_event(position) {
                    own += weights[last as usize - 1];
                    lanes.add(total, -scale, shares.padded(lanes, last as usize));
                }
                total[self.group[position] as usize] += scale * own;
            },
        )
    }
}
