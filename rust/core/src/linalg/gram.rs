//! Weighted cross-products, the one kernel behind information matrices and sandwiches.
//!
//! It is written here rather than taken from a matrix library because rows come a few at a time
//! from a sweep and are often only a few numbers long, where a general product mostly packs.

use super::{Isa, Lanes, Matrix, Panel, Strided, for_each_panel};

/// Accumulates the sum of `weight * v v'` over vectors `v`, a cached block at a time.
pub struct Gram {
    product: Product,
    /// Vectors pushed one by one wait here.
    waiting: Vec<f64>,
    weights: Vec<f64>,
}

struct Product {
    columns: usize,
    width: usize,
    block_rows: usize,
    weighted: Vec<f64>,
    /// Row-major and `width` square. Only the lower triangle is complete.
    total: Vec<f64>,
}

impl Gram {
    pub fn new(columns: usize) -> Self {
        let width = Lanes::new(columns).width();
        let block_rows = (1536 / width.max(1)).clamp(32, 128);
        let (weighted, total) = (vec![0.0; block_rows * width], vec![0.0; width * width]);
        let product = Product { columns, width, block_rows, weighted, total };
        Self { product, waiting: Vec::new(), weights: Vec::new() }
    }

    /// Adds the first rows of `table`, one for each weight.
    pub fn add_rows(&mut self, table: Strided, weights: &[f64]) {
        let size = self.product.block_rows;
        for (block, weights) in weights.chunks(size).enumerate() {
            self.product.add_block(table.from(block * size), weights);
        }
    }

    /// Adds one padded vector.
    #[inline(always)]
    pub fn push(&mut self, lanes: Lanes, weight: f64, vector: &[f64]) {
        self.waiting.extend_from_slice(&vector[..lanes.width()]);
        self.weights.push(weight);
        if self.weights.len() == self.product.block_rows {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if !self.weights.is_empty() {
            self.product
                .add_block(Strided::padded(&self.waiting, self.product.columns), &self.weights);
        }
        self.waiting.clear();
        self.weights.clear();
    }

    pub fn finish(mut self) -> Matrix {
        self.flush();
        let Product { columns, width, total, .. } = self.product;
        Matrix::from_fn(columns, columns, |i, j| total[i.max(j) * width + i.min(j)])
    }
}

impl Product {
    fn add_block(&mut self, table: Strided, weights: &[f64]) {
        crate::watch::spend(weights.len() * self.width * self.width);
        let (columns, width, Strided { values, stride, .. }) = (self.columns, self.width, table);
        let (weighted, total) = (&mut self.weighted[..weights.len() * width], &mut self.total[..]);
        for_each_panel!(columns, |isa, first, QUADS| {
            for (row, &weight) in weights.iter().enumerate() {
                let panel = Panel::<QUADS>::load(isa, values, row * stride + first);
                panel.scaled(weight).store(weighted, row * width + first);
            }
        });
        let block = Block { values, stride, weighted, width };
        Isa::run(
            #[inline(always)]
            move |isa| {
                for row in (0..columns).step_by(4) {
                    let mut column = 0;
                    while column <= row {
                        let total = &mut total[row * width + column..];
                        column += match (columns - row, (row - column) / 4 + 1) {
                            (..=2, 1) => block.add_tile::<2, 1>(isa, row, column, total),
                            (..=2, 2) => block.add_tile::<2, 2>(isa, row, column, total),
                            (..=2, _) => block.add_tile::<2, 3>(isa, row, column, total),
                            (_, 1) => block.add_tile::<4, 1>(isa, row, column, total),
                            (_, 2 | 4) => block.add_tile::<4, 2>(isa, row, column, total),
                            _ => block.add_tile::<4, 3>(isa, row, column, total),
                        };
                    }
                }
            },
        );
    }
}

#[derive(Clone, Copy)]
struct Block<'a> {
    values: &'a [f64],
    stride: usize,
    weighted: &'a [f64],
    width: usize,
}

impl Block<'_> {
    /// Adds the block's share to a tile of the result that fits in registers, and returns how many
    /// columns that was.
    #[inline(always)]
    fn add_tile<const ROWS: usize, const QUADS: usize>(
        self,
        isa: Isa,
        row: usize,
        column: usize,
        total: &mut [f64],
    ) -> usize {
        let mut sums = [Panel::<QUADS>::zero(isa); ROWS];
        let (mut weighted, mut plain) = (column, row);
        while weighted + 4 * QUADS <= self.weighted.len() {
            let panel = Panel::load(isa, self.weighted, weighted);
            for (sum, &factor) in sums.iter_mut().zip(&self.values[plain..plain + ROWS]) {
                sum.add(factor, panel);
            }
            (weighted, plain) = (weighted + self.width, plain + self.stride);
        }
        for (offset, mut sum) in sums.into_iter().enumerate() {
            sum.add(1.0, Panel::load(isa, total, offset * self.width));
            sum.store(total, offset * self.width);
        }
        4 * QUADS
    }
}
