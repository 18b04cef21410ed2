//! Parametric regression.
//!
//! The parameters are an intercept, the coefficients of the centred covariates, and then the
//! distribution's own. The piecewise model has a log rate for each band in the place of both.

mod censoring;
mod distributions;
pub(crate) mod jet;
mod likelihood;
mod piecewise;
mod predict;
mod quadrature;
mod spline;
mod strata;
mod tails;

pub use likelihood::{Outcomes, Parametric};
pub use predict::{Forecast, Quantity};
pub use spline::Spline;
pub use strata::Strata;

use censoring::Time;

#[derive(Debug, Clone, PartialEq)]
pub enum Distribution {
    /// Accelerated failure times. The own parameter is the log scale, if there is one.
    Exponential,
    Weibull,
    LogNormal,
    LogLogistic,
    Gamma,
    /// The log scale, and then Prentice's shape.
    GeneralisedGamma,
    /// Proportional hazards. Time is measured in the given unit, which should be a typical time.
    WeibullHazard(f64),
    Gompertz(f64),
    /// With the times at which the rate changes.
    Piecewise(Vec<f64>),
    /// The own parameters are how far the log cumulative hazard rises from the first knot to each other.
    Spline(Spline),
}

impl Distribution {
    /// The number of its own parameters.
    pub fn size(&self) -> usize {
        match self {
            Self::Exponential => 0,
            Self::GeneralisedGamma => 2,
            Self::Piecewise(cuts) => cuts.len() + 1,
            Self::Spline(spline) => spline.size(),
            _ => 1,
        }
    }
}

/// Evaluates `$body` with `$lifetime` as a function from a linear predictor to its [`censoring::Lifetime`],
/// or `$piecewise` with the `$cuts`, or `$smooth` with the `$spline`. Any `$tails` must serve these parameters alone.
macro_rules! with_distribution {
    ($distribution:expr, $own:expr, $tails:expr, |$lifetime:ident| $body:expr, |$cuts:ident| $piecewise:expr, |$spline:ident| $smooth:expr) => {{
        use $crate::parametric::{Distribution, Time, distributions::*, jet::Jet};
        macro_rules! accelerated {
            ($size:literal, $log_scale:expr, $standard:expr) => {{
                let log_scale: Jet<$size> = $log_scale;
                let (inverse_scale, standard) = ((-log_scale).exp(), $standard);
                let $lifetime = |predictor: f64| Accelerated {
                    location: Jet::variable(predictor, 0),
                    log_scale,
                    inverse_scale,
                    standard,
                };
                $body
            }};
        }
        let own: &[f64] = $own;
        match $distribution {
            Distribution::Exponential => accelerated!(1, Jet::constant(0.0), ExtremeValue),
            Distribution::Weibull => accelerated!(2, Jet::variable(own[0], 1), ExtremeValue),
            Distribution::LogNormal => accelerated!(2, Jet::variable(own[0], 1), Normal),
            Distribution::LogLogistic => accelerated!(2, Jet::variable(own[0], 1), Logistic),
            Distribution::Gamma => accelerated!(
                2,
                Jet::variable(own[0], 1),
                LogGamma::new(Jet::variable(own[0], 1).exp(), $tails)
            ),
            Distribution::GeneralisedGamma => {
                accelerated!(
                    3,
                    Jet::variable(own[0], 1),
                    LogGamma::new(Jet::variable(own[1], 2), $tails)
                )
            }
            Distribution::WeibullHazard(unit) => {
                let log_shape = Jet::<2>::variable(own[0], 1);
                let baseline =
                    Weibull { log_shape, shape: log_shape.exp(), unit: Time::new(*unit) };
                let $lifetime = |predictor: f64| Proportional {
                    log_risk: Jet::variable(predictor, 0),
                    baseline,
                };
                $body
            }
            Distribution::Gompertz(unit) => {
                let baseline =
                    Gompertz { growth: Jet::<2>::variable(own[0], 1), unit: Time::new(*unit) };
                let $lifetime = |predictor: f64| Proportional {
                    log_risk: Jet::variable(predictor, 0),
                    baseline,
                };
                $body
            }
            Distribution::Piecewise($cuts) => $piecewise,
            Distribution::Spline($spline) => $smooth,
        }
    }};
}
use with_distribution;
