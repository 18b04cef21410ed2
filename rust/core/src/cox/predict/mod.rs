//! Survival curves from a fitted Cox model.
//!
//! Covariates are carried as *points*: multiplied by a square root of the coefficients'
//! covariance, so that the variance of a linear predictor is a squared length.

mod baseline;
mod chain;
mod curves;
mod kalbfleisch_prentice;
mod mixtures;
mod paths;
mod pooled;
mod variances;
mod weighted;

pub use baseline::{Baseline, Method, Sandwich};
pub use chain::{Chain, Transition};
pub use curves::{NewRows, Predicted, Shape};
pub use pooled::PooledHazard;
