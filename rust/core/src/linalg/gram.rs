//! Weighted cross-products, the one kernel behind information matrices and sandwiches.
//!
//! It is written here rather than taken from a matrix library because rows come a few at a time
//! from a sweep and are often only a few numbers long, where a general product mostly packs. It is
//! the one kernel that arithmetic limits rather than memory, and so the one that uses AVX-512.

use std::sync::LazyLock;

use pulp::{Arch, Simd, WithSimd};

use super::{Lanes, Matrix, Strided, prefetch};
use crate::{parallel, watch};

/// The widest vector, and the tallest tile. Rows are read up to a multiple of it.
const WIDEST: usize = 8;
const BLOCK_ROWS: usize = 64;
/// From this width on, threads share the bands of one result instead of each keeping its own.
const WIDE: usize = 256;
/// The rows in such a band.
const BAND: usize = 48;
/// A wide vector with at most one number in so many is added entry by entry.
const SPARSE: usize = 10;

/// Accumulates the sum of `weight * v v'` over vectors `v`, a cached block at a time.
pub struct Gram {
    columns: usize,
    width: usize,
    /// Row-major and `width` square. Only the lower triangle is complete.
    total: Vec<f64>,
    /// Vectors that are pushed one by one wait here, `width` apart.
    waiting: Vec<f64>,
    weights: Vec<f64>,
    ahead: isize,
}

impl Gram {
    pub fn new(columns: usize) -> Self {
        let width = columns.next_multiple_of(WIDEST);
        let total = vec![0.0; width * width];
        Self { columns, width, total, waiting: Vec::new(), weights: Vec::new(), ahead: 0 }
    }

    /// How many tasks may each keep a cross-product of this many columns.
    pub fn most_tasks(columns: usize) -> usize {
        if columns.next_multiple_of(WIDEST) >= WIDE { 1 } else { 64 }
    }

    /// While it works on a row, it fetches the one that is `rows` further on in the table.
    pub fn fetching(self, rows: isize) -> Self {
        Self { ahead: rows, ..self }
    }

    /// Adds the first rows of `table`, one for each weight.
    pub fn add_rows(&mut self, table: Strided, weights: &[f64]) {
        if self.columns == 0 {
            return;
        }
        // The last rows of a table may not have enough numbers after them to be read in place.
        let room = table.values.len().checked_sub(self.width).filter(|_| self.width < WIDE);
        let in_place = room.map_or(0, |room| room / table.stride + 1).min(weights.len());
        self.add_in_place(table, &weights[..in_place]);
        for (row, &weight) in weights.iter().enumerate().skip(in_place) {
            self.add_later(weight, table.row(row));
        }
    }

    /// Adds one padded vector.
    #[inline(always)]
    pub fn push(&mut self, lanes: Lanes, weight: f64, vector: &[f64]) {
        self.add_later(weight, &vector[..lanes.width()]);
    }

    #[inline(always)]
    fn add_later(&mut self, weight: f64, vector: &[f64]) {
        if self.width >= WIDE && self.add_if_sparse(weight, vector) {
            return;
        }
        let start = self.weights.len() * self.width;
        if self.waiting.len() < start + self.width {
            self.waiting.resize(start + self.width, 0.0);
        }
        self.waiting[start..start + vector.len()].copy_from_slice(vector);
        self.weights.push(weight);
        if self.weights.len() == self.block_rows() {
            self.flush();
        }
    }

    #[inline(always)]
    fn block_rows(&self) -> usize {
        if self.width >= WIDE { 2 * BLOCK_ROWS } else { BLOCK_ROWS }
    }

    fn add_if_sparse(&mut self, weight: f64, vector: &[f64]) -> bool {
        let vector = &vector[..self.columns];
        if vector.iter().filter(|x| **x != 0.0).count() > self.width / SPARSE {
            return false;
        }
        let mut entries = Vec::with_capacity(self.width / SPARSE);
        for (first, some) in (0..).step_by(WIDEST).zip(vector.chunks(WIDEST)) {
            if some.iter().fold(0, |any, x| any | x.to_bits()) != 0 {
                entries.extend((first..).zip(some).filter(|(_, x)| **x != 0.0));
            }
        }
        watch::spend(self.width + entries.len().pow(2));
        for (count, &(i, x)) in entries.iter().enumerate() {
            let row = &mut self.total[i * self.width..];
            entries[..=count].iter().for_each(|&(j, y)| row[j] += weight * x * y);
        }
        true
    }

    fn flush(&mut self) {
        let (values, mut weights) =
            (std::mem::take(&mut self.waiting), std::mem::take(&mut self.weights));
        self.add_in_place(
            Strided { values: &values, stride: self.width, columns: self.columns },
            &weights,
        );
        weights.clear();
        (self.waiting, self.weights) = (values, weights);
    }

    fn add_in_place(&mut self, table: Strided, weights: &[f64]) {
        let size = (2048 / self.width.max(1)).max(self.block_rows());
        for (block, weights) in weights.chunks(size).enumerate() {
            watch::spend(weights.len() * self.width * self.width);
            let (table, width) = (table.from(block * size), self.width);
            let ahead = self.ahead * table.stride as isize;
            let add = |(first, total): (usize, &mut [f64])| {
                widest().dispatch(Block { table, weights, width, ahead, first, total })
            };
            if width < WIDE {
                add((0, &mut self.total));
            } else {
                // The long bands go first, so that the threads end together.
                let bands = self.total.chunks_mut(BAND * width).enumerate().rev();
                parallel::map(bands.map(|(band, total)| (band * BAND, total)), add);
            }
        }
    }

    pub fn finish(mut self) -> Matrix {
        self.flush();
        let Self { columns, width, total, .. } = self;
        let mut whole = Matrix::zeros(columns, columns);
        for (row, column) in
            total.chunks(width.max(1)).zip(whole.as_mut_slice().chunks_mut(columns.max(1)))
        {
            column.copy_from_slice(&row[..columns]);
        }
        whole.fill_lower_triangle_with_upper_triangle();
        whole
    }
}

/// `RISKSET_AVX512=0` holds it to AVX2, for machines that slow down under the wider vectors.
fn widest() -> Arch {
    static CHOSEN: LazyLock<Arch> = LazyLock::new(|| {
        #[cfg(target_arch = "x86_64")]
        if std::env::var_os("RISKSET_AVX512").is_some_and(|wanted| wanted == "0") {
            return pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3);
        }
        Arch::new()
    });
    *CHOSEN
}

struct Block<'a> {
    table: Strided<'a>,
    weights: &'a [f64],
    width: usize,
    ahead: isize,
    /// `total` has some rows of the result, from this one on.
    first: usize,
    total: &'a mut [f64],
}

impl WithSimd for Block<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let columns = self.table.columns.min(self.first + self.total.len() / self.width.max(1));
        let mut row = self.first;
        while row < columns {
            row += match columns - row {
                ..=2 => self.add_band::<S, 2>(simd, row),
                5.. if S::REGISTER_COUNT >= 32 => self.add_band::<S, 8>(simd, row),
                _ => self.add_band::<S, 4>(simd, row),
            };
        }
    }
}

impl Block<'_> {
    /// Adds the block's share to `ROWS` rows of the result, up to the diagonal.
    #[inline(always)]
    fn add_band<S: Simd, const ROWS: usize>(&mut self, simd: S, row: usize) -> usize {
        let (end, mut column) = (self.table.columns.min(row + ROWS), 0);
        while column < end {
            column += match (end - column).div_ceil(S::F64_LANES) {
                1 => self.add_tile::<S, ROWS, 1>(simd, row, column),
                2 | 4 => self.add_tile::<S, ROWS, 2>(simd, row, column),
                _ => self.add_tile::<S, ROWS, 3>(simd, row, column),
            };
        }
        ROWS
    }

    /// A tile of the result fits in registers. Returns how many columns it has.
    #[inline(always)]
    fn add_tile<S: Simd, const ROWS: usize, const VECTORS: usize>(
        &mut self,
        simd: S,
        row: usize,
        column: usize,
    ) -> usize {
        let (Strided { values, stride, .. }, lanes) = (self.table, S::F64_LANES);
        let mut sums = [[simd.splat_f64s(0.0); VECTORS]; ROWS];
        let (mut start, ahead) = (0, if column == 0 { self.ahead } else { 0 });
        for &weight in self.weights {
            let own = &values[start..][..self.width];
            let (factors, panel) = (&own[row..][..ROWS], &own[column..][..VECTORS * lanes]);
            prefetch(factors.as_ptr().wrapping_offset(ahead));
            let mut weighted = [simd.splat_f64s(weight); VECTORS];
            for (weighted, &x) in weighted.iter_mut().zip(S::as_simd_f64s(panel).0) {
                *weighted = simd.mul_f64s(*weighted, x);
            }
            for (sums, &factor) in sums.iter_mut().zip(factors) {
                for (sum, &weighted) in sums.iter_mut().zip(&weighted) {
                    *sum = simd.mul_add_e_f64s(simd.splat_f64s(factor), weighted, *sum);
                }
            }
            start += stride;
        }
        for (offset, sums) in sums.into_iter().enumerate() {
            let place = (row + offset - self.first) * self.width + column;
            let total = &mut self.total[place..][..VECTORS * lanes];
            for (total, sum) in S::as_mut_simd_f64s(total).0.iter_mut().zip(sums) {
                *total = simd.add_f64s(*total, sum);
            }
        }
        VECTORS * lanes
    }
}
