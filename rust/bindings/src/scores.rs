//! The scores of predicted risks.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use riskset_core::Result;
use riskset_core::scores::{Estimates, Scorer};

use crate::convert::{In, Out, OutMatrix, PyClusters, PyRows, attempted, matrix_out};

/// `riskset._models.scores.outcomes.Outcomes`.
#[derive(FromPyObject)]
pub struct Outcomes<'py> {
    rows: PyRows<'py>,
    is_case: In<'py, bool>,
    clusters: PyClusters<'py>,
}

impl Outcomes<'_> {
    fn with<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(Scorer) -> Result<T> + Send,
    ) -> PyResult<T> {
        let (rows, is_case) = (self.rows.view()?, self.is_case.as_slice()?);
        let clusters = self.clusters.view()?;
        attempted(py, || work(Scorer::new(rows, is_case, clusters)?))
    }
}

type EstimatesOut<'py> = (Out<'py, f64>, OutMatrix<'py>);

fn estimates_out(py: Python, found: Estimates) -> EstimatesOut {
    (found.values.into_pyarray(py), matrix_out(py, &found.covariance))
}

fn slices<'a>(arrays: &'a [In<f64>]) -> PyResult<Vec<&'a [f64]>> {
    arrays.iter().map(|own| Ok(own.as_slice()?)).collect()
}

/// With the strata that are lost at each time.
#[pyfunction]
pub fn risk_scores<'py>(
    py: Python<'py>,
    outcomes: Outcomes<'py>,
    times: Vec<f64>,
    widths: Vec<f64>,
    risks: Vec<Vec<In<'py, f64>>>,
) -> PyResult<(Vec<EstimatesOut<'py>>, Vec<Vec<bool>>)> {
    let risks = risks.iter().map(|own| slices(own)).collect::<PyResult<Vec<_>>>()?;
    let (found, lost) = outcomes.with(py, |scorer| Ok(scorer.scores(&times, &widths, &risks)))?;
    Ok((found.into_iter().map(|own| estimates_out(py, own)).collect(), lost))
}

#[pyfunction]
pub fn weighted_concordance<'py>(
    py: Python<'py>,
    outcomes: Outcomes<'py>,
    time: f64,
    risks: Vec<In<'py, f64>>,
) -> PyResult<EstimatesOut<'py>> {
    let risks = slices(&risks)?;
    Ok(estimates_out(py, outcomes.with(py, |scorer| scorer.concordance(time, &risks))?))
}

#[pyfunction]
pub fn outcome_shares<'py>(
    py: Python<'py>,
    outcomes: Outcomes<'py>,
    time: f64,
) -> PyResult<Out<'py, f64>> {
    Ok(outcomes.with(py, |scorer| Ok(scorer.shares(time)))?.into_pyarray(py))
}

/// With the strata that are lost.
#[pyfunction]
pub fn observed_risks(
    py: Python,
    outcomes: Outcomes,
    time: f64,
    groups: In<u32>,
    count: usize,
) -> PyResult<(Vec<[f64; 2]>, Vec<bool>)> {
    let groups = groups.as_slice()?;
    outcomes.with(py, |scorer| Ok((scorer.observed(time, groups, count), scorer.are_lost(time))))
}
