//! Parametric and additive models.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use riskset_core::additive;
use riskset_core::cox::{Likelihood, Options};
use riskset_core::parametric::{self, Distribution, Outcomes, Quantity, Spline, Strata};

use crate::convert::{
    In, InMatrix, Out, OutMatrix, PyClusters, PyColumn, PyRows, arrays, attempted, matrix_in,
    matrix_out, optional, raise, released, unknown, with_columns,
};
use crate::cox::Maximum;

/// `riskset._backends.memory.parametric.Inputs`.
#[derive(FromPyObject)]
pub struct Inputs<'py> {
    rows: PyRows<'py>,
    left: Option<In<'py, u32>>,
    counts: Option<(In<'py, f64>, In<'py, f64>)>,
    distribution: String,
    constants: Vec<f64>,
    functions: Vec<usize>,
    columns: Vec<PyColumn<'py>>,
    centres: Vec<f64>,
    size: usize,
}

fn distribution(name: &str, constants: &[f64], functions: &[usize]) -> PyResult<Distribution> {
    Ok(match (name, constants) {
        ("exponential", _) => Distribution::Exponential,
        ("weibull", _) => Distribution::Weibull,
        ("lognormal", _) => Distribution::LogNormal,
        ("loglogistic", _) => Distribution::LogLogistic,
        ("gamma", _) => Distribution::Gamma,
        ("gengamma", _) => Distribution::GeneralisedGamma,
        ("weibull hazard", &[unit]) => Distribution::WeibullHazard(unit),
        ("gompertz", &[unit]) => Distribution::Gompertz(unit),
        ("piecewise", cuts) => Distribution::Piecewise(cuts.to_vec()),
        ("spline", knots) => Distribution::Spline(Spline::new(knots, functions).map_err(raise)?),
        (other, _) => return Err(unknown(other)),
    })
}

#[pyclass(frozen, module = "riskset._core")]
pub struct Parametric(parametric::Parametric);

#[pymethods]
impl Parametric {
    #[new]
    fn new(py: Python, inputs: Inputs) -> PyResult<Self> {
        let distribution =
            distribution(&inputs.distribution, &inputs.constants, &inputs.functions)?;
        let counts = inputs
            .counts
            .as_ref()
            .map(|(a, b)| PyResult::Ok([a.as_slice()?, b.as_slice()?]))
            .transpose()?;
        let (rows, outcomes) =
            (inputs.rows.view()?, Outcomes { left: optional(&inputs.left)?, counts });
        let (centres, size) = (&inputs.centres, inputs.size);
        with_columns(&inputs.columns, |columns| {
            attempted(py, || {
                parametric::Parametric::new(&rows, outcomes, distribution, columns, centres, size)
            })
        })
        .map(Self)
    }

    /// `parts` has each stratum's model, with the places of its parameters.
    #[staticmethod]
    fn fit_within<'py>(
        py: Python<'py>,
        parts: Vec<(PyRef<'py, Self>, Vec<usize>)>,
        start: Vec<f64>,
        free: Vec<usize>,
        max_iterations: usize,
    ) -> PyResult<Maximum<'py>> {
        let strata = Strata(parts.iter().map(|(own, places)| (&own.0, places.clone())).collect());
        let options = Options { max_iterations, ..Options::default() };
        Ok(Maximum::new(py, attempted(py, || strata.fit_within(start, &free, &free, options))?))
    }

    fn independent_columns(&self, py: Python, intercept: bool) -> PyResult<Vec<usize>> {
        released(py, || self.0.independent_columns(intercept))
    }

    fn centred_column<'py>(&self, py: Python<'py>, column: usize) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.centred_column(column))?.into_pyarray(py))
    }

    fn score_residuals<'py>(
        &self,
        py: Python<'py>,
        parameters: Vec<f64>,
    ) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.score_residuals(&parameters))?.into_vec().into_pyarray(py))
    }

    fn expected_events<'py>(
        &self,
        py: Python<'py>,
        parameters: Vec<f64>,
    ) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.expected_events(&parameters))?.into_pyarray(py))
    }
}

#[pyclass(frozen, module = "riskset._core")]
pub struct Forecast(parametric::Forecast, usize);

#[pymethods]
impl Forecast {
    /// `model` has the distribution, its constants, a spline's functions, and the number of coefficients.
    #[new]
    fn new(
        py: Python,
        model: (String, Vec<f64>, Vec<usize>, usize),
        estimates: (Vec<f64>, InMatrix),
        columns: Vec<PyColumn>,
        centres: Vec<f64>,
        rows: usize,
        starts: In<f64>,
    ) -> PyResult<Self> {
        let (parameters, covariance) = (estimates.0, matrix_in(&estimates.1));
        let starts = starts.as_slice()?.to_vec();
        let model = (distribution(&model.0, &model.1, &model.2)?, model.3);
        with_columns(&columns, |columns| {
            let centres = &centres;
            released(py, || {
                parametric::Forecast::new(
                    model,
                    &parameters,
                    covariance,
                    columns,
                    centres,
                    rows,
                    starts,
                )
            })
        })
        .map(|forecast| Self(forecast, rows))
    }

    fn centred_column<'py>(&self, py: Python<'py>, column: usize) -> Out<'py, f64> {
        self.0.centred_column(self.1, column).into_pyarray(py)
    }

    fn negative_hazards<'py>(&self, py: Python<'py>) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.negative_hazards(self.1))?.into_pyarray(py))
    }

    fn values<'py>(
        &self,
        py: Python<'py>,
        quantity: &str,
        at: Vec<f64>,
    ) -> PyResult<Vec<Out<'py, f64>>> {
        let quantity = self::quantity(quantity)?;
        Ok(arrays(py, released(py, || self.0.values(self.1, quantity, &at))?))
    }

    fn gradients<'py>(
        &self,
        py: Python<'py>,
        quantity: &str,
        rows: In<'py, u32>,
        at: In<'py, f64>,
    ) -> PyResult<Out<'py, f64>> {
        let (quantity, rows, at) = (self::quantity(quantity)?, rows.as_slice()?, at.as_slice()?);
        Ok(released(py, || self.0.gradients(quantity, rows, at))?.into_pyarray(py))
    }
}

fn quantity(name: &str) -> PyResult<Quantity> {
    Ok(match name {
        "cumulative hazard" => Quantity::CumulativeHazard,
        "hazard" => Quantity::Hazard,
        "quantile" => Quantity::Quantile,
        "restricted mean" => Quantity::RestrictedMean,
        "mean" => Quantity::Mean,
        other => return Err(unknown(other)),
    })
}

/// The estimable columns, the times that were used, the arrays, and the score's variance.
type Additive<'py> = (Vec<usize>, Out<'py, bool>, Vec<Out<'py, f64>>, OutMatrix<'py>);

#[pyfunction]
pub fn fit_additive<'py>(
    py: Python<'py>,
    rows: PyRows<'py>,
    columns: Vec<PyColumn<'py>>,
    centres: Vec<f64>,
    intercept: bool,
    clusters: Option<PyClusters<'py>>,
    widths: Option<In<'py, f64>>,
) -> PyResult<Additive<'py>> {
    let widths = crate::convert::optional(&widths)?;
    let (rows, clusters) = (rows.view()?, PyClusters::view_if_any(&clusters)?);
    let fit = with_columns(&columns, |columns| {
        attempted(py, || {
            additive::fit(&rows, columns, &centres, intercept, clusters.as_ref(), widths)
        })
    })?;
    let values = [fit.time, fit.cumulative.into_vec(), fit.variance.into_vec(), fit.score];
    Ok((
        fit.estimable,
        fit.used.into_pyarray(py),
        arrays(py, values),
        matrix_out(py, &fit.score_variance),
    ))
}
