//! Chebyshev series on panels, at many points.

use super::{Columns, add};

/// A matrix with a row for each point, and `terms` columns for each of `panels`. A row has the
/// Chebyshev polynomials at its `position`, from -1 to 1, in the columns of its `panel`.
#[derive(Debug, Clone, Copy)]
pub struct Interpolation<'a> {
    pub panel: &'a [u32],
    pub position: &'a [f64],
    pub panels: usize,
    pub terms: usize,
}

impl Interpolation<'_> {
    pub fn apply(&self, x: Columns, transposed: bool) -> Vec<f64> {
        if transposed && x.count == 1 && self.terms.is_multiple_of(4) {
            return self.sums(x.values);
        }
        x.by_columns(
            || self.of_columns(x, 0, transposed),
            #[inline(always)]
            |column| self.of_columns(x, column, transposed),
        )
    }

    /// The transpose on one vector, four terms at a time: T(k + 4) = 2 T(4) T(k) - T(k - 4).
    fn sums(&self, values: &[f64]) -> Vec<f64> {
        crate::watch::spend(self.terms * self.panel.len());
        let quads = self.terms / 4;
        let mut series = vec![[0.0; 4]; self.panels * quads];
        for ((&panel, &x), &own) in self.panel.iter().zip(self.position).zip(values) {
            let second = 2.0 * x * x - 1.0;
            let (third, fourth) = (2.0 * x * second - x, 2.0 * second * second - 1.0);
            let (mut before, mut value) = ([fourth, third, second, x], [1.0, x, second, third]);
            for term in &mut series[panel as usize * quads..][..quads] {
                add(term, own, value);
                let next = std::array::from_fn(|k| 2.0 * fourth * value[k] - before[k]);
                (before, value) = (value, next);
            }
        }
        series.into_flattened()
    }

    #[inline(always)]
    fn of_columns<const N: usize>(
        &self,
        x: Columns,
        column: usize,
        transposed: bool,
    ) -> Vec<[f64; N]> {
        crate::watch::spend(N * self.terms * self.panel.len());
        let size = self.panels * self.terms;
        let mut series: Vec<[f64; N]> =
            (0..size).map(|row| if transposed { [0.0; N] } else { x.piece(row, column) }).collect();
        let mut values = Vec::with_capacity(if transposed { 0 } else { self.panel.len() });
        for (point, (&panel, &position)) in self.panel.iter().zip(self.position).enumerate() {
            let mut own = if transposed { x.piece(point, column) } else { [0.0; N] };
            let (mut before, mut value) = (position, 1.0);
            for term in &mut series[panel as usize * self.terms..][..self.terms] {
                if transposed {
                    add(term, value, own)
                } else {
                    add(&mut own, value, *term)
                }
                (before, value) = (value, 2.0 * position * value - before);
            }
            values.extend((!transposed).then_some(own));
        }
        if transposed { series } else { values }
    }
}
