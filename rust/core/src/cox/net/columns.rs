//! The one copy of a penalised model's covariates: column by column, with mean 0 and variance 1.

use std::array::from_fn;
use std::ops::Range;

use crate::linalg::{Isa, add_scaled, dot, prefetch};
use crate::parallel;
use crate::risk::Rows;
use crate::table::Column;

/// The numbers that one task reads. Fewer are not worth waking a thread for.
const TASK: usize = 1 << 18;
/// A column whose rounded copy has larger steps has an outlier, and is never read roughly.
const COARSEST: f64 = 1e-3;
/// The vectors that one read of the columns is multiplied by.
pub const VECTORS: usize = 16;
/// The largest of a column's rounded values.
const LEVELS: f64 = 32_000.0;

#[derive(Debug, Clone, Copy, Default)]
pub struct Scaling {
    pub mean: f64,
    /// The standard deviation, or zero for a column that is constant within every stratum.
    pub scale: f64,
    /// What one unit of the rounded copy stands for.
    pub(super) step: f64,
    /// The root of the stored column's sum of squares.
    pub(super) length: f64,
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
        let parts =
            parallel::map(terms.chunks(TASK.div_ceil(self.rows).next_multiple_of(4)), |terms| {
                let mut part = vec![0.0; self.rows];
                add(terms, 0..self.rows, &mut part);
                part
            });
        parts.iter().for_each(|part| add_scaled(&mut total, 1.0, part));
        total
    }

    fn rounded(&self, index: usize) -> &[i16] {
        &self.rounded[index * self.rows..][..self.rows]
    }

    /// Whether some columns are too many for the cache, and their rounded copies stand for them well.
    pub fn may_be_read_roughly(&self, columns: &[usize]) -> bool {
        columns.len() * self.rows > 1 << 20
            && columns.iter().all(|&j| self.scalings[j].step < COARSEST)
    }

    /// [`Self::combine`] of the rounded columns.
    pub fn combine_rounded(&self, terms: &[(usize, f64)]) -> Vec<f64> {
        let unit = terms.iter().fold(1e-300, |most: f64, own| most.max(own.1.abs()));
        parallel::concat(parallel::pieces(self.rows, 4096).map(|rows| (rows.len(), rows)), |rows| {
            let mut sums = vec![0.0f32; rows.len()];
            Isa::run(
                #[inline(always)]
                |_| {
                    for some in terms.chunks(4) {
                        let of = |k: usize| &self.rounded(some[k % some.len()].0)[rows.clone()];
                        let factor = |k: usize| {
                            some.get(k)
                                .map_or(0.0, |&(j, b)| (b / unit * self.scalings[j].step) as f32)
                        };
                        let [a, b, c, d] = [factor(0), factor(1), factor(2), factor(3)];
                        let values = of(0).iter().zip(of(1)).zip(of(2).iter().zip(of(3)));
                        for (out, ((&w, &x), (&y, &z))) in sums.iter_mut().zip(values) {
                            *out += (a * f32::from(w) + b * f32::from(x))
                                + (c * f32::from(y) + d * f32::from(z));
                        }
                    }
                },
            );
            sums.into_iter().map(move |sum| unit * f64::from(sum))
        })
    }

    /// For each of some columns, `N` sums over the rows. `add(columns, rows, out)` adds a tile's part.
    fn sums<const N: usize>(
        &self,
        columns: &[usize],
        add: impl Fn(&[usize], Range<usize>, &mut [[f64; N]]) + Sync,
    ) -> Vec<[f64; N]> {
        // A tile's part of a vector stays in the cache while its columns go by.
        let tallest = parallel::BLOCK / N.isqrt();
        let blocks =
            self.rows.div_ceil(tallest).next_multiple_of(1 + usize::from(self.rows > tallest));
        let height = self.rows.div_ceil(blocks);
        let groups = parallel::pieces(
            columns.len(),
            (TASK / N.isqrt()).div_ceil(height).next_multiple_of(4),
        );
        let tiles = groups.flat_map(|own| {
            parallel::pieces(self.rows, height).map(move |rows| (own.clone(), rows))
        });
        let parts = parallel::map(tiles, |(own, rows)| {
            let mut part = vec![[0.0; N]; own.len()];
            add(&columns[own.clone()], rows, &mut part);
            (own, part)
        });
        let mut total = vec![[0.0; N]; columns.len()];
        for (own, part) in parts {
            add_scaled(total[own].as_flattened_mut(), 1.0, part.as_flattened());
        }
        total
    }

    /// The product of each of some columns with `vector`.
    pub fn products(&self, columns: &[usize], vector: &[f64]) -> Vec<f64> {
        let add = |columns: &[usize], rows: Range<usize>, out: &mut [[f64; 1]]| {
            for (some, out) in columns.chunks(4).zip(out.as_flattened_mut().chunks_mut(4)) {
                let four = from_fn(|k| &self.column(some[k % some.len()])[rows.clone()]);
                add_scaled(out, 1.0, &four_products(&vector[rows.clone()], four));
            }
        };
        self.sums(columns, add).into_flattened()
    }

    /// The same with up to [`VECTORS`] at once, which reads the columns once.
    pub fn cross_products(&self, columns: &[usize], vectors: &[Vec<f64>]) -> Vec<[f64; VECTORS]> {
        self.sums(columns, |columns, rows, out| {
            for (&own, out) in columns.iter().zip(out) {
                for (some, out) in vectors.chunks(4).zip(out.as_chunks_mut().0) {
                    let four = from_fn(|k| &some[k % some.len()][rows.clone()]);
                    *out = four_products(&self.column(own)[rows.clone()], four);
                }
            }
        })
    }

    /// [`Self::products`] of the rounded columns, and how many of their steps those may be off by.
    pub fn rounded_products(&self, columns: &[usize], vector: &[f64]) -> (Vec<f64>, f64) {
        let length = vector.iter().map(|value| value.abs()).sum::<f64>().max(1e-300);
        let single: Vec<f32> = vector.iter().map(|value| (value / length) as f32).collect();
        let found = self.sums(columns, |columns, rows, out| {
            for (&own, out) in columns.iter().zip(out) {
                let column = &self.rounded(own)[rows.clone()];
                let steps = rounded_product(column, &single[rows.clone()]);
                *out = [steps * self.scalings[own].step * length];
            }
        });
        // Rounding a value costs half a step, and single precision under a tenth.
        (found.into_flattened(), 0.6 * length)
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
            for own in eights {
                for k in 0..8 {
                    widen(&mut ranges[k], &own[k]);
                }
            }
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
            let (step, length) = (inverse / levels, isa.dot(values, values).sqrt());
            Scaling { mean: first + mean * range, scale: deviation * range, step, length }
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

/// No sum in single precision has more than 36 terms.
fn rounded_product(column: &[i16], vector: &[f32]) -> f64 {
    Isa::run(
        #[inline(always)]
        |_| {
            let ((groups, rest), (weights, last)) =
                (column.as_chunks::<32>(), vector.as_chunks::<32>());
            let mut total = 0.0;
            for (groups, weights) in groups.chunks(32).zip(weights.chunks(32)) {
                let mut sums = [0.0f32; 32];
                for (group, weights) in groups.iter().zip(weights) {
                    prefetch(group.as_ptr().wrapping_add(1024));
                    for k in 0..32 {
                        sums[k] += f32::from(group[k]) * weights[k];
                    }
                }
                // Kept apart, so that the compiler vectorises the loop above eight wide.
                let sums = std::hint::black_box(sums);
                let mut halves = [0.0f64; 8];
                for k in 0..8 {
                    halves[k] = f64::from((sums[k] + sums[k + 8]) + (sums[k + 16] + sums[k + 24]));
                }
                total += crate::linalg::total(&halves);
            }
            for (&x, &weight) in rest.iter().zip(last) {
                total += f64::from(x) * f64::from(weight);
            }
            total
        },
    )
}
