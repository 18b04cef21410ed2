//! Dense algebra on short vectors and small symmetric matrices.

mod cholesky;
mod coded;
mod elementary;
mod exponential;
mod gram;
mod lanes;
mod panels;
mod quad;
mod skeleton;
mod sums;

pub use cholesky::{Cholesky, REDUNDANT, quadratic_form};
pub use coded::{CACHED_ROWS, CodedMatrix};
pub use elementary::exponentiate;
pub use exponential::exponential;
pub use gram::Gram;
pub use lanes::{Lanes, RowMatrix, vectorised};
pub(crate) use panels::for_each_panel;
pub use panels::{Panel, RowSet, Strided};
pub use quad::{Isa, Quad, prefetch};
pub use skeleton::{Piece, Points, skeleton};
pub use sums::{Compensated, LogSum, total};

pub type Matrix = nalgebra::DMatrix<f64>;

/// A column, which lies in one piece.
pub fn column(matrix: &Matrix, index: usize) -> &[f64] {
    &matrix.as_slice()[index * matrix.nrows()..][..matrix.nrows()]
}

/// The first `size` rows and columns.
pub fn leading(matrix: &Matrix, size: usize) -> Matrix {
    Matrix::from_fn(size, size, |i, j| matrix[(i, j)])
}

pub fn is_finite(matrix: &Matrix) -> bool {
    matrix.as_slice().iter().all(|value| value.is_finite())
}

/// The sum of `size` x `size` matrices, taken in order.
pub fn sum_matrices(size: usize, terms: impl IntoIterator<Item = Matrix>) -> Matrix {
    terms
        .into_iter()
        .reduce(|total, term| total + term)
        .unwrap_or_else(|| Matrix::zeros(size, size))
}

/// A step at which the trapezoid rule is good to about 1e-13, for an integrand whose logarithm has
/// this `curvature` at its mode and terms no steeper than `exp(steepness x)`.
///
/// The error is the Fourier transform at `2 pi / step`. That falls like a normal density near zero,
/// and like `exp(-pi x / (2 steepness))` far out.
pub fn trapezoid_step(curvature: f64, steepness: f64) -> f64 {
    std::f64::consts::TAU / (62.0 * curvature + (21.0 * steepness).powi(2)).sqrt()
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// [`dot`] for long vectors.
pub fn quick_dot(a: &[f64], b: &[f64]) -> f64 {
    Isa::run(
        #[inline(always)]
        |isa| isa.dot(a, b),
    )
}

/// `total += scale * values`.
#[inline(always)]
pub fn add_scaled(total: &mut [f64], scale: f64, values: &[f64]) {
    total.iter_mut().zip(values).for_each(|(total, value)| *total += scale * value);
}
