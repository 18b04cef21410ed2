//! The one copy of a penalised model's covariates: column by column, with mean 0 and variance 1.

use std::array::from_fn;
use std::ops::Range;

use crate::linalg::{Isa, add_scaled, dot};
use crate::parallel;
use crate::risk::Rows;
use crate::table::Column;

/// The numbers that one task reads. Fewer are not worth waking a thread for.
const TASK: usize = 1 << 19;
/// The largest of a column's rounded values.
const LEVELS: f64 = 32_000.0;

#[derive(Debug, Clone, Copy, Default)]
pub struct Scaling {
    pub mean: f64,
    /// The standard deviation, or zero for a column that is constant within every stratum.
    pub scale: f64,
    /// What one unit of the rounded copy stands for.
    step: f64,
}

/// Its rows are in the caller's order, so that every fold can use it.
pub struct Standardised {
    rows: usize,
    values: Vec<f64>,
    /// A quarter of the size, to rule out most columns without reading them whole.
    rounded: Vec<i16>,
    pub scalings: Vec<Scaling>,
}

impl Standardised {
    /// With room for `columns`, which come by [`Self::extend`].
    pub fn new(rows: usize, columns: usize) -> Self {
        let (values, rounded) = (vec![0.0; rows * columns], vec![0; rows * columns]);
        Self { rows, values, rounded, scalings: Vec::with_capacity(columns) }
    }

    pub fn extend(&mut self, rows: &Rows, columns: &[&dyn Column]) {
        let (len, start) = (self.rows, self.rows * self.scalings.len());
        let total: f64 = (0..len).map(|row| rows.weight(row)).sum();
        let shares = parallel::tabulate(len, |row| rows.weight(row) / total);
        let mut example = vec![0; rows.strata];
        (0..len).for_each(|row| example[rows.stratum_of(row)] = row);
        let each = (TASK / 8).div_ceil(len);
        let outputs = self.values[start..]
            .chunks_mut(each * len)
            .zip(self.rounded[start..].chunks_mut(each * len));
        let found =
            parallel::map(columns.chunks(each).zip(outputs), |(columns, (out, rounded))| {
                let outputs = out.chunks_mut(len).zip(rounded.chunks_mut(len));
                let one = |(column, (out, rounded)): (&&dyn Column, (&mut [f64], &mut [i16]))| {
                    column.read(0, out);
                    let varies = (0..len).any(|row| out[row] != out[example[rows.stratum_of(row)]]);
                    let scaling = standardise(out, rounded, &shares);
                    Scaling { scale: scaling.scale * f64::from(varies), ..scaling }
                };
                columns.iter().zip(outputs).map(one).collect::<Vec<_>>()
            });
        self.scalings.extend(found.concat());
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline(always)]
    pub fn column(&self, index: usize) -> &[f64] {
        &self.values[index * self.rows..][..self.rows]
    }

    /// How many columns a task takes, if it reads `reads` numbers for each of theirs.
    fn columns_for_a_task(&self, reads: usize) -> usize {
        TASK.div_ceil(reads * self.rows).next_multiple_of(4)
    }

    /// The sum of some columns, each times its coefficient.
    pub fn combine(&self, terms: &[(usize, f64)]) -> Vec<f64> {
        let add = |terms: &[(usize, f64)], rows: Range<usize>, out: &mut [f64]| {
            Isa::run(
                #[inline(always)]
                |_| {
                    let (fours, rest) = terms.as_chunks::<4>();
                    for [a, b, c, d] in fours {
                        let of = |term: &(usize, f64)| &self.column(term.0)[rows.clone()];
                        let values = of(a).iter().zip(of(b)).zip(of(c).iter().zip(of(d)));
                        for (out, ((w, x), (y, z))) in out.iter_mut().zip(values) {
                            *out += (a.1 * w + b.1 * x) + (c.1 * y + d.1 * z);
                        }
                    }
                    for &(index, b) in rest {
                        add_scaled(out, b, &self.column(index)[rows.clone()]);
                    }
                },
            )
        };
        let mut total = vec![0.0; self.rows];
        if self.rows > 2 * parallel::BLOCK {
            let tasks = parallel::blocks(self.rows).zip(total.chunks_mut(parallel::BLOCK));
            parallel::map(tasks, |(rows, out)| add(terms, rows, out));
            return total;
        }
        let parts = parallel::map(terms.chunks(self.columns_for_a_task(1)), |terms| {
            let mut part = vec![0.0; self.rows];
            add(terms, 0..self.rows, &mut part);
            part
        });
        parts.iter().for_each(|part| add_scaled(&mut total, 1.0, part));
        total
    }

    /// The product of each of some columns with `vector`.
    pub fn products(&self, columns: &[usize], vector: &[f64]) -> Vec<f64> {
        let parts = parallel::map(columns.chunks(self.columns_for_a_task(1)), |columns| {
            let of_four = |some: &[usize]| {
                four_products(vector, from_fn(|k| self.column(some[k.min(some.len() - 1)])))
            };
            columns.chunks(4).flat_map(of_four).take(columns.len()).collect::<Vec<_>>()
        });
        parts.concat()
    }

    /// The same with four vectors at once, which reads the columns once.
    pub fn cross_products(&self, columns: &[usize], vectors: [&[f64]; 4]) -> Vec<[f64; 4]> {
        let parts = parallel::map(columns.chunks(self.columns_for_a_task(2)), |columns| {
            columns.iter().map(|&own| four_products(self.column(own), vectors)).collect::<Vec<_>>()
        });
        parts.concat()
    }

    /// For each of some columns, a little more than the size of its product with `vector`.
    pub fn product_bounds(&self, columns: &[usize], vector: &[f64]) -> Vec<f64> {
        let length: f64 = vector.iter().map(|value| value.abs()).sum();
        let single: Vec<f32> = vector.iter().map(|value| (value / length) as f32).collect();
        let size = self.columns_for_a_task(1);
        let parts = parallel::map(columns.chunks(size), |columns| {
            let bound = |&own: &usize| {
                let product =
                    rounded_product(&self.rounded[own * self.rows..][..self.rows], &single);
                // Rounding a value costs half a unit, and single precision under a tenth.
                (product.abs() + 0.6) * self.scalings[own].step * length
            };
            columns.iter().map(bound).collect::<Vec<_>>()
        });
        if length > 0.0 { parts.concat() } else { vec![0.0; columns.len()] }
    }
}

fn standardise(values: &mut [f64], rounded: &mut [i16], shares: &[f64]) -> Scaling {
    Isa::run(
        #[inline(always)]
        |isa| {
            let first = values[0];
            let (mut ranges, (eights, rest)) = ([0.0; 8], values.as_chunks::<8>());
            let widen = |range: &mut f64, value: &f64| {
                let distance = (value - first).abs();
                *range = if distance > *range { distance } else { *range };
            };
            eights.iter().for_each(|own| (0..8).for_each(|k| widen(&mut ranges[k], &own[k])));
            rest.iter().for_each(|value| widen(&mut ranges[0], value));
            // On this scale, no square can overflow.
            let range = ranges.into_iter().fold(f64::MIN_POSITIVE, f64::max);
            let inverse = range.recip();
            values.iter_mut().for_each(|value| *value = (*value - first) * inverse);
            let mean = isa.dot(values, shares);
            let (mut squares, (quads, rest)) = (isa.splat(0.0), values.as_chunks::<4>());
            for (&quad, &shares) in quads.iter().zip(shares.as_chunks::<4>().0) {
                let deviation = isa.quad(quad) - mean;
                squares = squares.plus_product(deviation * deviation, isa.quad(shares));
            }
            let last = rest.iter().zip(&shares[4 * quads.len()..]);
            let last: f64 = last.map(|(value, share)| share * (value - mean).powi(2)).sum();
            let deviation = (squares.sum() + last).sqrt();
            let inverse = if deviation > 0.0 { deviation.recip() } else { 0.0 };
            let levels = LEVELS / (1.0 + mean.abs());
            for (value, rounded) in values.iter_mut().zip(rounded) {
                // Adding this leaves the nearest whole number in the lowest bits.
                const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
                *rounded = ((*value - mean) * levels + ROUNDER).to_bits() as i16;
                *value = (*value - mean) * inverse;
            }
            Scaling { mean: first + mean * range, scale: deviation * range, step: inverse / levels }
        },
    )
}

fn four_products(one: &[f64], four: [&[f64]; 4]) -> [f64; 4] {
    crate::watch::spend(4 * one.len());
    Isa::run(
        #[inline(always)]
        |isa| {
            let eights = one.as_chunks::<4>().0.as_chunks::<2>().0;
            let count = eights.len();
            let of = |k: usize| &four[k].as_chunks::<4>().0.as_chunks::<2>().0[..count];
            let (others, mut sums) = ([of(0), of(1), of(2), of(3)], [[isa.splat(0.0); 2]; 4]);
            for (index, own) in eights.iter().enumerate() {
                for (sums, other) in sums.iter_mut().zip(&others) {
                    for half in 0..2 {
                        sums[half] = sums[half]
                            .plus_product(isa.quad(own[half]), isa.quad(other[index][half]));
                    }
                }
            }
            let done = 8 * count;
            let mut products = [0.0; 4];
            for k in 0..4 {
                products[k] = (sums[k][0] + sums[k][1]).sum() + dot(&one[done..], &four[k][done..]);
            }
            products
        },
    )
}

/// No sum in single precision has more than 32 terms.
fn rounded_product(column: &[i16], vector: &[f32]) -> f64 {
    Isa::run(
        #[inline(always)]
        |_| {
            let ((groups, rest), (weights, last)) =
                (column.as_chunks::<32>(), vector.as_chunks::<32>());
            let mut totals = [0.0f64; 32];
            for (groups, weights) in groups.chunks(32).zip(weights.chunks(32)) {
                let mut sums = [0.0f32; 32];
                for (group, weights) in groups.iter().zip(weights) {
                    (0..32).for_each(|k| sums[k] += f32::from(group[k]) * weights[k]);
                }
                (0..32).for_each(|k| totals[k] += f64::from(sums[k]));
            }
            let last = rest.iter().zip(last).map(|(&x, &weight)| f64::from(x) * f64::from(weight));
            crate::linalg::total(&totals) + last.sum::<f64>()
        },
    )
}
