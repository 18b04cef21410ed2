//! The linear maps behind the influence on a curve. Each takes a matrix, and whether to transpose.

use numpy::{IntoPyArray, PyArrayMethods};
use pyo3::prelude::*;
use riskset_core::cox::predict::Members;
use riskset_core::curves::{self, Steps, Window};
use riskset_core::influence::{self, Asked, Columns, Dense, Hazards, Interpolation, Ranges};
use riskset_core::risk::{Grid, RiskSets};

use crate::convert::{Arrays, In, InMatrix, Out, OutMatrix, PyRows, arrays, attempted, released};
use crate::multistate::Chain;

pub fn applied<'py>(
    py: Python<'py>,
    x: &InMatrix,
    work: impl FnOnce(Columns) -> Vec<f64> + Send,
) -> PyResult<OutMatrix<'py>> {
    let x = Columns { values: x.as_slice()?, count: x.as_array().ncols() };
    let values = released(py, || work(x))?;
    let shape = [values.len() / x.count, x.count];
    values.into_pyarray(py).reshape(shape)
}

/// The bounds of the strata's slots and each row's range of them, and then each slot's time, and
/// its weights that survive and that fail, the latter also times any marks.
#[pyfunction]
pub fn slots<'py>(py: Python<'py>, rows: PyRows<'py>, every_time: bool) -> PyResult<Arrays<'py>> {
    let rows = rows.view()?;
    let (codes, values) = attempted(py, || {
        let sets = RiskSets::new(&rows, if every_time { Grid::Ticks } else { Grid::Events })?;
        let ([first, end], counts) = (sets.ranges(), sets.counts());
        let time = sets.ticks().iter().map(|&tick| rows.times[tick as usize]).collect();
        let (survivors, failing) = counts.iter().map(|own| (own.survivors, own.failing)).unzip();
        let observed = (0..sets.slots()).map(|slot| sets.observed_at(slot)).collect();
        Ok(([sets.slot_bounds().to_vec(), first, end], [time, survivors, failing, observed]))
    })?;
    Ok((codes.map(|own| own.into_pyarray(py)), arrays(py, values)))
}

#[pyfunction]
pub fn apply_ranges<'py>(
    py: Python<'py>,
    terms: [In<'py, u32>; 3],
    value: In<'py, f64>,
    shape: [usize; 2],
    x: InMatrix<'py>,
    transposed: bool,
) -> PyResult<OutMatrix<'py>> {
    let ([owner, first, end], [owners, items]) = (&terms, shape);
    let (owner, first, end) = (owner.as_slice()?, first.as_slice()?, end.as_slice()?);
    let ranges = Ranges { owner, first, end, value: value.as_slice()?, owners, items };
    applied(py, &x, |x| ranges.apply(x, transposed))
}

#[pyfunction]
pub fn apply_interpolation<'py>(
    py: Python<'py>,
    panel: In<'py, u32>,
    position: In<'py, f64>,
    shape: [usize; 2],
    x: InMatrix<'py>,
    transposed: bool,
) -> PyResult<OutMatrix<'py>> {
    let (panel, position, [panels, terms]) = (panel.as_slice()?, position.as_slice()?, shape);
    applied(py, &x, |x| Interpolation { panel, position, panels, terms }.apply(x, transposed))
}

#[pyfunction]
pub fn apply_smoothing<'py>(
    py: Python<'py>,
    steps: (In<'py, u32>, In<'py, f64>),
    windows: Vec<Window>,
    points: Vec<(usize, f64)>,
    x: InMatrix<'py>,
    transposed: bool,
) -> PyResult<OutMatrix<'py>> {
    let steps = Steps { bounds: steps.0.as_slice()?, time: steps.1.as_slice()? };
    applied(py, &x, |x| curves::smoothed(steps, &windows, &points, x, transposed))
}

/// The bounds of the groups, and each point's time and state.
#[derive(FromPyObject)]
pub struct PyAsked<'py>(In<'py, u32>, In<'py, f64>, In<'py, u32>);

impl PyAsked<'_> {
    fn view(&self) -> PyResult<Asked<'_>> {
        Ok(Asked {
            bounds: self.0.as_slice()?,
            time: self.1.as_slice()?,
            state: self.2.as_slice()?,
        })
    }
}

/// `riskset._inference.hazards.Transitions`.
#[derive(FromPyObject)]
pub struct PyHazards<'py> {
    bounds: In<'py, u32>,
    time: In<'py, f64>,
    origin: In<'py, u32>,
    target: In<'py, u32>,
    hazard: In<'py, f64>,
    initial: In<'py, f64>,
}

#[pyfunction]
pub fn apply_hazards<'py>(
    py: Python<'py>,
    hazards: PyHazards<'py>,
    asked: PyAsked<'py>,
    x: InMatrix<'py>,
    transposed: bool,
) -> PyResult<OutMatrix<'py>> {
    let hazards = Hazards {
        bounds: hazards.bounds.as_slice()?,
        time: hazards.time.as_slice()?,
        origin: hazards.origin.as_slice()?,
        target: hazards.target.as_slice()?,
        hazard: hazards.hazard.as_slice()?,
        initial: hazards.initial.as_slice()?,
    };
    let asked = asked.view()?;
    applied(py, &x, |x| hazards.apply(asked, x, transposed))
}

#[pyfunction]
pub fn apply_chain<'py>(
    py: Python<'py>,
    chain: Chain<'py>,
    members: (In<'py, u32>, In<'py, f64>),
    asked: PyAsked<'py>,
    x: InMatrix<'py>,
    transposed: bool,
) -> PyResult<OutMatrix<'py>> {
    let members = Members { group: members.0.as_slice()?, weight: members.1.as_slice()? };
    let (chain, asked) = (chain.view(false)?, asked.view()?);
    applied(py, &x, |x| chain.changes(members, asked, x, transposed))
}

#[pyfunction]
pub fn apply_dense<'py>(
    py: Python<'py>,
    values: InMatrix<'py>,
    x: InMatrix<'py>,
    transposed: bool,
) -> PyResult<OutMatrix<'py>> {
    let (rows, count) = values.as_array().dim();
    let dense = Dense { values: Columns { values: values.as_slice()?, count }, rows };
    applied(py, &x, |x| dense.apply(x, transposed))
}

#[pyfunction]
pub fn multipliers<'py>(
    py: Python<'py>,
    levels: In<'py, f64>,
    key: u64,
    count: usize,
) -> PyResult<Out<'py, f64>> {
    let levels = levels.as_slice()?.try_into()?;
    Ok(released(py, || influence::multipliers(levels, key, count))?.into_pyarray(py))
}
