//! Negative binomial and joint frailty models, and the win ratio.

use numpy::{IntoPyArray, PyArrayMethods};
use pyo3::prelude::*;
use riskset_core::cox::{Likelihood, Options};
use riskset_core::recurrent::{self, Histories, MixedRates, Tiebreak};

use crate::convert::{
    In, Out, OutMatrix, PyColumn, PyRows, arrays, attempted, optional, released, rows_out, unknown,
    with_columns,
};
use crate::cox::{Evaluation, Maximum};

/// `riskset._backends.memory.rates.Inputs`.
#[derive(FromPyObject)]
pub struct Inputs<'py> {
    rows: PyRows<'py>,
    subject: In<'py, u32>,
    subjects: usize,
    counts: Option<[In<'py, f64>; 2]>,
    terminal: Option<In<'py, bool>>,
    cuts: Vec<f64>,
    columns: Vec<PyColumn<'py>>,
    centres: Vec<f64>,
    size: usize,
}

#[pyclass(frozen, module = "riskset._core")]
pub struct Spells(recurrent::Spells);

impl Spells {
    fn model(&self, is_joint: bool) -> MixedRates<'_> {
        MixedRates { spells: &self.0, is_joint }
    }
}

#[pymethods]
impl Spells {
    #[new]
    fn new(py: Python, inputs: Inputs) -> PyResult<Self> {
        let counts = match &inputs.counts {
            Some([events, exposure]) => Some([events.as_slice()?, exposure.as_slice()?]),
            None => None,
        };
        let histories = Histories {
            rows: inputs.rows.view()?,
            subjects: (inputs.subject.as_slice()?, inputs.subjects),
            counts,
            terminal: optional(&inputs.terminal)?,
            cuts: &inputs.cuts,
        };
        let (centres, size) = (&inputs.centres, inputs.size);
        with_columns(&inputs.columns, |columns| {
            attempted(py, || recurrent::Spells::new(&histories, columns, centres, size))
        })
        .map(Self)
    }

    fn fit_within<'py>(
        &self,
        py: Python<'py>,
        is_joint: bool,
        start: Vec<f64>,
        free: Vec<usize>,
        max_iterations: usize,
    ) -> PyResult<Maximum<'py>> {
        let options = Options { max_iterations, ..Options::default() };
        let work = || self.model(is_joint).fit_within(start, &free, &free, options);
        Ok(Maximum::new(py, attempted(py, work)?))
    }

    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        is_joint: bool,
        at: Vec<f64>,
    ) -> PyResult<Evaluation<'py>> {
        Ok(Evaluation::new(py, released(py, || self.model(is_joint).evaluate(&at))?))
    }

    fn scores<'py>(
        &self,
        py: Python<'py>,
        is_joint: bool,
        at: Vec<f64>,
    ) -> PyResult<OutMatrix<'py>> {
        let scores = released(py, || self.model(is_joint).scores(&at))?;
        let rows = scores.values().len() / at.len();
        rows_out(py, scores, rows)
    }

    fn counts<'py>(&self, py: Python<'py>, at: Vec<f64>) -> PyResult<Vec<Out<'py, f64>>> {
        Ok(arrays(py, released(py, || self.model(false).counts(&at))?))
    }

    fn spell_of_rows<'py>(&self, py: Python<'py>) -> Out<'py, u32> {
        self.0.spell.clone().into_pyarray(py)
    }

    fn centred_column<'py>(&self, py: Python<'py>, column: usize) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.centred_column(column))?.into_pyarray(py))
    }

    fn totals(&self, py: Python) -> PyResult<Vec<[f64; 3]>> {
        released(py, || self.0.totals())
    }

    fn exposures<'py>(&self, py: Python<'py>, factors: Vec<f64>) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.exposures(&factors))?.into_pyarray(py))
    }
}

#[pyfunction]
pub fn win_tallies<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    subjects: (In<'py, u32>, usize),
    is_second: In<'py, bool>,
    terminal: In<'py, bool>,
    tiebreak: Option<&str>,
) -> PyResult<OutMatrix<'py>> {
    let tiebreak = match tiebreak {
        Some("last") => Tiebreak::Last,
        Some("first") => Tiebreak::First,
        None => Tiebreak::None,
        Some(other) => return Err(unknown(other)),
    };
    let (rows, subjects) = (rows.view()?, (subjects.0.as_slice()?, subjects.1));
    let (is_second, terminal) = (is_second.as_slice()?, terminal.as_slice()?);
    let found =
        released(py, || recurrent::tallies(&rows, subjects, is_second, terminal, tiebreak))?;
    found.into_flattened().into_pyarray(py).reshape([subjects.1, 6])
}
