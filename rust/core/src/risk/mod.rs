//! The risk-set engine: who is at risk when, and sums over those sets.
//!
//! A *tick* is a time's index on the [`Timeline`]. A *slot* is one event time within one stratum.
//! A *position* is a row's place once rows are ordered by stratum and exit. Each row is at risk
//! over a range of slots, so there are two operations, each linear: *gather* sums a row quantity
//! over each slot's risk set, and *spread* sums a slot quantity over each row's range.

mod chunks;
mod clusters;
mod entry_sums;
mod gather;
mod gather_coded;
mod history;
mod marks;
mod members;
mod nested;
mod order;
mod sampling;
mod sets;
mod spread;
mod terminal;
mod timeline;

pub use crate::linalg::CACHED_ROWS;
pub use chunks::{Chunk, Chunks};
pub use clusters::Clusters;
pub use entry_sums::EntrySums;
pub use gather::{Gathered, RiskSum, Step};
pub use history::{Histories, histories, overlaps};
pub use nested::{Accumulator, Nested};
pub use sets::{Grid, RiskSets, Rows, Span};
pub use spread::{Spread, SpreadRows};
pub use terminal::Terminal;
pub use timeline::Timeline;
