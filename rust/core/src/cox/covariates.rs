//! The one copy of the covariates: row by row in time order, centred within strata.

use std::ops::Range;

use crate::linalg::{CodedMatrix, RowMatrix, add_scaled};
use crate::parallel::{self, ScatteredNumbers};
use crate::risk::RiskSets;
use crate::table::{Column, TILE};

/// Rows whose median is a stratum's centre.
const SAMPLED: usize = 5;

/// Columns of which at most one is not zero in any row: a factor's dummies, perhaps times a number.
pub struct Dummies<'a> {
    /// Their places among all the columns.
    pub columns: Vec<usize>,
    /// Which of them each row has, counted from zero, and its value there.
    pub level: &'a dyn Column,
    pub value: &'a dyn Column,
}

/// The centred rows by position, and the centre of each stratum.
///
/// A centre is a median of a few rows, not a mean: an outlier cannot move it, a column that is
/// constant within the stratum becomes exactly zero, and centring twice changes nothing. A factor is
/// centred only in the strata where it has one level, as it would otherwise lose its zeros.
pub fn pack(
    sets: &RiskSets,
    dense: &[&dyn Column],
    factors: &[Dummies],
) -> (CodedMatrix, RowMatrix) {
    let coded = factors.iter().flat_map(|own| [own.level, own.value]);
    let columns: Vec<&dyn Column> = dense.iter().copied().chain(coded).collect();
    if columns.is_empty() {
        return (RowMatrix::zeros(sets.rows(), 0).into(), RowMatrix::zeros(sets.strata(), 0));
    }
    // A lone stratum is centred on the way in, which saves a pass over the copy.
    let mut centre = vec![0.0; columns.len()];
    for (column, centre) in dense.iter().zip(&mut centre).filter(|_| sets.strata() == 1) {
        *centre = sampled_median(0..sets.rows(), |position| {
            let mut value = [0.0];
            column.read(sets.order()[position] as usize, &mut value);
            value[0]
        });
    }
    let places = factors.iter().map(|own| own.columns.clone()).collect();
    let mut packed = CodedMatrix::new(scatter(sets, &columns, &centre), places);
    let mut centres = RowMatrix::zeros(sets.strata(), packed.columns());
    for (&column, &centre) in packed.dense_columns().iter().zip(&centre) {
        centres.row_mut(0)[column] = centre;
    }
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

fn centre_strata(sets: &RiskSets, packed: &mut CodedMatrix, centres: &mut RowMatrix) {
    let (dense, factors) = (packed.dense_columns().to_vec(), packed.factors().to_vec());
    let (count, columns) = (packed.stored().columns(), packed.columns());
    let tasks =
        parallel::pieces(sets.strata(), (sets.strata() * parallel::BLOCK).div_ceil(sets.rows()));
    let rows_of =
        |strata: &Range<usize>| sets.rows_of(strata.end - 1).end - sets.rows_of(strata.start).start;
    let lengths = tasks.clone().map(|task| count * rows_of(&task));
    let rows = parallel::split(packed.stored_mut().rows_from_mut(0), lengths);
    let centres =
        parallel::split(centres.rows_from_mut(0), tasks.clone().map(|task| columns * task.len()));
    parallel::map(tasks.zip(rows).zip(centres), |((strata, rows), centres)| {
        let by_stratum =
            parallel::split(rows, strata.map(|stratum| count * sets.rows_of(stratum).len()));
        let mut taken = vec![0.0; count];
        for (rows, centre) in
            by_stratum.zip(centres.chunks_exact_mut(columns)).filter(|(r, _)| !r.is_empty())
        {
            let median = |at| sampled_median(0..rows.len() / count, |row| rows[row * count + at]);
            for (at, &column) in dense.iter().enumerate() {
                taken[at] = median(at);
                centre[column] = taken[at];
            }
            for (at, columns) in (dense.len()..).step_by(2).zip(&factors) {
                let has_one_level = rows[at..].iter().step_by(count).all(|&own| own == rows[at]);
                taken[at + 1] = if has_one_level { median(at + 1) } else { 0.0 };
                centre[columns[rows[at] as usize]] = taken[at + 1];
            }
            for row in rows.chunks_exact_mut(count) {
                row.iter_mut().zip(&taken).for_each(|(x, centre)| *x -= centre);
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
