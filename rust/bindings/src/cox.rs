//! Cox regression.

use std::sync::Arc;

use numpy::IntoPyArray;
use pyo3::prelude::*;
use riskset_core::cox::{self, Frailties, Frailty, FrailtyTerms, Joint, Likelihood, Options, Ties};
use riskset_core::linalg::{self, Cholesky};
use riskset_core::newton;
use riskset_core::table::Column;

use crate::convert::{
    In, InMatrix, Out, OutMatrix, PyClusters, PyColumn, PyRows, arrays, attempted, matrix_in,
    matrix_out, optional, raise, released, rows_in, unknown, with_columns,
};

#[pyclass(frozen, module = "riskset._core")]
pub struct Cox(pub Arc<cox::Cox>);

#[derive(IntoPyObject)]
pub struct Evaluation<'py> {
    loglik: f64,
    score: Out<'py, f64>,
    information: OutMatrix<'py>,
}

impl<'py> Evaluation<'py> {
    pub fn new(py: Python<'py>, found: newton::Evaluation) -> Self {
        let information = matrix_out(py, &found.information);
        Self { loglik: found.loglik, score: found.score.into_pyarray(py), information }
    }
}

#[derive(IntoPyObject)]
pub struct Maximum<'py> {
    coef: Out<'py, f64>,
    cov: OutMatrix<'py>,
    at: Evaluation<'py>,
    iterations: usize,
    converged: bool,
    infinite: Vec<usize>,
}

impl<'py> Maximum<'py> {
    pub fn new(py: Python<'py>, found: newton::Maximum) -> Self {
        Self {
            coef: found.parameters.into_pyarray(py),
            cov: matrix_out(py, &found.covariance),
            at: Evaluation::new(py, found.evaluation),
            iterations: found.iterations,
            converged: found.converged,
            infinite: found.infinite,
        }
    }
}

/// `riskset._backends.memory.cox.Inputs`.
#[derive(FromPyObject)]
pub struct Inputs<'py> {
    rows: PyRows<'py>,
    columns: Vec<PyColumn<'py>>,
    offset: Option<PyColumn<'py>>,
    ties: String,
    varying: Vec<(usize, In<'py, f64>)>,
    centres: Option<In<'py, f64>>,
    ipcw: Option<Censoring<'py>>,
    factors: Vec<(Vec<usize>, PyColumn<'py>, PyColumn<'py>)>,
}

/// `riskset._data.censoring.Censoring`.
#[derive(FromPyObject)]
struct Censoring<'py> {
    rows: PyRows<'py>,
    stays: In<'py, bool>,
    terminal: In<'py, bool>,
    copies: Option<(In<'py, u32>, In<'py, bool>, In<'py, u32>)>,
}

impl Censoring<'_> {
    fn view(&self) -> PyResult<cox::Censoring<'_>> {
        let copies = match &self.copies {
            Some((source, is_own, stratum)) => Some(cox::Copies {
                source: source.as_slice()?,
                is_own: is_own.as_slice()?,
                stratum: stratum.as_slice()?,
            }),
            None => None,
        };
        let (stays, terminal) = (self.stays.as_slice()?, self.terminal.as_slice()?);
        Ok(cox::Censoring { rows: self.rows.view()?, stays, terminal, copies })
    }
}

pub fn ties(name: &str) -> PyResult<Ties> {
    match name {
        "breslow" => Ok(Ties::Breslow),
        "efron" => Ok(Ties::Efron),
        "discrete" => Ok(Ties::Discrete),
        "marginal" => Ok(Ties::Marginal),
        other => Err(unknown(other)),
    }
}

impl Inputs<'_> {
    fn build(&self, py: Python) -> PyResult<cox::Cox> {
        let ties = ties(&self.ties)?;
        let (rows, offset) =
            (self.rows.view()?, self.offset.as_ref().map(PyColumn::view).transpose()?);
        let offset = offset.as_deref();
        let views =
            self.factors.iter().map(|(own, level, value)| Ok((own, level.view()?, value.view()?)));
        let views = views.collect::<PyResult<Vec<_>>>()?;
        let factors: Vec<cox::Dummies> = views
            .iter()
            .map(|(own, level, value)| cox::Dummies {
                columns: own.to_vec(),
                level: &**level,
                value: &**value,
            })
            .collect();
        let build = |columns: &[&dyn Column]| {
            attempted(py, || cox::Cox::with_factors(&rows, columns, &factors, offset, ties))
        };
        let mut cox = with_columns(&self.columns, build)?;
        let varying = self.varying.iter().map(|(column, own)| Ok((*column, own.as_slice()?)));
        cox.vary_with_time(&varying.collect::<PyResult<Vec<_>>>()?);
        if let Some(centres) = optional(&self.centres)? {
            cox = cox.with_centres(centres);
        }
        if let Some(censoring) = self.ipcw.as_ref().map(Censoring::view).transpose()? {
            attempted(py, || cox.weigh_by_censoring(rows.times, censoring))?;
        }
        Ok(cox)
    }
}

pub fn frailty(name: &str) -> PyResult<Frailty> {
    match name {
        "gamma" => Ok(Frailty::Gamma),
        "lognormal" => Ok(Frailty::LogNormal),
        other => Err(unknown(other)),
    }
}

/// The fields of `riskset._backends.memory.frailty.Frailties` after the first.
type FrailtiesOut<'py> = (f64, Out<'py, f64>, f64);

#[pyfunction]
pub fn fit_frailty<'py>(
    py: Python<'py>,
    inputs: Inputs<'py>,
    clusters: PyClusters<'py>,
    distribution: &str,
    start: Vec<f64>,
    free: Vec<usize>,
    max_iterations: usize,
) -> PyResult<(Maximum<'py>, FrailtiesOut<'py>, f64)> {
    let (mut cox, shared) = (inputs.build(py)?, (&clusters.view()?, frailty(distribution)?));
    let fit = attempted(py, || {
        cox.fit_frailty(shared, start, &free, Options { max_iterations, ..Options::default() })
    })?;
    let Frailties { variance, log_frailties, laplace_information, .. } = fit.frailties;
    let frailties = (variance, log_frailties.into_pyarray(py), laplace_information);
    Ok((Maximum::new(py, fit.maximum), frailties, fit.independent))
}

/// Cox models, each with the parameter that each of its coefficients is.
type Parts<'py> = Vec<(PyRef<'py, Cox>, Vec<usize>)>;

fn joint<'a>(parts: &'a Parts) -> Joint<'a> {
    let size = parts.iter().flat_map(|(_, own)| own).max().map_or(0, |last| last + 1);
    Joint { parts: parts.iter().map(|(cox, own)| (&*cox.0, own.clone())).collect(), size }
}

#[pyfunction]
pub fn fit<'py>(
    py: Python<'py>,
    parts: Parts<'py>,
    init: Option<Vec<f64>>,
    max_iterations: usize,
    firth: bool,
) -> PyResult<Fit<'py>> {
    let joint = joint(&parts);
    attempted(py, || joint.fit(Options { init: init.as_deref(), max_iterations, firth }))
        .map(|fit| fit_out(py, fit))
}

pub type Fit<'py> = (Maximum<'py>, Vec<usize>, Option<Evaluation<'py>>);

pub fn fit_out(py: Python, cox::Fit { maximum, estimable, null }: cox::Fit) -> Fit {
    (Maximum::new(py, maximum), estimable, null.map(|null| Evaluation::new(py, null)))
}

#[pyfunction]
pub fn fit_within<'py>(
    py: Python<'py>,
    parts: Parts<'py>,
    start: Vec<f64>,
    free: Vec<usize>,
    estimable: Vec<usize>,
    max_iterations: usize,
    firth: bool,
) -> PyResult<Maximum<'py>> {
    let joint = joint(&parts);
    let maximum = attempted(py, || {
        joint.fit_within(start, &free, &estimable, Options { init: None, max_iterations, firth })
    })?;
    Ok(Maximum::new(py, maximum))
}

/// Its columns, and each row's level and value.
type Factor<'a, 'py> = (&'a [usize], Vec<Out<'py, f64>>);

#[pymethods]
impl Cox {
    #[new]
    fn new(py: Python, inputs: Inputs) -> PyResult<Self> {
        Ok(Self(Arc::new(inputs.build(py)?)))
    }

    /// With a row of `packed` for each of `rows`, which are in time order.
    #[staticmethod]
    fn of_packed(
        py: Python,
        rows: PyRows,
        packed: InMatrix,
        centres: InMatrix,
        size: usize,
    ) -> PyResult<Self> {
        let (rows, packed, centres) = (rows.view()?, rows_in(&packed)?, rows_in(&centres)?);
        Ok(Self(Arc::new(attempted(py, || cox::Cox::of_packed(&rows, packed, centres, size))?)))
    }

    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        weights: Option<In<'py, f64>>,
    ) -> PyResult<Evaluation<'py>> {
        let weights = optional(&weights)?;
        Ok(Evaluation::new(py, released(py, || self.0.evaluate_weighted(&coef, weights))?))
    }

    fn score_variance<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        clusters: PyClusters<'py>,
        weights: Option<In<'py, f64>>,
    ) -> PyResult<OutMatrix<'py>> {
        let (clusters, weights) = (clusters.view()?, optional(&weights)?);
        Ok(matrix_out(py, &released(py, || self.0.score_variance(&coef, &clusters, weights))?))
    }

    fn frailty_terms<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        clusters: PyClusters<'py>,
        frailties: (String, f64, In<'py, f64>, f64),
        weights: Option<In<'py, f64>>,
        pieces: usize,
    ) -> PyResult<(OutMatrix<'py>, Out<'py, f64>, OutMatrix<'py>)> {
        let (clusters, weights) = (clusters.view()?, optional(&weights)?);
        let (name, variance, log_frailties, laplace_information) = frailties;
        let (frailty, log_frailties) = (frailty(&name)?, log_frailties.as_slice()?.to_vec());
        let frailties = &Frailties { frailty, variance, log_frailties, laplace_information };
        let FrailtyTerms { information, directions, between_pieces } =
            released(py, || self.0.frailty_terms(&clusters, &coef, frailties, weights, pieces))?;
        let directions = directions.into_vec().into_pyarray(py);
        Ok((matrix_out(py, &information), directions, matrix_out(py, &between_pieces)))
    }

    fn concordance(&self, py: Python, coef: Vec<f64>, clusters: PyClusters) -> PyResult<[f64; 2]> {
        let clusters = clusters.view()?;
        released(py, || self.0.concordance(&coef, &clusters))
    }

    fn linear_predictor<'py>(&self, py: Python<'py>, coef: Vec<f64>) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.linear_predictor(&coef))?.into_pyarray(py))
    }

    fn expected_events<'py>(&self, py: Python<'py>, coef: Vec<f64>) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.expected_events(&coef))?.into_pyarray(py))
    }

    fn score_residuals<'py>(&self, py: Python<'py>, coef: Vec<f64>) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.score_residuals(&coef))?.into_vec().into_pyarray(py))
    }

    fn schoenfeld_residuals<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
    ) -> PyResult<(Out<'py, u32>, Out<'py, f64>)> {
        let (rows, residuals) = released(py, || self.0.schoenfeld_residuals(&coef))?;
        Ok((rows.into_pyarray(py), residuals.into_vec().into_pyarray(py)))
    }

    fn centred_column<'py>(&self, py: Python<'py>, column: usize) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.centred_column(column))?.into_pyarray(py))
    }

    fn factors<'py>(&self, py: Python<'py>) -> PyResult<Vec<Factor<'_, 'py>>> {
        let found = released(py, || self.0.factors().collect::<Vec<_>>())?;
        Ok(found.into_iter().map(|(columns, own)| (columns, arrays(py, own))).collect())
    }

    fn centres<'py>(&self, py: Python<'py>) -> Out<'py, f64> {
        self.0.centres().clone().into_vec().into_pyarray(py)
    }
}

#[pyfunction]
pub fn quadratic_form(vector: Vec<f64>, variance: InMatrix) -> (f64, usize) {
    linalg::quadratic_form(&vector, &matrix_in(&variance))
}

#[pyfunction]
pub fn generalised_inverse<'py>(
    py: Python<'py>,
    matrix: InMatrix<'py>,
) -> (OutMatrix<'py>, Vec<usize>) {
    let factor = Cholesky::of(&matrix_in(&matrix));
    (matrix_out(py, &factor.inverse()), factor.kept())
}

/// Newton's method on a Python function that gives a value, its gradient and a positive definite
/// stand-in for its negated Hessian.
#[pyfunction]
pub fn maximise<'py>(
    objective: Bound<'py, PyAny>,
    start: Vec<f64>,
    free: Vec<usize>,
    max_iterations: usize,
) -> PyResult<Maximum<'py>> {
    let (py, mut failure) = (objective.py(), None);
    let call = |at: &[f64]| -> PyResult<newton::Evaluation> {
        let found = objective.call1((at.to_vec().into_pyarray(py),))?;
        let (loglik, score, information): (f64, Vec<f64>, InMatrix) = found.extract()?;
        Ok(newton::Evaluation { loglik, score, information: matrix_in(&information) })
    };
    let (at_start, size) = (call(&start)?, start.len());
    let evaluate = |at: &[f64]| {
        let found = failure.is_none().then(|| call(at).map_err(|error| failure = Some(error)).ok());
        found
            .flatten()
            .unwrap_or(newton::Evaluation { loglik: f64::NAN, ..newton::Evaluation::zero(size) })
    };
    let settings = newton::Settings {
        free: &free,
        max_iterations,
        unit: 1.0,
        polish: true,
        may_be_infinite: true,
        concave: true,
    };
    let found = newton::maximise(evaluate, start, at_start, settings).map_err(raise)?;
    failure.map_or_else(|| Ok(Maximum::new(py, found)), Err)
}
