//! Survival curves from a fitted Cox model.
//!
//! Covariates are carried as *points*: multiplied by a square root of the coefficients'
//! covariance, so that the variance of a linear predictor is a squared length.

mod baseline;
mod chain;
mod chain_changes;
mod curves;
mod distributed;
mod increments;
mod ipcw;
mod jacobian;
mod kalbfleisch_prentice;
mod mixtures;
mod paths;
mod variances;
mod varying;

pub use baseline::{Baseline, HazardTable, Sandwich};
pub use chain::{Chain, Start, Transition};
pub use chain_changes::Members;
pub use curves::{NewRows, Predicted, Shape};
pub use distributed::MergedHazard;
pub use increments::Method;
pub use jacobian::{Jacobian, RowTerms};
