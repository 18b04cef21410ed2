//! Aalen's additive hazards model: at each event time, least squares over the risk set.

mod robust;

use crate::error::{Result, require};
use crate::linalg::{
    Cholesky, Compensated, Gram, Lanes, Matrix, REDUNDANT, RowMatrix, add_scaled, column, dot,
};
use crate::risk::{Clusters, Grid, RiskSets, Rows};
use crate::table::{Column, pack_with_intercept};
use crate::watch::{self, Pass};
use robust::{Robust, Step};

/// The intercept comes first, and is for covariates of zero.
pub struct Additive {
    /// The columns that are not redundant. The others are zero throughout.
    pub estimable: Vec<usize>,
    pub time: Vec<f64>,
    /// Whether the risk set at each time could tell the columns apart. If not, nothing is added.
    pub used: Vec<bool>,
    /// A row for each time.
    pub cumulative: RowMatrix,
    pub variance: RowMatrix,
    /// The increments, each weighted by the inverse of its diagonal entry of `(X'X)^-1`, summed.
    pub score: Vec<f64>,
    pub score_variance: Matrix,
}

/// Without `clusters` the variances sum the squares of the events' increments. With them they are
/// sandwiches. Without an `intercept`, `centres` must be
/// zero, and the first coefficient is not estimable.
///
/// With `widths`, the time since the tick before each, the last column is a known part of the
/// hazard, and every tick is one of the times.
pub fn fit(
    rows: &Rows,
    columns: &[&dyn Column],
    centres: &[f64],
    intercept: bool,
    clusters: Option<&Clusters>,
    widths: Option<&[f64]>,
) -> Result<Additive> {
    require(widths.is_none_or(|own| own.len() == rows.times.len()), "one width for each time")?;
    let sets = RiskSets::new(rows, if widths.is_some() { Grid::Ticks } else { Grid::Events })?;
    let (size, slots) = (columns.len() + 1, sets.slots());
    let covariates = pack_with_intercept(columns, centres, sets.rows());
    let row = |position: usize| covariates.row(sets.order()[position] as usize);
    let (lanes, mut whole) = (Lanes::new(size), Gram::new(size));
    whole.add_rows(covariates.strided(), &vec![1.0; sets.rows()]);
    let whole = whole.finish();
    let known = size - usize::from(widths.is_some());
    let candidates: Vec<usize> = (usize::from(!intercept)..known).collect();
    let estimable = Cholesky::new(&whole, &candidates, REDUNDANT).kept();
    // The intercept at covariates of zero, from coefficients of centred ones.
    let at_zero: Vec<f64> = [1.0].into_iter().chain(centres.iter().map(|centre| -centre)).collect();

    let mut products = vec![Compensated::default(); size * size];
    let change = |products: &mut [Compensated], position: usize, sign: f64| {
        watch::spend(size * size);
        for (i, (sums, x)) in products.chunks_exact_mut(size).zip(row(position)).enumerate() {
            sums[..=i]
                .iter_mut()
                .zip(row(position))
                .for_each(|(sum, y)| sum.add(sign * (sets.weight(position) * x * y)));
        }
    };
    let (mut cumulative, mut variance) =
        (RowMatrix::zeros(slots, size), RowMatrix::zeros(slots, size));
    let (mut total, mut squares, mut score, mut used) =
        (vec![0.0; size], vec![0.0; size], vec![0.0; size], Vec::new());
    let (mut gram, mut weighted) = (Gram::new(size), lanes.zeros());
    let modelled: Vec<usize> = estimable.iter().copied().chain(known..size).collect();
    let mut robust = clusters.map(|own| Robust::new(&sets, own, &covariates, &modelled));
    let mut peaks = vec![0.0f64; size];
    let pass = Pass::new(slots);
    for slot in 0..slots {
        pass.reach(slot);
        sets.arriving(0, slot).for_each(|position| change(&mut products, position, 1.0));
        let mut matrix =
            Matrix::from_fn(size, size, |i, j| products[i.max(j) * size + i.min(j)].value());
        for (j, peak) in peaks.iter_mut().enumerate() {
            *peak = peak.max(matrix[(j, j)]);
            matrix[(j, j)] *= f64::from(matrix[(j, j)] > 1e-24 * *peak);
        }
        let factor = Cholesky::new(&matrix, &estimable, 1e-9);
        used.push(factor.kept().len() == estimable.len());
        if used[slot] {
            let inverse = factor.inverse();
            let mut weights: Vec<f64> = (0..size).map(|j| inverse[(j, j)]).collect();
            let intercept: Vec<f64> =
                (0..size).map(|j| dot(column(&inverse, j), &at_zero)).collect();
            weights[0] = dot(&intercept, &at_zero);
            weights
                .iter_mut()
                .filter(|weight| **weight > 0.0)
                .for_each(|weight| *weight = weight.recip());
            let mut events = vec![0.0; size];
            sets.events(slot)
                .for_each(|position| add_scaled(&mut events, sets.weight(position), row(position)));
            let width = widths.map_or(0.0, |widths| widths[slot]);
            add_scaled(&mut events, -width, column(&matrix, size - 1));
            let mut centred_step = factor.solve(&events);
            centred_step[size - 1] += width;
            let mut effects = inverse.clone();
            effects.column_mut(0).copy_from_slice(&intercept);
            let effect = |x: &[f64], j: usize| dot(column(&effects, j), x);
            for j in 0..size {
                total[j] += effect(&events, j);
                score[j] += weights[j] * effect(&events, j);
            }
            if let Some(robust) = &mut robust {
                let (products, increments) = (&matrix, &centred_step[..]);
                let (inverse, effects, weights) = (&inverse, &effects, &weights[..]);
                robust.add(
                    &Step { slot, products, increments, inverse, effects, weights },
                    &mut squares,
                );
            } else {
                for position in sets.events(slot) {
                    let repeats = sets.weight(position).powi(2) / sets.freq(position);
                    for j in 0..size {
                        squares[j] += repeats * effect(row(position), j).powi(2);
                        weighted[j] = weights[j] * effect(row(position), j);
                    }
                    gram.push(lanes, repeats, &weighted);
                }
            }
        } else if let Some(robust) = &mut robust {
            robust.skip(slot);
        }
        cumulative.row_mut(slot).copy_from_slice(&total);
        variance.row_mut(slot).copy_from_slice(&squares);
        sets.leaving(0, slot).for_each(|position| change(&mut products, position, -1.0));
    }
    let score_variance = robust.map_or_else(|| gram.finish(), Robust::score_variance);
    let time = crate::parallel::take(rows.times, sets.ticks());
    Ok(Additive { estimable, time, used, cumulative, variance, score, score_variance })
}
