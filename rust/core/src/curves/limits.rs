//! Pointwise confidence limits.

use std::f64::consts::FRAC_PI_2;

use crate::linalg::exponentiate;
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
        Self::settled(estimate, margin, ceiling, || self.around(estimate, margin))
    }

    #[inline(always)]
    fn settled(
        estimate: f64,
        margin: f64,
        ceiling: f64,
        around: impl Fn() -> [f64; 2],
    ) -> [f64; 2] {
        if estimate == 0.0 && ceiling == 1.0 {
            [f64::NAN; 2]
        } else if margin == 0.0 || estimate == ceiling {
            [estimate; 2]
        } else {
            around().map(|limit| limit.clamp(0.0, ceiling))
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
        if interval == Interval::LogLog {
            return log_log_limits(&estimate[block.clone()], &std_error[block], z, lower, upper);
        }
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

/// The default kind of limits, with its three exponentials taken over whole slices.
fn log_log_limits(
    estimate: &[f64],
    std_error: &[f64],
    z: f64,
    lower: &mut [f64],
    upper: &mut [f64],
) {
    let mut previous = (f64::NAN, f64::NAN);
    for ((log, factor), (&value, error)) in
        lower.iter_mut().zip(&mut *upper).zip(estimate.iter().zip(std_error))
    {
        if value != previous.0 {
            previous = (value, value.ln());
        }
        (*log, *factor) = (previous.1, -z * error / (value * previous.1));
    }
    exponentiate(upper, 0.0);
    lower
        .iter_mut()
        .zip(&mut *upper)
        .for_each(|(log, factor)| (*log, *factor) = (*log * *factor, *log / *factor));
    exponentiate(lower, 0.0);
    exponentiate(upper, 0.0);
    for ((lower, upper), (&value, error)) in
        lower.iter_mut().zip(upper).zip(estimate.iter().zip(std_error))
    {
        [*lower, *upper] = Interval::settled(value, z * error, 1.0, || [*lower, *upper]);
    }
}
