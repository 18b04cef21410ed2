//! Cox regression.

use numpy::{IntoPyArray, PyReadonlyArray2};
use pyo3::prelude::*;
use riskset_core::cox::{self, Options, Ties};
use riskset_core::linalg::{self, RowMatrix};
use riskset_core::table::Column;

use crate::convert::{
    In, Out, OutMatrix, PyClusters, PyColumn, PyRows, interruptible, matrix_in, matrix_out, raise,
    unknown, with_columns,
};

#[pyclass(frozen, module = "riskset._core")]
pub struct Cox(cox::Cox);

#[derive(IntoPyObject)]
pub struct Fitted<'py> {
    coef: Out<'py, f64>,
    cov: OutMatrix<'py>,
    loglik: f64,
    iterations: usize,
    converged: bool,
    infinite: Vec<usize>,
    estimable: Vec<usize>,
    null_loglik: f64,
    null_score: Out<'py, f64>,
    null_information: OutMatrix<'py>,
}

#[pymethods]
impl Cox {
    /// `centres` is for columns that were centred by an earlier instance.
    #[new]
    fn new(
        py: Python,
        rows: PyRows,
        columns: Vec<PyColumn>,
        offset: Option<PyColumn>,
        ties: &str,
        centres: Option<In<f64>>,
    ) -> PyResult<Self> {
        let ties = match ties {
            "breslow" => Ties::Breslow,
            "efron" => Ties::Efron,
            other => return Err(unknown(other)),
        };
        let (rows, offset) = (rows.view()?, offset.as_ref().map(PyColumn::view).transpose()?);
        let offset = offset.as_deref();
        let build =
            |columns: &[&dyn Column]| py.detach(|| cox::Cox::new(&rows, columns, offset, ties));
        let cox = with_columns(&columns, build)?.map_err(raise)?;
        let Some(centres) = centres else { return Ok(Self(cox)) };
        let mut values = centres.as_slice()?.to_vec();
        values.extend([0.0; RowMatrix::SLACK]);
        let columns = cox.centres().columns();
        Ok(Self(cox.with_centres(RowMatrix::from_padded(values, columns))))
    }

    fn fit<'py>(
        &self,
        py: Python<'py>,
        init: Option<Vec<f64>>,
        max_iterations: usize,
    ) -> PyResult<Fitted<'py>> {
        let cox::Fit { maximum, estimable, null } = interruptible(py, |interrupted| {
            self.0.fit(Options { init: init.as_deref(), max_iterations, interrupted })
        })?;
        Ok(Fitted {
            coef: maximum.parameters.into_pyarray(py),
            cov: matrix_out(py, &maximum.covariance),
            loglik: maximum.evaluation.loglik,
            iterations: maximum.iterations,
            converged: maximum.converged,
            infinite: maximum.infinite,
            estimable,
            null_loglik: null.loglik,
            null_score: null.score.into_pyarray(py),
            null_information: matrix_out(py, &null.information),
        })
    }

    fn score_variance<'py>(
        &self,
        py: Python<'py>,
        coef: In<'py, f64>,
        clusters: PyClusters<'py>,
    ) -> PyResult<OutMatrix<'py>> {
        let (coef, clusters) = (coef.as_slice()?, clusters.view()?);
        Ok(matrix_out(py, &py.detach(|| self.0.score_variance(coef, &clusters))))
    }

    fn linear_predictor<'py>(
        &self,
        py: Python<'py>,
        coef: In<'py, f64>,
    ) -> PyResult<Out<'py, f64>> {
        let coef = coef.as_slice()?;
        Ok(py.detach(|| self.0.linear_predictor(coef)).into_pyarray(py))
    }

    fn centred_column<'py>(&self, py: Python<'py>, column: usize) -> Out<'py, f64> {
        py.detach(|| self.0.centred_column(column)).into_pyarray(py)
    }

    fn centres<'py>(&self, py: Python<'py>) -> Out<'py, f64> {
        self.0.centres().clone().into_vec().into_pyarray(py)
    }
}

#[pyfunction]
pub fn quadratic_form(vector: Vec<f64>, variance: PyReadonlyArray2<f64>) -> (f64, usize) {
    linalg::quadratic_form(&vector, &matrix_in(&variance))
}
