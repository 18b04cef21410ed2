//! The one copy of the covariates: row by row in time order, centred within strata.

use std::ops::Range;

use crate::linalg::{RowMatrix, add_scaled};
use crate::parallel::{self, ScatteredNumbers};
use crate::risk::RiskSets;
use crate::table::{Column, TILE};

/// Rows whose median is a stratum's centre.
const SAMPLED: usize = 5;

/// The centred rows by position, and the centre of each stratum.
///
/// A centre is a median of a few rows, not a mean: an outlier cannot move it, a column that is
/// constant within the stratum becomes exactly zero, and centring twice changes nothing.
pub fn pack(sets: &RiskSets, columns: &[&dyn Column]) -> (RowMatrix, RowMatrix) {
    let count = columns.len();
    let mut centres = RowMatrix::zeros(sets.strata(), count);
    if count == 0 {
        return (RowMatrix::zeros(sets.rows(), 0), centres);
    }
    // A lone stratum is centred on the way in, which saves a pass over the copy.
    if sets.strata() == 1 {
        for (column, centre) in columns.iter().zip(centres.row_mut(0)) {
            *centre = sampled_median(0..sets.rows(), |position| {
                let mut value = [0.0];
                column.read(sets.order()[position] as usize, &mut value);
                value[0]
            });
        }
    }
    let mut packed = scatter(sets, columns, centres.row(0));
    if sets.strata() > 1 {
        centre_strata(sets, &mut packed, &mut centres);
    }
    (packed, centres)
}

/// The rows by position, less the given centre of their stratum.
pub fn pack_about(sets: &RiskSets, columns: &[&dyn Column], centres: &RowMatrix) -> RowMatrix {
    if columns.is_empty() {
        return RowMatrix::zeros(sets.rows(), 0);
    }
    let mut packed = scatter(sets, columns, &vec![0.0; columns.len()]);
    for (position, stratum) in sets.with_strata(0..sets.rows()) {
        add_scaled(packed.row_mut(position), -1.0, centres.row(stratum));
    }
    packed
}

fn scatter(sets: &RiskSets, columns: &[&dyn Column], centre: &[f64]) -> RowMatrix {
    let count = columns.len();
    let positions = sets.positions();
    let packed = ScatteredNumbers::zeros(sets.rows() * count + RowMatrix::SLACK);
    let tile = (2048 / count).clamp(32, TILE);
    parallel::map(parallel::pieces(sets.rows(), 64 * tile), |block| {
        let mut values = vec![0.0; tile];
        let mut rows = vec![0.0; tile * count];
        for (start, positions) in block.clone().step_by(tile).zip(positions[block].chunks(tile)) {
            let values = &mut values[..positions.len()];
            let mut unfetched = positions.chunks(positions.len().div_ceil(count));
            for (index, (column, centre)) in columns.iter().zip(centre).enumerate() {
                // The places that the rows go to are fetched while the columns are read.
                for &position in unfetched.next().unwrap_or(&[]) {
                    packed.fetch(position as usize * count);
                    packed.fetch(position as usize * count + count.min(11) - 1);
                }
                column.read(start, values);
                rows.chunks_exact_mut(count)
                    .zip(&*values)
                    .for_each(|(row, x)| row[index] = x - centre);
            }
            for (row, &position) in rows.chunks_exact(count).zip(positions) {
                packed.write(position as usize * count, row);
            }
        }
    });
    RowMatrix::from_padded(packed.into_vec(), count)
}

fn centre_strata(sets: &RiskSets, packed: &mut RowMatrix, centres: &mut RowMatrix) {
    let count = packed.columns();
    let tasks =
        parallel::pieces(sets.strata(), (sets.strata() * parallel::BLOCK).div_ceil(sets.rows()));
    let rows_of =
        |strata: &Range<usize>| sets.rows_of(strata.end - 1).end - sets.rows_of(strata.start).start;
    let rows =
        parallel::split(packed.rows_from_mut(0), tasks.clone().map(|task| count * rows_of(&task)));
    let centres =
        parallel::split(centres.rows_from_mut(0), tasks.clone().map(|task| count * task.len()));
    parallel::map(tasks.zip(rows).zip(centres), |((strata, rows), centres)| {
        let by_stratum =
            parallel::split(rows, strata.map(|stratum| count * sets.rows_of(stratum).len()));
        for (rows, centre) in
            by_stratum.zip(centres.chunks_exact_mut(count)).filter(|(r, _)| !r.is_empty())
        {
            for (column, centre) in centre.iter_mut().enumerate() {
                *centre = sampled_median(0..rows.len() / count, |row| rows[row * count + column]);
            }
            for row in rows.chunks_exact_mut(count) {
                row.iter_mut().zip(&*centre).for_each(|(x, centre)| *x -= centre);
            }
        }
    });
}

#[inline(always)]
fn sampled_median(rows: Range<usize>, value: impl Fn(usize) -> f64) -> f64 {
    if rows.len() < SAMPLED {
        return value(rows.start);
    }
    let mut sample: [f64; SAMPLED] =
        std::array::from_fn(|k| value(rows.start + (2 * k + 1) * rows.len() / (2 * SAMPLED)));
    sample.sort_unstable_by(f64::total_cmp);
    sample[SAMPLED / 2]
}
