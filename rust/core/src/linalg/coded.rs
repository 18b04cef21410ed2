//! A table in which a factor is one level and one value in each row, however many columns it has.

use std::borrow::Cow;
use std::ops::Range;

use super::{
    Gram, Lanes, Matrix, RowMatrix, RowSet, Strided, add_scaled, sum_matrices, vectorised,
};
use crate::parallel::{self, BLOCK};

/// Rows that stay in the cache between the loops over them.
pub const CACHED_ROWS: usize = 256;

/// A stored row has its dense columns, and then the level and the value of each factor.
#[derive(Debug, Clone)]
pub struct CodedMatrix {
    stored: RowMatrix,
    /// The column that each dense number is.
    dense: Vec<usize>,
    /// For each factor, the column of each level.
    factors: Vec<Vec<usize>>,
    columns: usize,
}

impl From<RowMatrix> for CodedMatrix {
    fn from(stored: RowMatrix) -> Self {
        Self::new(stored, Vec::new())
    }
}

/// Adding 2^52 leaves a whole number in the low bits, which is faster than a checked conversion.
#[inline(always)]
fn level(number: f64) -> usize {
    (number + (1u64 << 52) as f64).to_bits() as u32 as usize
}

impl CodedMatrix {
    /// The dense columns are those that no factor has, in order.
    pub fn new(stored: RowMatrix, factors: Vec<Vec<usize>>) -> Self {
        let levels: usize = factors.iter().map(Vec::len).sum();
        let columns = stored.columns() - 2 * factors.len() + levels;
        let mut is_dense = vec![true; columns];
        factors.iter().flatten().for_each(|&column| is_dense[column] = false);
        Self { stored, dense: (0..columns).filter(|&j| is_dense[j]).collect(), factors, columns }
    }

    #[inline(always)]
    pub fn columns(&self) -> usize {
        self.columns
    }

    #[inline(always)]
    pub fn has_factors(&self) -> bool {
        !self.factors.is_empty()
    }

    pub fn dense_columns(&self) -> &[usize] {
        &self.dense
    }

    pub fn factors(&self) -> &[Vec<usize>] {
        &self.factors
    }

    #[inline(always)]
    pub fn stored(&self) -> &RowMatrix {
        &self.stored
    }

    pub fn stored_mut(&mut self) -> &mut RowMatrix {
        &mut self.stored
    }

    /// The dense columns, which are all of them unless there are factors.
    #[inline(always)]
    pub fn dense(&self) -> Strided<'_> {
        Strided { columns: self.dense.len(), ..self.stored.strided() }
    }

    /// Each factor's level and value.
    #[inline(always)]
    fn codes(&self, row: usize) -> &[[f64; 2]] {
        self.stored.row(row)[self.dense.len()..].as_chunks().0
    }

    pub fn take(&self, rows: impl ExactSizeIterator<Item = usize>) -> Self {
        let mut stored = RowMatrix::zeros(rows.len(), self.stored.columns());
        rows.enumerate()
            .for_each(|(to, at)| stored.row_mut(to).copy_from_slice(self.stored.row(at)));
        Self::new(stored, self.factors.clone())
    }

    #[inline(always)]
    pub fn fetch(&self, row: usize) {
        self.stored.fetch(row);
    }

    /// With any factors written out.
    #[inline(always)]
    pub fn row(&self, row: usize) -> Cow<'_, [f64]> {
        if !self.has_factors() {
            return self.stored.row(row).into();
        }
        let mut whole = vec![0.0; self.columns];
        self.scatter(&mut whole, 1.0, row);
        whole.into()
    }

    /// The value of one column in any row.
    pub fn column(&self, column: usize) -> impl Fn(usize) -> f64 + Sync + Copy {
        let in_factor = self.factors.iter().enumerate().find_map(|(factor, columns)| {
            Some((self.dense.len() + 2 * factor, columns.iter().position(|&own| own == column)?))
        });
        let place = self.dense.partition_point(|&own| own < column);
        move |row| match (in_factor, self.stored.row(row)) {
            (None, stored) => stored[place],
            (Some((at, own)), stored) if level(stored[at]) == own => stored[at + 1],
            _ => 0.0,
        }
    }

    #[inline(always)]
    fn scatter(&self, total: &mut [f64], scale: f64, row: usize) {
        for (&column, x) in self.dense.iter().zip(self.stored.row(row)) {
            total[column] += scale * x;
        }
        self.add_levels(total, scale, row);
    }

    /// `total += scale * row`, in the factors' columns alone.
    #[inline(always)]
    pub fn add_levels(&self, total: &mut [f64], scale: f64, row: usize) {
        for (columns, &[own, value]) in self.factors.iter().zip(self.codes(row)) {
            total[columns[level(own)]] += scale * value;
        }
    }

    /// `total += scale * row`, where `total` is padded.
    #[inline(always)]
    pub fn add_row(&self, lanes: Lanes, total: &mut [f64], scale: f64, row: usize) {
        match self.has_factors() {
            true => self.scatter(total, scale, row),
            false => lanes.add(total, scale, self.stored.padded(lanes, row)),
        }
    }

    /// Adds some `rows`, each times its weight, to the padded `total`.
    pub fn add_rows(&self, rows: Range<usize>, weights: &[f64], total: &mut [f64]) {
        match self.has_factors() {
            true => rows.zip(weights).for_each(|(row, &weight)| self.scatter(total, weight, row)),
            false => {
                self.dense().add_rows(&RowSet::Range(rows.clone()), rows.start, weights, total)
            }
        }
    }

    /// Sets `out` to the products of the rows from `first` on with the padded `coefficients`.
    pub fn multiply(&self, first: usize, coefficients: &[f64], out: &mut [f64]) {
        if !self.has_factors() {
            return self.dense().from(first).multiply(coefficients, out);
        }
        let mut own = Lanes::new(self.dense.len()).zeros();
        own.iter_mut().zip(&self.dense).for_each(|(own, &column)| *own = coefficients[column]);
        self.dense().from(first).multiply(&own, out);
        for (row, out) in (first..).zip(out) {
            for (columns, &[own, value]) in self.factors.iter().zip(self.codes(row)) {
                *out += coefficients[columns[level(own)]] * value;
            }
        }
    }

    /// `X' a` and `X' diag(b) X` over the first `rows`. `weigh(rows, a, b)` writes those of a few.
    pub fn moments(
        &self,
        rows: usize,
        weigh: impl Fn(Range<usize>, &mut [f64], &mut [f64]) + Sync,
    ) -> (Vec<f64>, Matrix) {
        // A task's tables must not outweigh its rows.
        let size = BLOCK.max(2 * Crossed::size(self)).max(32 * self.dense.len());
        let tasks = parallel::pieces(rows, rows.div_ceil((rows / size).clamp(1, 64)));
        let parts = parallel::map(tasks, |task| {
            let count = self.dense.len();
            let (mut sum, mut gram) = (Lanes::new(count).zeros(), Gram::new(count));
            let (mut crossed, [mut a, mut b]) = (Crossed::new(self), [[0.0; CACHED_ROWS]; 2]);
            for piece in parallel::pieces(task.len(), CACHED_ROWS) {
                let (first, count) = (task.start + piece.start, piece.len());
                weigh(first..first + count, &mut a[..count], &mut b[..count]);
                self.dense().add_rows(&RowSet::Range(first..first + count), first, &a, &mut sum);
                gram.add_rows(self.dense().from(first), &b[..count]);
                crossed.add(self, first, &a, &b[..count]);
            }
            ((sum, crossed), gram.finish())
        });
        let (parts, grams): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        let (mut sum, mut crossed) = (vec![0.0; self.columns], Crossed::new(self));
        for (own, tables) in parts {
            self.dense.iter().zip(own).for_each(|(&column, own)| sum[column] += own);
            crossed.0.iter_mut().zip(&tables.0).for_each(|(all, own)| add_scaled(all, 1.0, own));
        }
        for (sums, (own, width)) in crossed.0.iter().zip(Crossed::widths(self)) {
            own.iter().zip(sums.chunks(width)).for_each(|(&j, sums)| sum[j] = sums[width - 1]);
        }
        let dense = sum_matrices(self.dense.len(), grams);
        (sum, if self.has_factors() { crossed.with_dense(self, &dense) } else { dense })
    }
}

/// For each factor, a row for each level: its products with the dense columns, padded, with the
/// levels of each earlier factor, and with itself. Last comes its plain sum.
struct Crossed(Vec<Vec<f64>>);

impl Crossed {
    fn widths(table: &CodedMatrix) -> impl Iterator<Item = (&Vec<usize>, usize)> {
        let first = Lanes::new(table.dense.len()).width() + 2;
        table.factors.iter().scan(first, |next, own| {
            *next += own.len();
            Some((own, *next - own.len()))
        })
    }

    fn size(table: &CodedMatrix) -> usize {
        Self::widths(table).map(|(own, width)| own.len() * width).sum()
    }

    fn new(table: &CodedMatrix) -> Self {
        Self(Self::widths(table).map(|(own, width)| vec![0.0; own.len() * width]).collect())
    }

    fn add(&mut self, table: &CodedMatrix, first: usize, plain: &[f64], weights: &[f64]) {
        for (factor, (sums, (_, width))) in self.0.iter_mut().zip(Self::widths(table)).enumerate() {
            crate::watch::spend(weights.len() * (factor + table.dense.len()));
            vectorised(
                table.dense.len(),
                #[inline(always)]
                |lanes| {
                    for ((row, weight), plain) in (first..).zip(weights).zip(plain) {
                        let codes = table.codes(row);
                        let [own, value] = codes[factor];
                        let (sums, scale) = (&mut sums[level(own) * width..], weight * value);
                        lanes.add(sums, scale, table.stored.padded(lanes, row));
                        let mut place = lanes.width();
                        for (earlier, &[own, value]) in table.factors.iter().zip(&codes[..factor]) {
                            sums[place + level(own)] += scale * value;
                            place += earlier.len();
                        }
                        sums[place] += scale * value;
                        sums[place + 1] += plain * value;
                    }
                },
            );
        }
    }

    fn with_dense(&self, table: &CodedMatrix, dense: &Matrix) -> Matrix {
        let mut whole = Matrix::zeros(table.columns, table.columns);
        let mut set =
            |i: usize, j: usize, value: f64| (whole[(i, j)], whole[(j, i)]) = (value, value);
        for (a, &i) in table.dense.iter().enumerate() {
            table.dense.iter().enumerate().for_each(|(b, &j)| set(i, j, dense[(a, b)]));
        }
        let padded = Lanes::new(table.dense.len()).width();
        for (factor, (sums, (own, width))) in self.0.iter().zip(Self::widths(table)).enumerate() {
            for (i, sums) in own.iter().zip(sums.chunks_exact(width)) {
                let coded =
                    table.factors[..factor].iter().flatten().chain([i]).zip(&sums[padded..]);
                table.dense.iter().zip(sums).chain(coded).for_each(|(&j, &sum)| set(*i, j, sum));
            }
        }
        whole
    }
}
