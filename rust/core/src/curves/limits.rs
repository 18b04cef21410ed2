//! Pointwise confidence limits.

use std::f64::consts::FRAC_PI_2;

use crate::parallel::{self, BLOCK};

/// The scale on which an interval is symmetric.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Interval {
    Plain,
    Log,
    LogLog,
    Logit,
    Arcsine,
}

impl Interval {
    /// Limits between 0 and `ceiling`. `margin` is the standard error times the normal quantile.
    ///
    /// An estimate without error is its own limits, except a probability of zero, which has none.
    pub fn limits(self, estimate: f64, margin: f64, ceiling: f64) -> [f64; 2] {
        if estimate == 0.0 && ceiling == 1.0 {
            [f64::NAN; 2]
        } else if margin == 0.0 || estimate == ceiling {
            [estimate; 2]
        } else {
            self.around(estimate, margin).map(|limit| limit.clamp(0.0, ceiling))
        }
    }

    fn around(self, estimate: f64, margin: f64) -> [f64; 2] {
        match self {
            Self::Plain => [estimate - margin, estimate + margin],
            Self::Log => {
                let factor = (margin / estimate).exp();
                [estimate / factor, estimate * factor]
            }
            Self::LogLog => {
                let log = estimate.ln();
                let factor = (-margin / (estimate * log)).exp();
                [(log * factor).exp(), (log / factor).exp()]
            }
            Self::Logit => {
                let against = (1.0 - estimate) / estimate;
                let factor = (margin / (estimate * (1.0 - estimate))).exp();
                [(1.0 + against * factor).recip(), (1.0 + against / factor).recip()]
            }
            Self::Arcsine => {
                let angle = estimate.sqrt().asin();
                let reach = 0.5 * margin / (estimate * (1.0 - estimate)).sqrt();
                [angle - reach, angle + reach]
                    .map(|angle| angle.clamp(0.0, FRAC_PI_2).sin().powi(2))
            }
        }
    }
}

/// [`Interval::limits`] at `z` standard errors, for many estimates.
pub fn limits(
    estimate: &[f64],
    std_error: &[f64],
    interval: Interval,
    z: f64,
    ceiling: f64,
) -> [Vec<f64>; 2] {
    let (mut lower, mut upper) = (vec![0.0; estimate.len()], vec![0.0; estimate.len()]);
    let outputs = lower.chunks_mut(BLOCK).zip(upper.chunks_mut(BLOCK));
    parallel::map(parallel::blocks(estimate.len()).zip(outputs), |(block, (lower, upper))| {
        let (mut previous, mut pair) = ((f64::NAN, f64::NAN), [f64::NAN; 2]);
        for (index, (lower, upper)) in block.zip(lower.iter_mut().zip(upper)) {
            let point @ (value, error) = (estimate[index], std_error[index]);
            if point != previous {
                previous = point;
                pair = interval.limits(value, z * error, ceiling);
            }
            [*lower, *upper] = pair;
        }
    });
    [lower, upper]
}
