//! Loops over many rows of a table, with their sums held in registers.
//!
//! Columns are taken in panels of up to four quads. As in [`super::Lanes`], a row is read at its
//! padded width, so a table needs a little slack after its last row.

use std::ops::Range;

use super::{Isa, Lanes, Quad, prefetch, vectorised};

/// How many numbers ahead a pass over a table asks for.
const FETCHED_AHEAD: usize = 1024;

/// Rows of `columns` numbers that begin `stride` apart.
#[derive(Debug, Clone, Copy)]
pub struct Strided<'a> {
    pub values: &'a [f64],
    pub stride: usize,
    pub columns: usize,
}

/// Some rows of a table.
#[derive(Debug, Clone)]
pub enum RowSet<'a> {
    Range(Range<usize>),
    List(&'a [u32]),
}

impl RowSet<'_> {
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        match self {
            Self::Range(rows) => {
                for row in rows.clone() {
                    visit(row);
                }
            }
            Self::List(rows) => {
                for &row in *rows {
                    visit(row as usize);
                }
            }
        }
    }
}

/// `QUADS` quads of one row, from the panel's first column on.
#[derive(Clone, Copy)]
pub struct Panel<const QUADS: usize>([Quad; QUADS]);

impl<const QUADS: usize> Panel<QUADS> {
    #[inline(always)]
    pub fn zero(isa: Isa) -> Self {
        Self([isa.splat(0.0); QUADS])
    }

    #[inline(always)]
    pub fn load(isa: Isa, values: &[f64], start: usize) -> Self {
        let quads = values[start..start + 4 * QUADS].as_chunks().0;
        let mut panel = Self::zero(isa);
        for (own, &quad) in panel.0.iter_mut().zip(quads) {
            *own = isa.quad(quad);
        }
        panel
    }

    #[inline(always)]
    pub fn store(self, values: &mut [f64], start: usize) {
        let quads = values[start..start + 4 * QUADS].as_chunks_mut().0;
        for (quad, own) in quads.iter_mut().zip(self.0) {
            *quad = own.values;
        }
    }

    /// `self += scale * other`.
    #[inline(always)]
    pub fn add(&mut self, scale: f64, other: Self) {
        for (own, other) in self.0.iter_mut().zip(other.0) {
            *own = own.plus_product(own.isa.splat(scale), other);
        }
    }

    #[inline(always)]
    pub fn scaled(mut self, scale: f64) -> Self {
        for own in &mut self.0 {
            *own = *own * scale;
        }
        self
    }
}

/// Runs `$work` for each panel of `$columns` columns, with the constant `$quads` as its size and
/// `$first` as its first column.
macro_rules! for_each_panel {
    ($columns:expr, |$isa:ident, $first:ident, $quads:ident| $work:expr) => {
        $crate::linalg::Isa::run(
            #[inline(always)]
            |$isa| {
                for $first in (0..$columns).step_by(16) {
                    match ($columns - $first).div_ceil(4) {
                        1 => {
                            const $quads: usize = 1;
                            $work
                        }
                        2 => {
                            const $quads: usize = 2;
                            $work
                        }
                        3 => {
                            const $quads: usize = 3;
                            $work
                        }
                        _ => {
                            const $quads: usize = 4;
                            $work
                        }
                    }
                }
            },
        )
    };
}
pub(crate) use for_each_panel;

impl<'a> Strided<'a> {
    /// A table whose rows are stored at their padded width.
    pub fn padded(values: &'a [f64], columns: usize) -> Self {
        Self { values, stride: Lanes::new(columns).width(), columns }
    }

    /// The table from `row` on.
    #[inline(always)]
    pub fn from(self, row: usize) -> Self {
        Self { values: &self.values[row * self.stride..], ..self }
    }

    #[inline(always)]
    pub fn row(self, row: usize) -> &'a [f64] {
        &self.values[row * self.stride..][..self.columns]
    }

    /// Starts to bring a row into the cache, if the table has it. The rest of a long row follows by itself.
    #[inline(always)]
    pub fn fetch(self, row: usize) {
        let first = self.values.as_ptr().wrapping_add(row.wrapping_mul(self.stride));
        prefetch(first);
        if self.stride > 8 {
            prefetch(first.wrapping_add(7));
        }
        prefetch(first.wrapping_add(self.stride.next_multiple_of(4).clamp(1, 16) - 1));
    }

    /// Adds `weights[row - skipped]` times each of `rows` to `total`, which is padded.
    pub fn add_rows(self, rows: &RowSet, skipped: usize, weights: &[f64], total: &mut [f64]) {
        let Self { values, stride, columns } = self;
        for_each_panel!(columns, |isa, first, QUADS| {
            let mut sum = Panel::<QUADS>::load(isa, total, first);
            let mut rows = rows.clone();
            if let RowSet::Range(Range { start, end }) = &mut rows {
                // Two sums at once, as each addition must wait for the one before.
                let mut other = Panel::zero(isa);
                for &[a, b] in weights[*start - skipped..*end - skipped].as_chunks().0 {
                    let pair = &values[*start * stride + first..][..stride + 4 * QUADS];
                    sum.add(a, Panel::load(isa, pair, 0));
                    other.add(b, Panel::load(isa, pair, stride));
                    *start += 2;
                }
                sum.add(1.0, other);
            }
            rows.for_each(
                #[inline(always)]
                |row| {
                    sum.add(weights[row - skipped], Panel::load(isa, values, row * stride + first))
                },
            );
            sum.store(total, first);
        });
    }

    /// The mean of `rows`, padded, and their summed weight. With no weight the mean is zero.
    pub fn mean(self, rows: Range<usize>, weights: &[f64]) -> (Vec<f64>, f64) {
        let mut mean = Lanes::new(self.columns).zeros();
        let total: f64 = weights[rows.clone()].iter().sum();
        if total.is_normal() {
            self.add_rows(&RowSet::Range(rows), 0, weights, &mut mean);
            mean.iter_mut().for_each(|sum| *sum /= total);
        }
        (mean, total)
    }

    #[inline(always)]
    fn multiply_four(self, lanes: Lanes, row: usize, coefficients: &[f64]) -> Quad {
        let four = &self.values[row * self.stride..][..3 * self.stride + lanes.width()];
        for line in 0..lanes.width() / 2 {
            prefetch(four.as_ptr().wrapping_add(FETCHED_AHEAD + 8 * line));
        }
        Quad::sums([
            lanes.products(four, coefficients),
            lanes.products(&four[self.stride..], coefficients),
            lanes.products(&four[2 * self.stride..], coefficients),
            lanes.products(&four[3 * self.stride..], coefficients),
        ])
    }

    /// Sets `out[row]` to the row's product with `coefficients`, which are padded with zeros.
    pub fn multiply(self, coefficients: &[f64], out: &mut [f64]) {
        let Self { values, stride, columns } = self;
        vectorised(
            columns,
            #[inline(always)]
            move |lanes| {
                let (mut row, (quads, rest)) = (0, out.as_chunks_mut());
                for out in quads {
                    *out = self.multiply_four(lanes, row, coefficients).values;
                    row += 4;
                }
                for (row, out) in (row..).zip(rest) {
                    *out = lanes.dot(&values[row * stride..], coefficients);
                }
            },
        );
    }
}
