//! The loops behind validating a table.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use riskset_core::risk::{self, Timeline, histories};
use riskset_core::{groups, parallel, table};

use crate::convert::{
    In, Out, PyColumn, PyRows, attempted, in_batches, optional, released, with_columns,
};

#[pyfunction]
pub fn set_threads(count: usize) {
    parallel::set_threads(count);
}

#[pyfunction]
pub fn threads() -> usize {
    parallel::threads()
}

/// The distinct times, and each row's entry and exit among them.
type Ticks<'py> = (Out<'py, f64>, Option<Out<'py, u32>>, Out<'py, u32>);

#[pyfunction]
pub fn timeline<'py>(
    py: Python<'py>,
    start: Option<In<'py, f64>>,
    stop: In<'py, f64>,
    tolerance: f64,
) -> PyResult<Ticks<'py>> {
    let (start, stop) = (optional(&start)?, stop.as_slice()?);
    let Timeline { times, entry, exit } = attempted(py, || Timeline::new(start, stop, tolerance))?;
    Ok((times.into_pyarray(py), entry.map(|entry| entry.into_pyarray(py)), exit.into_pyarray(py)))
}

#[pyfunction]
pub fn dense_codes<'py>(
    py: Python<'py>,
    values: In<'py, i64>,
) -> PyResult<Option<(Out<'py, u32>, Out<'py, i64>)>> {
    let values = values.as_slice()?;
    let coded = released(py, || groups::dense_codes(values))?;
    Ok(coded.map(|(codes, levels)| (codes.into_pyarray(py), levels.into_pyarray(py))))
}

#[pyfunction]
pub fn all_plain(py: Python, columns: Vec<Bound<PyAny>>, rows: usize) -> PyResult<Vec<bool>> {
    let mut plain = Vec::new();
    in_batches(&columns, |_, some| released(py, || plain.extend(table::all_plain(some, rows))))?;
    Ok(plain)
}

#[pyfunction]
pub fn typed_decimals<'py>(py: Python<'py>, values: In<'py, f32>) -> PyResult<Out<'py, f64>> {
    let values = values.as_array();
    let decimal = move |row: usize| table::typed_decimal(values[row]);
    Ok(released(py, || parallel::tabulate(values.len(), decimal))?.into_pyarray(py))
}

#[pyfunction]
pub fn combine<'py>(
    py: Python<'py>,
    columns: Vec<Bound<'py, PyAny>>,
    coefficients: Vec<f64>,
    rows: usize,
) -> PyResult<Out<'py, f64>> {
    let mut total = vec![0.0; rows];
    in_batches(&columns, |first, some| {
        let own = coefficients.get(first..).unwrap_or(&[]);
        released(py, || table::add_combination(some, own, &mut total))
    })?;
    Ok(total.into_pyarray(py))
}

#[pyfunction]
pub fn overlaps<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    subject: In<'py, u32>,
    subjects: usize,
) -> PyResult<Out<'py, u32>> {
    let (rows, subject) = (rows.view()?, subject.as_slice()?);
    let pairs = released(py, || risk::overlaps(&rows, subject, subjects))?;
    Ok(pairs.into_flattened().into_pyarray(py))
}

#[pyfunction]
pub fn continued<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    subject: In<'py, u32>,
    subjects: usize,
) -> PyResult<Out<'py, bool>> {
    let (rows, subject) = (rows.view()?, subject.as_slice()?);
    Ok(released(py, || histories(&rows, subject, subjects).continued())?.into_pyarray(py))
}

#[pyfunction]
pub fn history_order<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    subject: In<'py, u32>,
    subjects: usize,
) -> PyResult<Out<'py, u32>> {
    let (rows, subject) = (rows.view()?, subject.as_slice()?);
    Ok(released(py, || histories(&rows, subject, subjects).subjects.members)?.into_pyarray(py))
}

#[pyfunction]
pub fn centres(columns: Vec<PyColumn>, rows: usize) -> PyResult<Vec<f64>> {
    with_columns(&columns, |columns| Ok(table::centres(columns, rows)))
}

/// Pairs of a case and a control, and for each row the number at risk when it has its event.
#[pyfunction]
pub fn draw_controls<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    count: usize,
    uniforms: In<'py, f64>,
) -> PyResult<(Out<'py, u32>, Out<'py, f64>)> {
    let (rows, uniforms) = (rows.view()?, uniforms.as_slice()?);
    let (pairs, sizes) = attempted(py, || {
        let sets = risk::RiskSets::new(&rows, risk::Grid::Events)?;
        let counts = sets.row_counts();
        let at_risk = |at: usize, _| {
            if sets.is_event(at) { counts[sets.span(at).last as usize - 1].total() } else { 0.0 }
        };
        Ok((sets.draw_controls(count, uniforms), sets.by_row(at_risk)))
    })?;
    Ok((pairs.into_flattened().into_pyarray(py), sizes.into_pyarray(py)))
}
