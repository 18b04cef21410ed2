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

    /// Whether some rows hold only [plain](all_plain) numbers.
    fn is_plain(&self, rows: Range<usize>) -> bool {
        let mut values = [0.0; TILE];
        parallel::pieces(rows.len(), TILE).all(|tile| {
            self.read(rows.start + tile.start, &mut values[..tile.len()]);
            are_plain(&values[..tile.len()])
        })
    }
}

/// 16^-65, which pandas reads for a zero in a SAS transport file.
const TRANSPORT_ZERO: f64 = 5.397605346934028e-79;

fn are_plain(values: &[f64]) -> bool {
    let is_plain = |value: &&f64| (value.abs() < f64::INFINITY) & (**value != TRANSPORT_ZERO);
    Isa::run(
        #[inline(always)]
        |_| values.iter().filter(is_plain).count() == values.len(),
    )
}

/// The shortest decimal that rounds to a single-precision number: 2.4 and not 2.4000000953674316.
pub fn typed_decimal(value: f32) -> f64 {
    const POWERS: [f64; 23] = {
        let (mut powers, mut k) = ([1.0; 23], 1);
        while k < 23 {
            powers[k] = 10.0 * powers[k - 1];
            k += 1;
        }
        powers
    };
    // Adding and subtracting it rounds to a whole number, without a call on older machines.
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    let wide = f64::from(value);
    if !value.is_normal() || (value.abs() < 1e7 && wide + ROUNDER - ROUNDER == wide) {
        return wide;
    }
    // The decimal exponent, or one less. 1233 / 4096 is log10(2).
    let exponent = (((value.to_bits() >> 23 & 0xff) as i32 - 127) * 1233) >> 12;
    if !(-13..=4).contains(&exponent) {
        return value.to_string().parse().unwrap_or(wide);
    }
    // Both numbers of each quotient are exact, so it is the double nearest to the decimal.
    let rounded = |power: &f64| (wide * power + ROUNDER - ROUNDER) / power;
    let powers = &POWERS[(4 - exponent) as usize..=(9 - exponent) as usize];
    powers.iter().map(rounded).find(|&decimal| decimal as f32 == value).unwrap_or(wide)
}

impl Column for &[f64] {
    fn read(&self, start: usize, out: &mut [f64]) {
        out.copy_from_slice(&self[start..start + out.len()]);
        // What comes next is on its way while the other columns are read.
        for line in (0..out.len()).step_by(8) {
            prefetch(self.as_ptr().wrapping_add(start + out.len() + line));
        }
    }

    fn is_plain(&self, rows: Range<usize>) -> bool {
        are_plain(&self[rows])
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

/// For each column, whether it can be used as it is: no NaN, infinity or transport file's zero.
pub fn all_plain(columns: &[&dyn Column], rows: usize) -> Vec<bool> {
    let blocks = parallel::map(parallel::blocks(rows).filter(|_| crate::GUARDED), |block| {
        let mut plain = vec![true; columns.len()];
        for tile in parallel::pieces(block.len(), 8 * TILE) {
            for (column, plain) in columns.iter().zip(&mut plain) {
                *plain &= column.is_plain(block.start + tile.start..block.start + tile.end);
            }
        }
        plain
    });
    (0..columns.len()).map(|column| blocks.iter().all(|plain| plain[column])).collect()
}

/// Adds a linear combination of the columns to `total`, row by row.
pub fn add_combination(columns: &[&dyn Column], coefficients: &[f64], total: &mut [f64]) {
    let rows = total.len();
    parallel::map(parallel::blocks(rows).zip(total.chunks_mut(parallel::BLOCK)), |(block, out)| {
        let mut values = [0.0; TILE];
        for (tile, out) in block.step_by(TILE).zip(out.chunks_mut(TILE)) {
            for (column, coefficient) in columns.iter().zip(coefficients) {
                column.read(tile, &mut values[..out.len()]);
                out.iter_mut().zip(values).for_each(|(out, value)| *out += coefficient * value);
            }
        }
    });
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
