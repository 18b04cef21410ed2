//! A tail that is costly to integrate, interpolated for the many rows that share its shape.

use std::array::from_fn;
use std::f64::consts::PI;
use std::sync::OnceLock;

use super::jet::Jet;

const NODES: usize = 14;
/// On each side of zero.
const PANELS: usize = 32;
/// The most that a series' last terms may be, against its first and 1.
const TOLERANCE: f64 = 1e-12;
/// With fewer rows, the nodes cost as much as the rows would.
const FEWEST_ROWS: usize = 2000;

/// Chebyshev series of a value, its two slopes and its three second derivatives.
type Panel = [[f64; 6]; NODES];

/// Of one smooth function of a point and a shape, at one shape. A panel is made when it is first used.
pub struct Tails(Vec<OnceLock<Option<Panel>>>);

impl Tails {
    pub fn for_rows(rows: usize) -> Self {
        Self(vec![OnceLock::new(); if rows < FEWEST_ROWS { 0 } else { 2 * PANELS }])
    }

    /// `exact(point, shape)`, which may have a kink at a point of zero. `None` where it is not tabulated.
    #[inline(always)]
    pub fn at<const N: usize>(
        &self,
        (point, shape): (Jet<N>, Jet<N>),
        exact: impl Fn(Jet<2>, Jet<2>) -> Jet<2>,
    ) -> Option<Jet<N>> {
        let width = 0.5f64.copysign(point.value) / shape.value.abs().max(1.0);
        let place = Some(point.value / width).filter(|&place| place < PANELS as f64)?;
        let (index, shape_alone) = (place as usize, Jet::variable(shape.value, 1));
        let of_place =
            |place: f64| exact(Jet::variable(width * (index as f64 + place), 0), shape_alone);
        let panel =
            self.0.get(2 * index + usize::from(width < 0.0))?.get_or_init(|| series(of_place));
        let (x, mut next, mut after) = (2.0 * (place - index as f64) - 1.0, [0.0; 6], [0.0; 6]);
        for terms in panel.as_ref()?.iter().rev() {
            (next, after) = (from_fn(|k| terms[k] + 2.0 * x * next[k] - after[k]), next);
        }
        let [value, by_point, by_shape, twice, mixed, twice_by_shape] =
            from_fn(|k| next[k] - x * after[k]);
        let cross = (point - point.value) * (shape - shape.value) * mixed;
        Some(
            point.through(value, by_point, twice)
                + shape.through(0.0, by_shape, twice_by_shape)
                + cross,
        )
    }
}

/// On the places from 0 to 1. `None` unless it has converged.
fn series(exact: impl Fn(f64) -> Jet<2>) -> Option<Panel> {
    let angle = |node: usize| PI * (node as f64 + 0.5) / NODES as f64;
    let values: Panel = from_fn(|node| {
        let Jet { value, gradient, hessian } = exact(0.5 * (1.0 + angle(node).cos()));
        [value, gradient[0], gradient[1], hessian[0][0], hessian[0][1], hessian[1][1]]
    });
    let terms: Panel = from_fn(|order| {
        let cosines: [f64; NODES] = from_fn(|node| (order as f64 * angle(node)).cos());
        let scale = if order == 0 { 1.0 } else { 2.0 } / NODES as f64;
        from_fn(|k| {
            scale * values.iter().zip(cosines).map(|(own, cosine)| own[k] * cosine).sum::<f64>()
        })
    });
    let has_converged = |k: usize| {
        terms[NODES - 2..].iter().all(|last| last[k].abs() <= TOLERANCE * (1.0 + terms[0][k].abs()))
    };
    (0..6).all(has_converged).then_some(terms)
}
