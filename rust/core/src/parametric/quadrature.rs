//! Twelve-point Gauss-Legendre quadrature.

use std::f64::consts::PI;
use std::sync::LazyLock;

const ORDER: usize = 12;

/// The roots of the Legendre polynomial, by Newton's method on its recurrence, and their weights.
static RULE: LazyLock<[(f64, f64); ORDER]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let (mut x, mut slope) = (-(PI * (index as f64 + 0.75) / (ORDER as f64 + 0.5)).cos(), 0.0);
        for _ in 0..8 {
            let (below, value) = (2..=ORDER)
                .map(|k| k as f64)
                .fold((1.0, x), |(a, b), k| (b, ((2.0 * k - 1.0) * x * b - (k - 1.0) * a) / k));
            slope = ORDER as f64 * (below - x * value) / (1.0 - x * x);
            x -= value / slope;
        }
        (x, 2.0 / ((1.0 - x * x) * slope * slope))
    })
});

/// Increasing nodes between `low` and `high`, with their weights.
pub fn gauss_legendre(low: f64, high: f64) -> impl Iterator<Item = (f64, f64)> {
    let half = 0.5 * (high - low);
    RULE.iter().map(move |&(node, weight)| (low + half * (1.0 + node), half * weight))
}
