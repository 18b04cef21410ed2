//! A quasi-Newton step that takes no coefficient across zero.

use super::preconditioner::Preconditioner;
use crate::linalg::{add_scaled, quick_dot as dot};

/// A step bends at most so many times, each where a coefficient reaches zero.
const BENDS: usize = 64;

/// An earlier step, and how much the score fell over it.
#[derive(Clone)]
pub struct Secant {
    pub step: Vec<f64>,
    pub fall: Vec<f64>,
}

/// All have a value for each of the columns that may move.
pub struct Free<'a> {
    pub columns: &'a [usize],
    pub coefficients: Vec<f64>,
    pub score: Vec<f64>,
    /// The sign that each must keep, or zero if either will do.
    pub signs: Vec<f64>,
    /// The inverse of a rough information's diagonal, for want of a preconditioner.
    pub diagonal: Vec<f64>,
    pub secants: Vec<Secant>,
    pub preconditioner: Option<&'a mut Preconditioner>,
}

impl Free<'_> {
    fn precondition(&self, vector: &mut [f64]) {
        match &self.preconditioner {
            Some(own) => own.apply(self.columns, vector),
            None => vector.iter_mut().zip(&self.diagonal).for_each(|(x, scale)| *x *= scale),
        }
    }

    /// The two loops of limited-memory BFGS (Nocedal 1980).
    fn newton_step(&self, scale: f64) -> Vec<f64> {
        let (mut step, mut shares) = (self.score.clone(), Vec::new());
        for own in self.secants.iter().rev() {
            let curvature = dot(&own.step, &own.fall);
            if is_curved(own, curvature) {
                let share = dot(&own.step, &step) / curvature;
                add_scaled(&mut step, -share, &own.fall);
                shares.push((own, curvature, share));
            }
        }
        self.precondition(&mut step);
        step.iter_mut().for_each(|own| *own *= scale);
        for (own, curvature, share) in shares.into_iter().rev() {
            let correction = share - dot(&own.fall, &step) / curvature;
            add_scaled(&mut step, correction, &own.step);
        }
        step
    }

    /// How much the preconditioner fell short over the last step.
    fn scale(&self) -> f64 {
        let Some(last) = self.secants.last() else { return 1.0 };
        let (mut solved, curvature) = (last.fall.clone(), dot(&last.step, &last.fall));
        self.precondition(&mut solved);
        let scale = curvature / dot(&last.fall, &solved);
        if is_curved(last, curvature) && scale > 0.0 { scale.clamp(1e-4, 1e4) } else { 1.0 }
    }

    fn hold_at_zero(&mut self, j: usize) {
        (self.coefficients[j], self.score[j], self.diagonal[j]) = (0.0, 0.0, 0.0);
        self.secants.iter_mut().for_each(|own| (own.step[j], own.fall[j]) = (0.0, 0.0));
        self.preconditioner.iter_mut().for_each(|own| own.remove(self.columns[j]));
    }

    /// The coefficients at the end of the step. Each piece of it goes uphill, and so does the whole.
    pub fn target(mut self) -> Vec<f64> {
        let scale = self.scale();
        for _ in 0..BENDS {
            let step = self.newton_step(scale);
            let reach = |j: usize| match step[j] * self.signs[j] < 0.0 {
                true => (self.coefficients[j] / step[j]).abs(),
                false => f64::INFINITY,
            };
            let length = (0..step.len()).map(reach).fold(1.0, f64::min);
            let stopped: Vec<usize> =
                (0..step.len()).filter(|&j| reach(j) <= length * (1.0 + 1e-12)).collect();
            add_scaled(&mut self.coefficients, length, &step);
            self.score.iter_mut().for_each(|own| *own *= 1.0 - length);
            stopped.into_iter().for_each(|j| self.hold_at_zero(j));
            if length == 1.0 {
                break;
            }
        }
        self.coefficients
    }
}

fn is_curved(secant: &Secant, curvature: f64) -> bool {
    curvature
        > 1e-8 * dot(&secant.step, &secant.step).sqrt() * dot(&secant.fall, &secant.fall).sqrt()
}
