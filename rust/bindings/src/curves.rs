//! Curves and rank tests.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use riskset_core::curves::{self, Estimator, Interval, Steps};
use riskset_core::logrank::{self, Weighting};

use crate::convert::{
    In, Out, OutMatrix, PyClusters, PyRows, QuadraticsOut, arrays, attempted, matrix_out, optional,
    quadratics_out, released, unknown,
};

fn estimator(of_hazard: bool) -> Estimator {
    if of_hazard { Estimator::NelsonAalen } else { Estimator::KaplanMeier }
}

pub fn interval(conf_type: &str) -> PyResult<Interval> {
    match conf_type {
        "plain" => Ok(Interval::Plain),
        "log" => Ok(Interval::Log),
        "log-log" => Ok(Interval::LogLog),
        "logit" => Ok(Interval::Logit),
        "arcsine" => Ok(Interval::Arcsine),
        other => Err(unknown(other)),
    }
}

#[pyfunction]
pub fn product_limit<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    of_hazard: bool,
    clusters: Option<PyClusters<'py>>,
    continued: Option<In<'py, bool>>,
) -> PyResult<(Out<'py, u32>, Vec<Out<'py, f64>>)> {
    let (rows, clusters) = (rows.view()?, PyClusters::view_if_any(&clusters)?);
    let continued = optional(&continued)?;
    let curves::Table { bounds, time, estimate, std_error, at_risk, events, censored } =
        attempted(py, || {
            curves::estimate(&rows, estimator(of_hazard), clusters.as_ref(), continued)
        })?;
    Ok((
        bounds.into_pyarray(py),
        arrays(py, [time, estimate, std_error, at_risk, events, censored]),
    ))
}

#[pyfunction]
pub fn area_covariances<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    of_hazard: bool,
    clusters: PyClusters<'py>,
    pairs: Vec<[usize; 2]>,
) -> PyResult<QuadraticsOut<'py>> {
    let (rows, clusters) = (rows.view()?, clusters.view()?);
    let work = || curves::area_covariances(&rows, estimator(of_hazard), &clusters, &pairs);
    quadratics_out(py, attempted(py, work)?)
}

#[pyfunction]
pub fn counts_at<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    continued: Option<In<'py, bool>>,
    times: In<'py, f64>,
) -> PyResult<Vec<Out<'py, f64>>> {
    let (rows, continued, times) = (rows.view()?, optional(&continued)?, times.as_slice()?);
    let counts = released(py, || curves::counts_at(&rows, continued, times))?;
    Ok(arrays(py, [counts.at_risk, counts.events, counts.censored]))
}

#[pyfunction]
pub fn limits<'py>(
    py: Python<'py>,
    estimate: In<'py, f64>,
    std_error: In<'py, f64>,
    conf_type: &str,
    z: f64,
    ceiling: f64,
) -> PyResult<Vec<Out<'py, f64>>> {
    let interval = interval(conf_type)?;
    let (estimate, std_error) = (estimate.as_slice()?, std_error.as_slice()?);
    Ok(arrays(py, released(py, || curves::limits(estimate, std_error, interval, z, ceiling))?))
}

#[pyfunction]
pub fn locate<'py>(
    py: Python<'py>,
    bounds: In<'py, u32>,
    time: In<'py, f64>,
    times: In<'py, f64>,
) -> PyResult<Out<'py, i64>> {
    let steps = Steps { bounds: bounds.as_slice()?, time: time.as_slice()? };
    let times = times.as_slice()?;
    Ok(released(py, || steps.locate(times))?.into_pyarray(py))
}

#[pyfunction]
pub fn crossing<'py>(
    py: Python<'py>,
    bounds: In<'py, u32>,
    time: In<'py, f64>,
    survival: In<'py, f64>,
    level: f64,
) -> PyResult<Out<'py, f64>> {
    let steps = Steps { bounds: bounds.as_slice()?, time: time.as_slice()? };
    let survival = survival.as_slice()?;
    Ok(released(py, || steps.crossing(survival, level))?.into_pyarray(py))
}

#[pyfunction]
pub fn passed<'py>(
    py: Python<'py>,
    bounds: In<'py, u32>,
    time: In<'py, f64>,
    curves: In<'py, u32>,
    times: In<'py, f64>,
) -> PyResult<Out<'py, u32>> {
    let steps = Steps { bounds: bounds.as_slice()?, time: time.as_slice()? };
    let (curves, times) = (curves.as_slice()?, times.as_slice()?);
    Ok(released(py, || steps.passed(curves, times))?.into_pyarray(py))
}

#[pyfunction]
pub fn rank_sums<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    group: In<'py, u32>,
    groups: usize,
    weighting: (String, f64, f64),
    clusters: Option<PyClusters<'py>>,
) -> PyResult<(Vec<Out<'py, f64>>, OutMatrix<'py>)> {
    let (name, rho, gamma) = weighting;
    let weighting = match name.as_str() {
        "logrank" => Weighting::LogRank,
        "gehan" => Weighting::Gehan,
        "tarone-ware" => Weighting::TaroneWare,
        "peto-peto" => Weighting::PetoPeto { unit: rho },
        "mixed" => Weighting::Mixed { early: rho, late: gamma },
        "fleming-harrington" => Weighting::FlemingHarrington { rho, gamma },
        other => return Err(unknown(other)),
    };
    let (rows, group, clusters) =
        (rows.view()?, group.as_slice()?, PyClusters::view_if_any(&clusters)?);
    let sums =
        attempted(py, || logrank::rank_sums(&rows, group, groups, weighting, clusters.as_ref()))?;
    Ok((arrays(py, [sums.observed, sums.expected, sums.score]), matrix_out(py, &sums.variance)))
}

#[pyfunction]
pub fn mean_function<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    terminal: In<'py, bool>,
    clusters: Option<PyClusters<'py>>,
) -> PyResult<Vec<Out<'py, f64>>> {
    let (rows, terminal) = (rows.view()?, terminal.as_slice()?);
    let clusters = PyClusters::view_if_any(&clusters)?;
    Ok(arrays(py, attempted(py, || curves::mean_function(&rows, terminal, clusters.as_ref()))?))
}

#[pyfunction]
pub fn while_alive<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    terminal: In<'py, bool>,
    clusters: PyClusters<'py>,
    origins: Vec<f64>,
) -> PyResult<Vec<Out<'py, f64>>> {
    let (rows, terminal, clusters) = (rows.view()?, terminal.as_slice()?, clusters.view()?);
    Ok(arrays(py, attempted(py, || curves::while_alive(&rows, terminal, &clusters, &origins))?))
}

#[pyfunction]
pub fn compare_means<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    terminal: In<'py, bool>,
    clusters: PyClusters<'py>,
) -> PyResult<(Out<'py, f64>, OutMatrix<'py>)> {
    let (rows, terminal, clusters) = (rows.view()?, terminal.as_slice()?, clusters.view()?);
    let (scores, variance) = attempted(py, || curves::compare_means(&rows, terminal, &clusters))?;
    Ok((scores.into_pyarray(py), matrix_out(py, &variance)))
}

#[pyfunction]
pub fn turnbull<'py>(
    py: Python<'py>,
    first: In<'py, u32>,
    end: In<'py, u32>,
    weight: In<'py, f64>,
    cells: usize,
) -> PyResult<(Out<'py, f64>, bool)> {
    let intervals = curves::Intervals {
        first: first.as_slice()?,
        end: end.as_slice()?,
        weight: weight.as_slice()?,
        cells,
    };
    let (masses, converged) = released(py, || intervals.maximise())?;
    Ok((masses.into_pyarray(py), converged))
}

#[pyfunction]
pub fn smoothed_hazard<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    clusters: Option<PyClusters<'py>>,
    windows: Vec<[f64; 3]>,
    points: Vec<(usize, f64)>,
) -> PyResult<Out<'py, f64>> {
    let (rows, clusters) = (rows.view()?, PyClusters::view_if_any(&clusters)?);
    let values =
        attempted(py, || curves::smoothed_hazard(&rows, clusters.as_ref(), &windows, &points))?;
    Ok(values.into_flattened().into_pyarray(py))
}
