//! Weighted cross-products, the one kernel behind information matrices and sandwiches.
//!
//! It is written here rather than taken from a matrix library because rows arrive one at a time
//! from a sweep and are often only a few numbers long, where a general product mostly packs.

use super::{Lanes, Matrix, vectorised};

/// Rows of the result that one register tile covers.
const TILE: usize = 4;

/// Accumulates the sum of `weight * v v'` over vectors `v`, a cached block at a time.
pub struct Gram {
    columns: usize,
    width: usize,
    plain: Vec<f64>,
    weighted: Vec<f64>,
    filled: usize,
    /// Row-major and `width` square. Only the lower triangle is complete.
    total: Vec<f64>,
}

impl Gram {
    pub fn new(columns: usize) -> Self {
        let width = Lanes::new(columns).width();
        let block = width * (1024 / width.max(1)).clamp(32, 64);
        let (plain, weighted) = (vec![0.0; block], vec![0.0; block]);
        Self { columns, width, plain, weighted, filled: 0, total: vec![0.0; width * width] }
    }

    #[inline(always)]
    pub fn push(&mut self, lanes: Lanes, weight: f64, vector: &[f64]) {
        self.push_sum(lanes, weight, vector, 0.0, vector);
    }

    /// Pushes the vector `a + factor * b`.
    #[inline(always)]
    pub fn push_sum(&mut self, lanes: Lanes, weight: f64, a: &[f64], factor: f64, b: &[f64]) {
        let (plain, factor) = (&mut self.plain[self.filled..], lanes.isa.splat(factor));
        lanes.update(plain, a, b, #[inline(always)] |_, a, b| a.plus_product(factor, b));
        lanes.set(&mut self.weighted[self.filled..], weight, plain);
        self.filled += lanes.width();
        if self.filled == self.plain.len() {
            self.flush();
        }
    }

    #[inline(never)]
    fn flush(&mut self) {
        vectorised(
            self.columns,
            #[inline(always)]
            |lanes| {
                for row in (0..lanes.width()).step_by(TILE) {
                    let mut column = 0;
                    while column <= row {
                        column += match (row - column) / TILE + 1 {
                            1 => self.add_tile::<1>(lanes, row, column),
                            2 | 4 => self.add_tile::<2>(lanes, row, column),
                            _ => self.add_tile::<3>(lanes, row, column),
                        };
                    }
                }
            },
        );
        self.filled = 0;
    }

    /// Adds the block's share to `TILE` rows and `QUADS` quads of columns, all kept in registers,
    /// and returns how many columns that was.
    #[inline(always)]
    fn add_tile<const QUADS: usize>(&mut self, lanes: Lanes, row: usize, column: usize) -> usize {
        let (isa, width, columns) = (lanes.isa, lanes.width(), 4 * QUADS);
        let mut sums = [[isa.splat(0.0); QUADS]; TILE];
        let plain = self.plain[..self.filled].chunks_exact(width);
        for (plain, weighted) in plain.zip(self.weighted.chunks_exact(width)) {
            let quads = plain[column..][..columns].as_chunks().0;
            for (sums, &factor) in sums.iter_mut().zip(&weighted[row..][..TILE]) {
                for (sum, &quad) in sums.iter_mut().zip(quads) {
                    *sum = sum.plus_product(isa.splat(factor), isa.quad(quad));
                }
            }
        }
        for (offset, sums) in sums.into_iter().enumerate() {
            let total = &mut self.total[(row + offset) * width + column..][..columns];
            for (total, sum) in total.as_chunks_mut().0.iter_mut().zip(sums) {
                *total = (isa.quad(*total) + sum).values;
            }
        }
        columns
    }

    pub fn finish(mut self) -> Matrix {
        self.flush();
        Matrix::from_fn(self.columns, self.columns, |i, j| {
            self.total[i.max(j) * self.width + i.min(j)]
        })
    }
}
