//! Columns of numbers as callers hold them, read without a copy of the whole.

use std::ops::Range;

use crate::linalg::{Isa, RowMatrix, prefetch};
use crate::parallel;

/// Rows that are read from every column before moving on, so that interleaved columns stay cached.
pub(crate) const TILE: usize = 256;

/// A column of any storage type or stride.
pub trait Column: Sync {
    /// Fills `out` with the rows from `start` on.
    fn read(&self, start: usize, out: &mut [f64]);

    /// Whether some rows hold neither NaN nor infinity.
    fn is_finite(&self, rows: Range<usize>) -> bool {
        let mut values = [0.0; TILE];
        parallel::pieces(rows.len(), TILE).all(|tile| {
            self.read(rows.start + tile.start, &mut values[..tile.len()]);
            are_finite(&values[..tile.len()])
        })
    }
}

fn are_finite(values: &[f64]) -> bool {
    let count = |values: &[f64]| values.iter().filter(|value| value.abs() < f64::INFINITY).count();
    Isa::run(
        #[inline(always)]
        |_| count(values) == values.len(),
    )
}

impl Column for &[f64] {
    fn read(&self, start: usize, out: &mut [f64]) {
        out.copy_from_slice(&self[start..start + out.len()]);
        // What comes next is on its way while the other columns are read.
        for line in (0..out.len()).step_by(8) {
            prefetch(self.as_ptr().wrapping_add(start + out.len() + line));
        }
    }

    fn is_finite(&self, rows: Range<usize>) -> bool {
        are_finite(&self[rows])
    }
}

/// The product of one or more columns, which is how an interaction is never stored.
pub struct Product<'a>(pub Vec<Box<dyn Column + 'a>>);

impl Column for Product<'_> {
    fn read(&self, start: usize, out: &mut [f64]) {
        self.0[0].read(start, out);
        for column in &self.0[1..] {
            let mut values = [0.0; TILE];
            for (start, out) in (start..).step_by(TILE).zip(out.chunks_mut(TILE)) {
                column.read(start, &mut values[..out.len()]);
                out.iter_mut().zip(values).for_each(|(out, value)| *out *= value);
            }
        }
    }
}

/// For each column, whether it holds neither NaN nor infinity.
pub fn all_finite(columns: &[&dyn Column], rows: usize) -> Vec<bool> {
    let blocks = parallel::map(parallel::blocks(rows).filter(|_| crate::GUARDED), |block| {
        let mut finite = vec![true; columns.len()];
        for tile in parallel::pieces(block.len(), 8 * TILE) {
            for (column, finite) in columns.iter().zip(&mut finite) {
                *finite &= column.is_finite(block.start + tile.start..block.start + tile.end);
            }
        }
        finite
    });
    (0..columns.len()).map(|column| blocks.iter().all(|finite| finite[column])).collect()
}

/// The linear combination of the columns, row by row.
pub fn combine(columns: &[&dyn Column], coefficients: &[f64], rows: usize) -> Vec<f64> {
    let mut total = vec![0.0; rows];
    parallel::map(parallel::blocks(rows).zip(total.chunks_mut(parallel::BLOCK)), |(block, out)| {
        let mut values = [0.0; TILE];
        for (tile, out) in block.step_by(TILE).zip(out.chunks_mut(TILE)) {
            for (column, coefficient) in columns.iter().zip(coefficients) {
                column.read(tile, &mut values[..out.len()]);
                out.iter_mut().zip(values).for_each(|(out, value)| *out += coefficient * value);
            }
        }
    });
    total
}

/// A 1 and then `columns` less `centres`, row by row.
pub(crate) fn pack_with_intercept(
    columns: &[&dyn Column],
    centres: &[f64],
    rows: usize,
) -> RowMatrix {
    let size = columns.len() + 1;
    let mut packed = RowMatrix::zeros(rows, size);
    parallel::map(
        parallel::blocks(rows).zip(packed.rows_from_mut(0).chunks_mut(size * parallel::BLOCK)),
        |(block, out)| {
            let mut values = [0.0; TILE];
            for (start, out) in block.step_by(TILE).zip(out.chunks_mut(size * TILE)) {
                out.iter_mut().step_by(size).for_each(|one| *one = 1.0);
                for (index, (column, centre)) in columns.iter().zip(centres).enumerate() {
                    column.read(start, &mut values[..out.len() / size]);
                    out.chunks_exact_mut(size)
                        .zip(values)
                        .for_each(|(row, x)| row[index + 1] = x - centre);
                }
            }
        },
    );
    packed
}

/// For each column, the median of a few evenly spaced rows: a centre that no outlier can move.
pub fn centres(columns: &[&dyn Column], rows: usize) -> Vec<f64> {
    let of_column = |column: &&dyn Column| {
        let mut sample = [[0.0]; 9];
        sample
            .iter_mut()
            .enumerate()
            .for_each(|(k, value)| column.read((2 * k + 1) * rows / 18, value));
        sample.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));
        sample[4][0]
    };
    columns.iter().map(of_column).collect()
}
