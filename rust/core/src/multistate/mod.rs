//! Competing risks and multi-state models.

mod aalen_johansen;
mod gray;
mod influence;
pub(crate) mod propagation;

pub use aalen_johansen::{Occupation, Process, States};
pub use gray::gray_sums;
