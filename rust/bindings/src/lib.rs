//! `riskset._core`: arrays in, arrays out, with the GIL released in between.

mod convert;
mod cox;
mod curves;
mod data;
mod distributed;
#[cfg(target_os = "linux")]
mod huge_pages;
mod influence;
mod multistate;
mod net;
mod parametric;
mod predict;
mod recurrent;
mod scores;

#[pyo3::pymodule]
mod _core {
    #[pymodule_export]
    use crate::cox::{
        Cox, fit, fit_frailty, fit_within, generalised_inverse, maximise, quadratic_form,
    };
    #[pymodule_export]
    use crate::curves::{
        area_covariances, compare_means, counts_at, crossing, limits, locate, mean_function,
        passed, product_limit, rank_sums, smoothed_hazard, turnbull, while_alive,
    };
    #[pymodule_export]
    use crate::data::{
        all_plain, centres, combine, continued, dense_codes, draw_controls, history_order,
        overlaps, set_threads, threads, timeline, typed_decimals,
    };
    #[pymodule_export]
    use crate::distributed::{
        MergedSets, Partition, fit_distributed, fit_distributed_within, merge_means,
    };
    #[pymodule_export]
    use crate::influence::{
        apply_chain, apply_dense, apply_hazards, apply_interpolation, apply_ranges,
        apply_smoothing, multipliers, slots,
    };
    #[pymodule_export]
    use crate::multistate::{aalen_johansen, gray_sums, state_area_variances, state_probabilities};
    #[pymodule_export]
    use crate::net::NetColumns;
    #[pymodule_export]
    use crate::parametric::{Forecast, Parametric, fit_additive};
    #[pymodule_export]
    use crate::predict::{Baseline, Predicted};
    #[pymodule_export]
    use crate::recurrent::{Spells, win_tallies};
    #[pymodule_export]
    use crate::scores::{observed_risks, outcome_shares, risk_scores, weighted_concordance};
}
