//! Estimated functions of time. Each stratum of the rows is one curve.

mod counts;
mod limits;
mod product_limit;
mod robust;
mod summaries;

pub use counts::{Counts, counts_at};
pub use limits::{Interval, limits};
pub use product_limit::{Estimator, Table, estimate};
pub use robust::area_variances;
pub use summaries::Steps;
