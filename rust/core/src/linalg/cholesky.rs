//! Symmetric systems that may have redundant columns.

use faer::Par;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::{
    LdltRegularization, cholesky_in_place, cholesky_in_place_scratch,
};
use faer::linalg::cholesky::ldlt::solve::solve_in_place;

use super::{Matrix, dot};
use crate::{parallel, watch};

/// A column is redundant when the earlier ones leave less than this share of its variance.
pub const REDUNDANT: f64 = 1e-11;

/// Takes the place of a redundant column's pivot, which holds that unknown at zero.
const HELD: f64 = 1e100;

/// The factor of a positive semi-definite matrix, without its redundant columns. Of columns that
/// depend on each other, the last one goes.
pub struct Cholesky {
    size: usize,
    candidates: Vec<usize>,
    scale: Vec<f64>,
    factor: Matrix,
}

impl Cholesky {
    /// Factors the rows and columns of `matrix` that are listed in `columns`.
    pub fn new(matrix: &Matrix, columns: &[usize], tolerance: f64) -> Self {
        let usable = |&j: &usize| matrix[(j, j)].is_normal() && matrix[(j, j)] > 0.0;
        let mut candidates: Vec<usize> = columns.iter().copied().filter(usable).collect();
        let mut scale: Vec<f64> =
            candidates.iter().map(|&j| matrix[(j, j)].sqrt().recip()).collect();
        let count = candidates.len();
        watch::spend(count.pow(3));
        let mut factor = Matrix::from_fn(count, count, |i, j| {
            matrix[(candidates[i], candidates[j])] * scale[i] * scale[j]
        });
        let hold = LdltRegularization {
            dynamic_regularization_signs: Some(&vec![1; count]),
            dynamic_regularization_delta: HELD,
            dynamic_regularization_epsilon: tolerance,
        };
        let scratch = cholesky_in_place_scratch::<f64>(count, Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(scratch);
        let stack = MemStack::new(&mut scratch);
        if cholesky_in_place(factor.as_mut(), hold, Par::Seq, stack, Default::default()).is_err() {
            (candidates, scale, factor) = (Vec::new(), Vec::new(), Matrix::new());
        }
        for (j, scale) in scale.iter_mut().enumerate() {
            if factor[(j, j)] > 2.0 {
                *scale = 0.0;
            }
        }
        Self { size: matrix.nrows(), candidates, scale, factor }
    }

    /// Factors the whole of `matrix`.
    pub fn of(matrix: &Matrix) -> Self {
        Self::new(matrix, &(0..matrix.nrows()).collect::<Vec<_>>(), REDUNDANT)
    }

    /// The columns that are not redundant.
    pub fn kept(&self) -> Vec<usize> {
        self.candidates
            .iter()
            .zip(&self.scale)
            .filter(|(_, s)| **s > 0.0)
            .map(|(j, _)| *j)
            .collect()
    }

    /// Of the kept rows and columns.
    pub fn log_determinant(&self) -> f64 {
        let kept = self.scale.iter().enumerate().filter(|(_, scale)| **scale > 0.0);
        kept.map(|(j, scale)| self.factor[(j, j)].ln() - 2.0 * scale.ln()).sum()
    }

    fn solve_many(&self, count: usize, right: impl Fn(usize, usize) -> f64) -> Matrix {
        let mut scaled = Matrix::from_fn(self.candidates.len(), count, |i, j| {
            right(self.candidates[i], j) * self.scale[i]
        });
        let pivots = self.factor.diagonal();
        for block in parallel::pieces(count, 128) {
            watch::spend(block.len() * self.size * self.size);
            let block = scaled.as_mut().subcols_mut(block.start, block.len());
            solve_in_place(self.factor.as_ref(), pivots, block, Par::Seq, MemStack::new(&mut []));
        }
        let mut solution = Matrix::zeros(self.size, count);
        for (i, &row) in self.candidates.iter().enumerate() {
            (0..count).for_each(|j| solution[(row, j)] = scaled[(i, j)] * self.scale[i]);
        }
        solution
    }

    /// The solution that is zero outside the kept columns.
    pub fn solve(&self, right: &[f64]) -> Vec<f64> {
        self.solve_many(1, |i, _| right[i]).col_as_slice(0).to_vec()
    }

    /// The generalised inverse that is zero outside the kept rows and columns.
    pub fn inverse(&self) -> Matrix {
        let inverse = self.solve_many(self.size, |i, j| f64::from(i == j));
        Matrix::from_fn(self.size, self.size, |i, j| inverse[(i.max(j), i.min(j))])
    }
}

/// The chi-square statistic `u' V^- u` and its degrees of freedom, the rank of `V`.
pub fn quadratic_form(vector: &[f64], variance: &Matrix) -> (f64, usize) {
    let factor = Cholesky::of(variance);
    (dot(vector, &factor.solve(vector)), factor.kept().len())
}
