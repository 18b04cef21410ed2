//! The inverse of `X' diag(expected) X` for the coefficients that may move, with `X` centred within
//! strata. That is near their information, and stays near it for several penalties. So it is kept,
//! and changed by a sweep of rank one as each column comes or goes.

use super::columns::{Standardised, VECTORS};
use crate::linalg::{Isa, add_scaled};
use crate::risk::Rows;

/// The share by which the diagonal is raised, so that redundant columns have an inverse.
const JITTER: f64 = 1e-7;
const ABSENT: usize = usize::MAX;

/// The rows of a symmetric matrix, up to the diagonal.
type Triangle = Vec<Vec<f64>>;

pub struct Preconditioner {
    weights: Vec<f64>,
    /// The columns that have been in, and their cross-products.
    known: Vec<usize>,
    products: Triangle,
    /// Each column's place in `known`, and in `members`.
    places: Vec<[usize; 2]>,
    members: Vec<usize>,
    inverse: Triangle,
}

impl Preconditioner {
    pub fn new(expected: &[f64], columns: usize) -> Self {
        let (weights, places) = (expected.to_vec(), vec![[ABSENT; 2]; columns]);
        Self { weights, known: vec![], products: vec![], places, members: vec![], inverse: vec![] }
    }

    /// Past this many columns it would cost more than it saves.
    pub fn most_columns(rows: usize) -> usize {
        (2 * rows).min(2000)
    }

    /// What making it anew costs, in evaluations of the score.
    pub fn cost(rows: usize, columns: usize) -> usize {
        2 + columns / 12 + columns * columns / (6 * rows)
    }

    /// Makes it that of `columns`, with each one's `ridge` added to the diagonal.
    pub fn set(&mut self, table: &Standardised, rows: &Rows, columns: &[usize], ridge: &[f64]) {
        let mut stays = vec![false; self.members.len()];
        for &column in columns {
            stays.get_mut(self.places[column][1]).into_iter().for_each(|own| *own = true);
        }
        let leaving = self.members.iter().zip(stays).filter(|own| !own.1).map(|own| *own.0);
        leaving.collect::<Vec<_>>().into_iter().for_each(|column| self.remove(column));
        let new: Vec<usize> =
            columns.iter().copied().filter(|&own| self.places[own][0] == ABSENT).collect();
        new.chunks(VECTORS).for_each(|some| self.learn(table, rows, some));
        for (&column, &ridge) in columns.iter().zip(ridge) {
            if self.places[column][1] == ABSENT {
                self.add(column, ridge);
            }
        }
    }

    fn learn(&mut self, table: &Standardised, rows: &Rows, some: &[usize]) {
        let vectors: Vec<_> =
            some.iter().map(|&own| self.weighted(table.column(own), rows)).collect();
        self.known.extend(some);
        let found = table.cross_products(&self.known, &vectors);
        for (k, &column) in some.iter().enumerate() {
            self.places[column][0] = self.products.len();
            self.products.push(found[..=self.products.len()].iter().map(|own| own[k]).collect());
        }
    }

    fn weighted(&self, column: &[f64], rows: &Rows) -> Vec<f64> {
        let terms = self.weights.iter().zip(column);
        let mean = |[weight, sum]: [f64; 2]| if weight > 0.0 { sum / weight } else { 0.0 };
        let Some(stratum) = rows.stratum else {
            let sum = crate::linalg::quick_dot(&self.weights, column);
            let mean = mean([crate::linalg::total(&self.weights), sum]);
            return terms.map(|(weight, x)| weight * (x - mean)).collect();
        };
        let mut sums = vec![[0.0; 2]; rows.strata];
        for ((&weight, &x), &own) in terms.clone().zip(stratum) {
            add_scaled(&mut sums[own as usize], weight, &[1.0, x]);
        }
        terms
            .zip(stratum)
            .map(|((weight, x), &own)| weight * (x - mean(sums[own as usize])))
            .collect()
    }

    fn add(&mut self, column: usize, ridge: f64) {
        let own = self.places[column][0];
        let product = |other: &usize| entry(&self.products, own, self.places[*other][0]);
        let border: Vec<f64> = self.members.iter().map(product).collect();
        let (mut solved, diagonal) = (times(&self.inverse, &border), self.products[own][own].abs());
        let least = JITTER * diagonal + 1e-14 * crate::linalg::total(&self.weights);
        let pivot = (diagonal + ridge - crate::linalg::dot(&border, &solved)).max(0.0) + least;
        add_square(&mut self.inverse, pivot.recip(), &solved);
        solved.push(-1.0);
        self.inverse.push(solved.into_iter().map(|value| -value / pivot).collect());
        self.places[column][1] = self.members.len();
        self.members.push(column);
    }

    pub fn remove(&mut self, column: usize) {
        let (place, size) = (self.places[column][1], self.members.len());
        let own: Vec<f64> = (0..size).map(|other| entry(&self.inverse, place, other)).collect();
        add_square(&mut self.inverse, -own[place].recip(), &own);
        // The last member takes its place.
        let mut last = self.inverse.pop().unwrap_or_default();
        last.swap_remove(place);
        for (other, value) in last.into_iter().enumerate().filter(|_| place + 1 < size) {
            self.inverse[place.max(other)][place.min(other)] = value;
        }
        self.members.swap_remove(place);
        self.members.get(place).inspect(|&&moved| self.places[moved][1] = place);
        self.places[column][1] = ABSENT;
    }

    /// Multiplies `vector`, which has a value for each of `columns`. Those that are not in get zero.
    pub fn apply(&self, columns: &[usize], vector: &mut [f64]) {
        let mut own = vec![0.0; self.members.len()];
        for (&column, &value) in columns.iter().zip(&*vector) {
            own.get_mut(self.places[column][1]).into_iter().for_each(|out| *out = value);
        }
        let product = times(&self.inverse, &own);
        for (&column, out) in columns.iter().zip(vector) {
            *out = *product.get(self.places[column][1]).unwrap_or(&0.0);
        }
    }
}

fn entry(matrix: &Triangle, i: usize, j: usize) -> f64 {
    matrix[i.max(j)][i.min(j)]
}

fn times(matrix: &Triangle, vector: &[f64]) -> Vec<f64> {
    crate::watch::spend(vector.len().pow(2));
    let mut product = vec![0.0; vector.len()];
    Isa::run(
        #[inline(always)]
        |isa| {
            for (i, row) in matrix.iter().enumerate() {
                let eights = row[..i].as_chunks::<4>().0.as_chunks::<2>().0;
                let (done, factor) = (8 * eights.len(), isa.splat(vector[i]));
                let (values, mut sums) = (vector.as_chunks::<4>().0, [isa.splat(0.0); 2]);
                let outputs = product.as_chunks_mut::<4>().0.as_chunks_mut::<2>().0;
                for ((own, values), out) in
                    eights.iter().zip(values.as_chunks::<2>().0).zip(outputs)
                {
                    for half in 0..2 {
                        let own = isa.quad(own[half]);
                        sums[half] = sums[half].plus_product(own, isa.quad(values[half]));
                        out[half] = isa.quad(out[half]).plus_product(own, factor).values;
                    }
                }
                add_scaled(&mut product[done..i], vector[i], &row[done..]);
                product[i] +=
                    (sums[0] + sums[1]).sum() + crate::linalg::dot(&row[done..], &vector[done..]);
            }
        },
    );
    product
}

fn add_square(matrix: &mut Triangle, weight: f64, vector: &[f64]) {
    Isa::run(
        #[inline(always)]
        |_| {
            for (row, value) in matrix.iter_mut().zip(vector) {
                add_scaled(row, weight * value, vector);
            }
        },
    )
}
