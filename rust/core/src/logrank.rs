//! Weighted log-rank tests between groups.

use std::ops::Range;

use crate::Result;
use crate::error::require;
use crate::linalg::{
    Compensated, Gram, Isa, Lanes, Matrix, RowMatrix, RowSet, Strided, add_scaled, prefetch,
    sum_matrices,
};
use crate::parallel;
use crate::risk::{Chunk, Chunks, Clusters, Grid, RiskSets, RiskSum, Rows};

/// How much each event time counts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Weighting {
    LogRank,
    Gehan,
    TaroneWare,
    /// With the weight of one subject, which it adds to each risk set.
    PetoPeto {
        unit: f64,
    },
    FlemingHarrington {
        rho: f64,
        gamma: f64,
    },
    /// `early S + late (1 - S) + S (1 - S)`, whose variance gives the covariances among those.
    Mixed {
        early: f64,
        late: f64,
    },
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
    let counts = sets.counts();
    let comparison = Comparison {
        weights: weighting.at_slots(&sets, &counts),
        group: parallel::take(group, sets.order()),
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
                Self::PetoPeto { unit } => {
                    survival *= (count.survivors + unit) / (count.total() + unit);
                    survival
                }
                Self::Mixed { early, late } => {
                    let weight = early * survival + (late + survival) * (1.0 - survival);
                    survival *= count.survivors / count.total();
                    weight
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
        let carried = parallel::map(chunks.iter(), |chunk| {
            let sum_over = |(origin, rows): (usize, RowSet)| {
                let mut sums = zero.clone();
                match (rows, sets.weights()) {
                    (RowSet::Range(rows), None) => self.group[rows]
                        .iter()
                        .for_each(|&group| sums[group as usize].add_roughly(1.0)),
                    (rows, _) => {
                        rows.for_each(|at| sums[self.group[at] as usize].add(sets.weight(at)))
                    }
                }
                (origin, sums)
            };
            chunk.carried().into_iter().map(sum_over).collect()
        });
        let carries = chunks.carries(carried, zero, |total, sum| {
            total.iter_mut().zip(sum).for_each(|(total, &sum)| total.merge(sum));
        });
        let kept = shares.columns();
        let tasks =
            chunks.iter().zip(carries).zip(chunks.split_slots(shares.rows_from_mut(1), kept));
        let pieces =
            parallel::map(tasks, |((chunk, carry), shares)| self.sweep_chunk(chunk, carry, shares));
        let total = |part: fn(&RankSums) -> &[f64]| {
            (0..*groups).map(|group| pieces.iter().map(|piece| part(piece)[group]).sum()).collect()
        };
        RankSums {
            observed: total(|piece| &piece.observed),
            expected: total(|piece| &piece.expected),
            score: total(|piece| &piece.score),
            variance: sum_matrices(*groups, pieces.into_iter().map(|piece| piece.variance)),
        }
    }

    fn sweep_chunk(
        &self,
        chunk: &Chunk,
        mut at_risk: Vec<Compensated>,
        shares: &mut [f64],
    ) -> RankSums {
        const BATCH: usize = 64;
        let (sets, groups) = (&self.sets, self.groups);
        let lanes = Lanes::new(groups);
        let (mut observed, mut expected, mut score) = (lanes.zeros(), lanes.zeros(), lanes.zeros());
        let mut gram = Gram::new(groups);
        let mut table = vec![0.0; (BATCH + 1) * lanes.width()];
        let (mut hazards, mut weighted, mut spreads) = ([0.0; BATCH], [0.0; BATCH], [0.0; BATCH]);
        let mut end = chunk.rows.end;
        for batch in parallel::pieces(chunk.slots.len(), BATCH) {
            let slots = chunk.slots.end - batch.end..chunk.slots.end - batch.start;
            let rows = sets.events(slots.start).start..end;
            end = rows.start;
            let totals = [&mut observed[..], &mut score[..]];
            match groups <= 4 && !sets.is_weighted() && sets.is_one_cohort() {
                true => self.count_few(slots.start, rows, &mut at_risk, &mut table, totals),
                false => self.count(slots.clone(), rows.end, &mut at_risk, &mut table, totals),
            }
            let by_slot = self.counts[slots.clone()].iter().zip(&self.weights[slots.clone()]);
            let outputs = hazards.iter_mut().zip(&mut weighted).zip(&mut spreads);
            for ((&count, weight), ((hazard, weighted), spread)) in by_slot.zip(outputs) {
                let inverse = count.total().recip();
                *hazard = count.failing * inverse;
                *weighted = -weight * *hazard;
                *spread = *weighted * weight * tie_correction(count) * inverse;
            }
            let table = Strided::padded(&table, groups);
            for (row, slot) in slots.clone().enumerate().take(shares.len()) {
                let share = &mut shares[(slot - chunk.slots.start) * groups..][..groups];
                add_scaled(share, self.weights[slot] / self.counts[slot].total(), table.row(row));
            }
            table.add_rows(&RowSet::Range(0..slots.len()), 0, &hazards, &mut expected);
            table.add_rows(&RowSet::Range(0..slots.len()), 0, &weighted, &mut score);
            gram.add_rows(table, &spreads[..slots.len()]);
        }
        RankSums { observed, expected, score, variance: gram.finish() }
    }

    /// Writes a padded row of `table` with each slot's numbers at risk, and adds the events to each
    /// group's observed count and score.
    fn count(
        &self,
        slots: Range<usize>,
        end: usize,
        at_risk: &mut [Compensated],
        table: &mut [f64],
        [observed, score]: [&mut [f64]; 2],
    ) {
        let (sets, group, width) = (&self.sets, &self.group[..], observed.len());
        for step in sets.steps(slots.clone(), end) {
            for at in (step.events.start..step.censored.end).filter(|&at| sets.span(at).last > 0) {
                at_risk[group[at] as usize].add(sets.weight(at));
            }
            for at in step.events {
                observed[group[at] as usize] += sets.weight(at);
                score[group[at] as usize] += self.weights[step.slot] * sets.weight(at);
            }
            let row = &mut table[(step.slot - slots.start) * width..];
            row.iter_mut().zip(&*at_risk).for_each(|(out, sum)| *out = sum.value());
            for &at in step.entering {
                at_risk[group[at as usize] as usize].add(-sets.weight(at as usize));
            }
            if step.opens {
                at_risk.fill(Compensated::default());
            }
        }
    }

    /// [`Self::count`] for up to four groups of one unweighted cohort. Their counts fit in a register,
    /// and no branch depends on the data.
    fn count_few(
        &self,
        first_slot: usize,
        rows: Range<usize>,
        at_risk: &mut [Compensated],
        table: &mut [f64],
        totals: [&mut [f64]; 2],
    ) {
        const UNITS: [[f64; 4]; 4] = [
            [1.0, 0.0, 0.0, 0.0],
            [0.0, 1.0, 0.0, 0.0],
            [0.0, 0.0, 1.0, 0.0],
            [0.0, 0.0, 0.0, 1.0],
        ];
        let (spans, events) =
            (&self.sets.spans()[rows.clone()], &self.sets.event_flags()[rows.clone()]);
        let (table, weights) = (table.as_chunks_mut::<4>().0, &self.weights[first_slot..]);
        Isa::run(
            #[inline(always)]
            |isa| {
                let mut counts = isa
                    .quad(std::array::from_fn(|g| at_risk.get(g).map_or(0.0, |sum| sum.value())));
                let [mut observed, mut score] = [isa.splat(0.0); 2];
                for ((&group, span), &event) in self.group[rows].iter().zip(spans).zip(events).rev()
                {
                    let (unit, slot) =
                        (isa.quad(UNITS[group as usize % 4]), span.last as usize - 1 - first_slot);
                    counts = counts + unit;
                    table[slot] = counts.values;
                    observed = observed + unit * f64::from(event);
                    score = score.plus_product(unit * f64::from(event), isa.splat(weights[slot]));
                }
                at_risk
                    .iter_mut()
                    .zip(counts.values)
                    .for_each(|(sum, count)| *sum = Compensated::of(&[count]));
                totals
                    .into_iter()
                    .zip([observed, score])
                    .for_each(|(total, sums)| add_scaled(total, 1.0, &sums.values));
            },
        );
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
            |position, _| prefetch(&self.group[position]),
            #[inline(always)]
            |lanes, total, scale, position| {
                let span = sets.span(position);
                let last = span.last;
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
