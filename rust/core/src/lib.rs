//! Survival analysis on counting-process data.
//!
//! Times become integer ticks in a [`risk::Timeline`], rows become [`risk::RiskSets`], and every
//! estimator is a few sweeps over those. Formulas are in `docs/methods.md` of the repository.
//!
//! | For | See |
//! | --- | --- |
//! | Kaplan-Meier, Nelson-Aalen, mean functions, Turnbull | [`curves`] |
//! | Rank tests | [`logrank`] |
//! | Cox regression, its residuals and its predictions | [`cox`] |
//! | Aalen-Johansen and Gray's test | [`multistate`] |
//! | Parametric and additive regression | [`parametric`], [`additive`] |
//! | Negative binomial and joint frailty models, and the win ratio | [`recurrent`] |
//! | The elastic net, and the scores of predicted risks | [`cox::net`], [`scores`] |
//! | The influence on any curve | [`influence`] |
//! | Threads, and stopping a computation | [`parallel`], [`watch`] |
//!
//! The caller leaves out missing values, and gives every column a finite value for each row.
//!
//! ```
//! use riskset_core::cox::{Cox, Likelihood, Options, Ties};
//! use riskset_core::curves::{self, Estimator};
//! use riskset_core::risk::{Rows, Timeline};
//!
//! let timeline = Timeline::new(None, &[1.0, 2.0, 3.0], 1.5e-8)?;
//! let rows = Rows::new(&timeline, &[true, true, false]);
//!
//! let survival = curves::estimate(&rows, Estimator::KaplanMeier, None, None)?;
//! assert!((survival.estimate[1] - 1.0 / 3.0).abs() < 1e-12);
//!
//! let treated: &[f64] = &[1.0, 0.0, 1.0];
//! let fit = Cox::new(&rows, &[&treated], None, Ties::Efron)?.fit(Options::default())?;
//! // With hazard ratio r, the likelihood r / ((2r + 1)(r + 1)) is greatest where 2 r^2 = 1.
//! let hazard_ratio = fit.maximum.parameters[0].exp();
//! assert!((hazard_ratio - 0.5f64.sqrt()).abs() < 1e-9);
//! # Ok::<(), riskset_core::Error>(())
//! ```

pub mod additive;
pub mod cox;
pub mod curves;
mod error;
pub mod groups;
pub mod influence;
pub mod linalg;
pub mod logrank;
pub mod multistate;
pub mod newton;
pub mod parallel;
pub mod parametric;
mod ranked;
pub mod recurrent;
pub mod risk;
pub mod sandwich;
pub mod scores;
mod sort;
pub mod table;
pub mod watch;

/// False only in the build that the benchmark measures the safeguards against.
const GUARDED: bool = !cfg!(feature = "unguarded");

pub use error::{Error, Result};
