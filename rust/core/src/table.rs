//! Columns of numbers as callers hold them, read without a copy of the whole.

use crate::linalg::RowMatrix;
use crate::parallel;

/// Rows that are read from every column before moving on, so that interleaved columns stay cached.
pub(crate) const TILE: usize = 256;

/// A column of any storage type or stride.
pub trait Column: Sync {
    /// Fills `out` with the rows from `start` on.
    fn read(&self, start: usize, out: &mut [f64]);
}

impl Column for Vec<f64> {
    fn read(&self, start: usize, out: &mut [f64]) {
        out.copy_from_slice(&self[start..start + out.len()]);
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
    let blocks = parallel::map(parallel::blocks(rows), |block| {
        let mut finite = vec![true; columns.len()];
        let mut values = [0.0; TILE];
        for tile in parallel::pieces(block.len(), TILE) {
            for (column, finite) in columns.iter().zip(&mut finite) {
                let values = &mut values[..tile.len()];
                column.read(block.start + tile.start, values);
                *finite &= values.iter().fold(true, |all, value| all & value.is_finite());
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
