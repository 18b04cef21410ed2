//! The distributions.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

use super::censoring::{Lifetime, Time};
use super::jet::Jet;
use super::quadrature::gauss_legendre;
use super::tails::Tails;

/// The distribution of `W` in `log T = location + scale W`.
pub trait Standard<const N: usize> {
    fn log_density(&self, w: Jet<N>) -> Jet<N>;
    /// Of the upper tail, or the lower.
    fn log_tail(&self, w: Jet<N>, upper: bool) -> Jet<N>;
}

pub struct Accelerated<const N: usize, W> {
    pub location: Jet<N>,
    pub log_scale: Jet<N>,
    pub inverse_scale: Jet<N>,
    pub standard: W,
}

impl<const N: usize, W> Accelerated<N, W> {
    #[inline(always)]
    fn standardised(&self, time: Time) -> Jet<N> {
        (-self.location + time.log) * self.inverse_scale
    }
}

impl<const N: usize, W: Standard<N>> Lifetime<N> for Accelerated<N, W> {
    #[inline(always)]
    fn log_density(&self, time: Time) -> Jet<N> {
        self.standard.log_density(self.standardised(time)) - self.log_scale - time.log
    }

    #[inline(always)]
    fn log_survival(&self, time: Time) -> Jet<N> {
        self.standard.log_tail(self.standardised(time), true)
    }

    fn log_failure(&self, time: Time) -> Jet<N> {
        self.standard.log_tail(self.standardised(time), false)
    }
}

/// The log chance of failing, from the log cumulative hazard.
fn log_failure<const N: usize>(log_hazard: Jet<N>) -> Jet<N> {
    if log_hazard.value < -40.0 { log_hazard } else { (-log_hazard.exp()).log_complement() }
}

#[derive(Clone, Copy)]
pub struct ExtremeValue;

impl<const N: usize> Standard<N> for ExtremeValue {
    #[inline(always)]
    fn log_density(&self, w: Jet<N>) -> Jet<N> {
        w - w.exp()
    }

    #[inline(always)]
    fn log_tail(&self, w: Jet<N>, upper: bool) -> Jet<N> {
        if upper { -w.exp() } else { log_failure(w) }
    }
}

#[derive(Clone, Copy)]
pub struct Logistic;

impl<const N: usize> Standard<N> for Logistic {
    fn log_density(&self, w: Jet<N>) -> Jet<N> {
        w - w.softplus() * 2.0
    }

    fn log_tail(&self, w: Jet<N>, upper: bool) -> Jet<N> {
        -(if upper { w } else { -w }).softplus()
    }
}

#[derive(Clone, Copy)]
pub struct Normal;

impl<const N: usize> Standard<N> for Normal {
    fn log_density(&self, w: Jet<N>) -> Jet<N> {
        w * w * -0.5 - 0.5 * TAU.ln()
    }

    fn log_tail(&self, w: Jet<N>, upper: bool) -> Jet<N> {
        let w = if upper { w } else { -w };
        let (z, log_density) = (w.value, -0.5 * (w.value * w.value + TAU.ln()));
        if z > 20.0 {
            // Laplace's continued fraction gives the hazard's excess over z.
            let excess = (1..16).rev().fold(0.0, |rest, k| f64::from(k) / (z + rest));
            return w.through(
                log_density - (z + excess).ln(),
                -(z + excess),
                -(z + excess) * excess,
            );
        }
        let small = 0.5 * libm::erfc(z.abs() * FRAC_1_SQRT_2);
        let value = if z > 0.0 { small.ln() } else { (-small).ln_1p() };
        let hazard = (log_density - value).exp();
        w.through(value, -hazard, -hazard * (hazard - z))
    }
}

/// Prentice's form of the log of a gamma variable, of shape `1 / q^2`. It is the normal at `q = 0`
/// and the extreme value at `q = 1`, and is smooth in `q` throughout.
#[derive(Clone, Copy)]
pub struct LogGamma<'a, const N: usize> {
    q: Jet<N>,
    log_constant: Jet<N>,
    tails: Option<&'a Tails>,
}

impl<'a, const N: usize> LogGamma<'a, N> {
    pub fn new(q: Jet<N>, tails: Option<&'a Tails>) -> Self {
        // What Stirling's formula leaves of the log gamma function, raising the shape until its series holds.
        let (mut inverse, mut remainder) = (q * q, Jet::constant(0.0));
        while inverse.value > 0.05 && inverse.value.is_finite() {
            let next = inverse + 1.0;
            remainder = remainder + (Jet::constant(1.0) / inverse + 0.5) * next.ln() - 1.0;
            inverse = inverse / next;
        }
        let terms = [1.0 / 1188.0, -1.0 / 1680.0, 1.0 / 1260.0, -1.0 / 360.0, 1.0 / 12.0];
        let series =
            terms.into_iter().fold(Jet::constant(0.0), |sum, term| sum * inverse * inverse + term);
        Self { q, log_constant: -(remainder + series * inverse) - 0.5 * TAU.ln(), tails }
    }

    /// The log of the tail away from the mode, over the density. It is integrated outwards, in panels
    /// short enough for the density to be nearly polynomial. Unlike the usual series, that costs no
    /// more as `q` nears zero.
    fn log_mills_ratio(&self, w: Jet<N>) -> Jet<N> {
        let (q, direction, top) = (self.q.value, 1f64.copysign(w.value), self.log_density(w));
        let (mut sum, mut distance, mut fall) = (Jet::constant(0.0), 0.0, 0.0);
        while fall < 40.0 && top.value > -1e6 {
            let at = w.value + direction * distance;
            let slope = (at * Jet::<0>::constant(q * at).exp_remainder(1).value).abs();
            let bends = if q * at > -37.0 { q.abs().max((0.5 * q * at).exp()) } else { 0.0 };
            let width = (8.0 / slope).min(2.0 / bends);
            for (offset, weight) in gauss_legendre(distance, distance + width) {
                let relative = self.log_density(w + direction * offset) - top;
                sum = sum + relative.exp() * weight;
                fall = if relative.value.is_nan() { f64::INFINITY } else { -relative.value };
            }
            distance += width;
        }
        // So far out, the tail is the density over its slope.
        let sum = if top.value > -1e6 {
            sum
        } else {
            Jet::constant(direction) / (w * (self.q * w).exp_remainder(1))
        };
        sum.ln()
    }
}

impl<const N: usize> Standard<N> for LogGamma<'_, N> {
    fn log_density(&self, w: Jet<N>) -> Jet<N> {
        self.log_constant - w * w * (self.q * w).exp_remainder(2)
    }

    fn log_tail(&self, w: Jet<N>, upper: bool) -> Jet<N> {
        let exact = |w, q| LogGamma::new(q, None).log_mills_ratio(w);
        let tabulated = self.tails.and_then(|tails| tails.at((w, self.q), exact));
        let tail = self.log_density(w) + tabulated.unwrap_or_else(|| self.log_mills_ratio(w));
        if upper == w.value.is_sign_positive() { tail } else { tail.log_complement() }
    }
}

/// The baseline of a proportional hazards model, as logarithms.
pub trait Baseline<const N: usize> {
    fn log_hazard(&self, time: Time) -> Jet<N>;
    fn log_cumulative(&self, time: Time) -> Jet<N>;
}

pub struct Proportional<const N: usize, B> {
    pub log_risk: Jet<N>,
    pub baseline: B,
}

impl<const N: usize, B: Baseline<N>> Lifetime<N> for Proportional<N, B> {
    #[inline(always)]
    fn log_density(&self, time: Time) -> Jet<N> {
        self.log_hazard(time) + self.log_survival(time)
    }

    #[inline(always)]
    fn log_survival(&self, time: Time) -> Jet<N> {
        if time.plain == 0.0 {
            Jet::constant(0.0)
        } else {
            -(self.log_risk + self.baseline.log_cumulative(time)).exp()
        }
    }

    fn log_failure(&self, time: Time) -> Jet<N> {
        log_failure(self.log_risk + self.baseline.log_cumulative(time))
    }

    #[inline(always)]
    fn log_hazard(&self, time: Time) -> Jet<N> {
        self.log_risk + self.baseline.log_hazard(time)
    }
}

/// The cumulative hazard is `(t / unit)^shape`.
#[derive(Clone, Copy)]
pub struct Weibull<const N: usize> {
    pub log_shape: Jet<N>,
    pub shape: Jet<N>,
    pub unit: Time,
}

impl<const N: usize> Baseline<N> for Weibull<N> {
    #[inline(always)]
    fn log_hazard(&self, time: Time) -> Jet<N> {
        self.log_shape + self.log_cumulative(time) - time.log
    }

    #[inline(always)]
    fn log_cumulative(&self, time: Time) -> Jet<N> {
        self.shape * (time.log - self.unit.log)
    }
}

/// The hazard is `exp(growth (t / unit - 1)) / unit`, and `growth` may have either sign.
#[derive(Clone, Copy)]
pub struct Gompertz<const N: usize> {
    pub growth: Jet<N>,
    pub unit: Time,
}

impl<const N: usize> Baseline<N> for Gompertz<N> {
    fn log_hazard(&self, time: Time) -> Jet<N> {
        self.growth * (time.plain / self.unit.plain - 1.0) - self.unit.log
    }

    fn log_cumulative(&self, time: Time) -> Jet<N> {
        let rise = self.growth * (time.plain / self.unit.plain);
        let log_mean = if rise.value > 0.0 {
            rise + (-rise).exp_remainder(1).ln()
        } else {
            rise.exp_remainder(1).ln()
        };
        log_mean - self.growth + (time.log - self.unit.log)
    }
}
