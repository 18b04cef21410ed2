//! Survival analysis on counting-process data.
//!
//! Times become integer ticks in a [`risk::Timeline`], rows become [`risk::RiskSets`], and every
//! estimator is a few sweeps over those. Formulas are in `docs/methods.md` of the repository.

pub mod additive;
pub mod cox;
pub mod curves;
mod error;
pub mod groups;
pub mod linalg;
pub mod logrank;
pub mod multistate;
pub mod newton;
pub mod parallel;
pub mod parametric;
pub mod risk;
mod sort;
pub mod table;
pub mod watch;

pub use error::{Error, Result};
