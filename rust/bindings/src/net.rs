//! Penalised Cox regression.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use riskset_core::cox::net::{Folds, Net, Standardised};

use crate::convert::{In, Out, PyRows, arrays, attempted, in_batches, optional, released};
use crate::cox::ties;

#[pyclass(frozen, module = "riskset._core")]
pub struct NetColumns(Standardised);

/// `riskset._backends.memory.net.Problem`.
#[derive(FromPyObject)]
struct Problem<'py> {
    rows: PyRows<'py>,
    offset: Option<In<'py, f64>>,
    ties: String,
    l1_ratio: f64,
    standardize: bool,
    is_penalised: In<'py, bool>,
    max_steps: usize,
}

impl Problem<'_> {
    fn view<'a>(&'a self, table: &'a Standardised) -> PyResult<Net<'a>> {
        let Self { l1_ratio, standardize, max_steps, .. } = *self;
        let (rows, offset, ties) = (self.rows.view()?, optional(&self.offset)?, ties(&self.ties)?);
        let is_penalised = self.is_penalised.as_slice()?;
        Ok(Net { table, rows, offset, ties, l1_ratio, standardize, is_penalised, max_steps })
    }
}

/// The fields of `riskset._backends.memory.net.Solved`.
type Path<'py> = (Vec<usize>, Out<'py, u32>, Out<'py, f64>, Out<'py, f64>, Out<'py, bool>, f64);

#[pymethods]
impl NetColumns {
    #[new]
    fn new(py: Python, rows: PyRows, columns: Vec<Bound<PyAny>>) -> PyResult<Self> {
        let rows = rows.view()?;
        let mut table = Standardised::new(rows.exit.len(), columns.len());
        in_batches(&columns, |_, some| released(py, || table.extend(&rows, some)))?;
        Ok(Self(table))
    }

    /// The means, and the standard deviations.
    fn scalings<'py>(&self, py: Python<'py>) -> Vec<Out<'py, f64>> {
        let (means, scales) = self.0.scalings.iter().map(|own| (own.mean, own.scale)).unzip();
        arrays(py, [means, scales])
    }

    fn combine<'py>(&self, py: Python<'py>, terms: Vec<(usize, f64)>) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.combine(&terms))?.into_pyarray(py))
    }

    fn largest_alpha(&self, py: Python, problem: Problem) -> PyResult<f64> {
        let net = problem.view(&self.0)?;
        attempted(py, || net.largest_alpha())
    }

    fn paths<'py>(
        &self,
        py: Python<'py>,
        problem: Problem<'py>,
        alphas: Vec<f64>,
        folds: Option<(usize, In<'py, u32>, bool)>,
    ) -> PyResult<Vec<Path<'py>>> {
        let folds = match &folds {
            Some((count, first, are_dealt)) => {
                Some(Folds { count: *count, first: first.as_slice()?, are_dealt: *are_dealt })
            }
            None => None,
        };
        let net = problem.view(&self.0)?;
        let paths = attempted(py, || net.paths(&alphas, folds))?.into_iter().map(|path| {
            let counts = path.coefficients.iter().map(Vec::len).collect();
            let (columns, values): (Vec<u32>, Vec<f64>) =
                path.coefficients.into_iter().flatten().map(|(j, b)| (j as u32, b)).unzip();
            let (loglik, converged) =
                (path.loglik.into_pyarray(py), path.converged.into_pyarray(py));
            (
                counts,
                columns.into_pyarray(py),
                values.into_pyarray(py),
                loglik,
                converged,
                path.events,
            )
        });
        Ok(paths.collect())
    }
}
