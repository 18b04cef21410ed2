//! The distributions of a shared frailty.

use crate::linalg::trapezoid_step;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Frailty {
    /// With the mean 1.
    Gamma,
    /// Its logarithm has the mean 0, and the variance is that of the logarithm.
    LogNormal,
}

impl Frailty {
    /// The derivative of minus the log density of a log frailty, times the variance.
    #[inline(always)]
    pub(super) fn slope(self, log_frailty: f64) -> f64 {
        if self == Self::Gamma { log_frailty.exp_m1() } else { log_frailty }
    }

    /// The derivative of [`Self::slope`].
    #[inline(always)]
    pub(super) fn curvature(self, log_frailty: f64) -> f64 {
        if self == Self::Gamma { log_frailty.exp() } else { 1.0 }
    }

    /// How far a log frailty moves for Newton's `step`. Alone, a gamma one would then be at its mode.
    /// The curvature changes by a factor of e over a distance of 1, so none goes much further.
    #[inline(always)]
    pub(super) fn damped(self, step: f64) -> f64 {
        if self == Self::Gamma { step.clamp(-0.9, 9.0).ln_1p() } else { step.clamp(-1.0, 1.0) }
    }

    /// The cumulative hazard with the frailty integrated out, and its derivatives by the `hazard` at
    /// a frailty of 1 and by the log variance.
    pub fn marginal(self, variance: f64, hazard: f64) -> [f64; 3] {
        if self == Self::Gamma {
            let (marginal, slope) =
                ((variance * hazard).ln_1p() / variance, (1.0 + variance * hazard).recip());
            return [marginal, slope, hazard * slope - marginal];
        }
        if hazard.abs() * (2.0 * variance).exp() < 1e-5 {
            // The first two cumulants keep the digits that a logarithm near zero would lose.
            let (mean, spread) = ((0.5 * variance).exp(), variance.exp() * variance.exp_m1());
            let growth = 0.5 * mean - 0.5 * hazard * (2.0 * spread + variance.exp());
            return [
                hazard * (mean - 0.5 * hazard * spread),
                mean - hazard * spread,
                variance * hazard * growth,
            ];
        }
        // The mode solves `-b exp(-b) = variance hazard`, and Newton's method nears it from one side.
        let (log_product, mut log_depth) =
            (variance.ln() + hazard.ln(), (variance * hazard).ln_1p().ln());
        for _ in 0..6 {
            log_depth -= (log_depth + log_depth.exp() - log_product) / (1.0 + log_depth.exp());
        }
        let mode = -log_depth.exp();
        let (at_mode, frailty) = (hazard * mode.exp(), mode.exp());
        let step = trapezoid_step(variance.recip() + at_mode, 1.0);
        let mut sums = [1.0, 1.0, mode * mode];
        for step in [-step, step] {
            for v in (1..).map(|k| f64::from(k) * step) {
                let log_weight = -v * (mode + 0.5 * v) / variance - at_mode * v.exp_m1();
                if log_weight.is_nan() || log_weight < -35.0 {
                    break;
                }
                crate::linalg::add_scaled(
                    &mut sums,
                    log_weight.exp(),
                    &[1.0, v.exp(), (mode + v).powi(2)],
                );
            }
        }
        let area = sums[0] * step / (std::f64::consts::TAU * variance).sqrt();
        [
            at_mode + 0.5 * mode * mode / variance - area.ln(),
            frailty * sums[1] / sums[0],
            0.5 - 0.5 * sums[2] / (sums[0] * variance),
        ]
    }
}
