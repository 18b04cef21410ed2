//! A Cox model whose rows lie in several partitions. Python moves the sums between them.

use std::sync::{Arc, Mutex};

use numpy::{IntoPyArray, PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use riskset_core::cox::predict::{MergedHazard, Sandwich};
use riskset_core::cox::{self, Likelihood, Means, Options, SecondMoments};
use riskset_core::linalg::Matrix;
use riskset_core::newton;

use crate::convert::{
    In, InMatrix, Out, OutMatrix, PyClusters, PyColumn, PyRows, attempted, matrix_in, matrix_out,
    optional, released, rows_in, rows_out, with_columns,
};
use crate::cox::{Cox, Evaluation, Fit, Maximum, fit_out, ties};
use crate::predict::{Baseline, Estimates, method};

#[pyclass(frozen, module = "riskset._core")]
pub struct Partition(cox::Partition);

#[pymethods]
impl Partition {
    #[new]
    fn new(
        py: Python,
        rows: PyRows,
        columns: Vec<PyColumn>,
        size: usize,
        centres: InMatrix,
    ) -> PyResult<Self> {
        let (rows, centres) = (rows.view()?, rows_in(&centres)?);
        with_columns(&columns, |columns| {
            attempted(py, || cox::Partition::new(&rows, columns, size, &centres)).map(Self)
        })
    }

    #[staticmethod]
    fn of_packed(py: Python, rows: PyRows, packed: InMatrix, size: usize) -> PyResult<Self> {
        let (rows, packed) = (rows.view()?, rows_in(&packed)?);
        attempted(py, || cox::Partition::of_packed(&rows, packed, size)).map(Self)
    }

    fn packed<'py>(&self, py: Python<'py>) -> Out<'py, f64> {
        self.0.packed().clone().into_vec().into_pyarray(py)
    }

    fn plain_means<'py>(&self, py: Python<'py>) -> PyResult<Out<'py, f64>> {
        Ok(PyArray1::from_slice(py, released(py, || self.0.plain_means())?.values()))
    }

    fn means<'py>(&self, py: Python<'py>, coef: Vec<f64>, stably: bool) -> PyResult<Out<'py, f64>> {
        Ok(PyArray1::from_slice(py, released(py, || self.0.means(&coef, stably))?.values()))
    }

    fn squares<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        hazards: In<'py, f64>,
    ) -> PyResult<(OutMatrix<'py>, f64)> {
        let hazards = hazards.as_slice()?.as_chunks().0;
        let (squares, missed) = released(py, || self.0.squares(&coef, hazards))?;
        Ok((matrix_out(py, &squares), missed))
    }

    fn variances<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        table: In<'py, f64>,
        factors: Option<In<'py, f64>>,
    ) -> PyResult<OutMatrix<'py>> {
        let (merged, factors) = (self.merged(py, &table)?, optional(&factors)?);
        Ok(matrix_out(py, &released(py, || self.0.variances(&coef, &merged, factors))?))
    }

    fn score_variance<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        table: In<'py, f64>,
        clusters: PyClusters<'py>,
        factors: Option<In<'py, f64>>,
    ) -> PyResult<OutMatrix<'py>> {
        let (merged, clusters, factors) =
            (self.merged(py, &table)?, clusters.view()?, optional(&factors)?);
        Ok(matrix_out(
            py,
            &released(py, || self.0.score_variance(&coef, &merged, &clusters, factors))?,
        ))
    }

    fn row_values<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        table: In<'py, f64>,
    ) -> PyResult<(Out<'py, f64>, Out<'py, f64>)> {
        let merged = self.merged(py, &table)?;
        let (expected, scores) = released(py, || self.0.row_values(&coef, &merged))?;
        Ok((expected.into_pyarray(py), scores.into_vec().into_pyarray(py)))
    }

    fn product_limit_sums<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        at: In<'py, f64>,
    ) -> PyResult<OutMatrix<'py>> {
        let at = at.as_slice()?.as_chunks().0;
        rows_out(py, released(py, || self.0.product_limit_sums(&coef, at))?, at.len())
    }

    /// `tables` are under the fit's tie method and the baseline's.
    fn share<'py>(
        &self,
        py: Python<'py>,
        tables: [In<'py, f64>; 2],
        hazard: Hazard<'py>,
    ) -> PyResult<(Baseline, Out<'py, f64>)> {
        let (fitted, sets) = (self.merged(py, &tables[0])?, self.merged(py, &tables[1])?);
        let (root, loading) =
            (matrix_in(&hazard.estimates.root), &matrix_in(&hazard.estimates.loading));
        let clusters = PyClusters::view_if_any(&hazard.estimates.clusters)?.unwrap_or_default();
        let (hazard, sandwich) = (
            hazard.view(&sets, &root)?,
            Sandwich { clusters, loading, loadings: None, is_pointwise: true },
        );
        let (baseline, sums) = released(py, || hazard.share(&self.0, &fitted, &sandwich))?;
        Ok((Baseline(Arc::new(baseline)), sums.into_vec().into_pyarray(py)))
    }
}

/// `riskset._backends.dask.prepared.Hazard`.
#[derive(FromPyObject)]
pub struct Hazard<'py> {
    times: In<'py, f64>,
    estimates: Estimates<'py>,
    start_time: f64,
    method: String,
    product_limit: Option<InMatrix<'py>>,
}

impl Hazard<'_> {
    fn view<'a>(
        &'a self,
        sets: &'a cox::MergedSets,
        root: &'a Matrix,
    ) -> PyResult<MergedHazard<'a>> {
        Ok(MergedHazard {
            sets,
            times: self.times.as_slice()?,
            coefficients: &self.estimates.coef,
            root,
            start_time: self.start_time,
            method: method(&self.method)?,
            product_limit: self.product_limit.as_ref().map(rows_in).transpose()?,
        })
    }
}

impl Partition {
    fn merged(&self, py: Python, table: &In<f64>) -> PyResult<cox::MergedSets> {
        let table = table.as_slice()?;
        attempted(py, || self.0.merged(table))
    }
}

#[pyfunction]
pub fn merge_means<'py>(
    py: Python<'py>,
    first: In<'py, f64>,
    second: In<'py, f64>,
    columns: usize,
) -> PyResult<Out<'py, f64>> {
    let (mut means, second) = (Means::from_values(first.to_vec()?, columns), second.as_slice()?);
    released(py, || means.merge(second))?;
    Ok(PyArray1::from_slice(py, means.values()))
}

#[pyclass(frozen, module = "riskset._core")]
pub struct MergedSets {
    events: Arc<cox::Cox>,
    sets: cox::MergedSets,
}

#[pymethods]
impl MergedSets {
    #[new]
    fn new(py: Python, events: &Cox, means: In<f64>, method: &str) -> PyResult<Self> {
        let (events, ties) = (Arc::clone(&events.0), ties(method)?);
        let means = Means::from_values(means.to_vec()?, events.centres().columns());
        Ok(Self { sets: attempted(py, || cox::MergedSets::new(&events, means, ties))?, events })
    }

    fn table<'py>(&self, py: Python<'py>) -> Out<'py, f64> {
        self.sets.to_table().into_pyarray(py)
    }

    fn hazards<'py>(
        &self,
        py: Python<'py>,
        factors: Option<In<'py, f64>>,
    ) -> PyResult<Out<'py, f64>> {
        Ok(self.sets.hazards(optional(&factors)?).into_flattened().into_pyarray(py))
    }

    /// `moments` is of squares if `missed` is given, and otherwise of variances.
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        coef: Vec<f64>,
        factors: Option<In<'py, f64>>,
        moments: InMatrix<'py>,
        missed: Option<f64>,
    ) -> PyResult<Option<Evaluation<'py>>> {
        let factors = optional(&factors)?;
        let moments = match missed {
            Some(missed) => SecondMoments::Squares { squares: matrix_in(&moments), missed },
            None => SecondMoments::Variances(matrix_in(&moments)),
        };
        let found = released(py, || self.sets.evaluate(&self.events, &coef, factors, moments))?;
        Ok(found.map(|found| Evaluation::new(py, found)))
    }

    /// `sums` gives the total of the partitions' `product_limit_sums`.
    fn product_limit<'py>(&self, sums: Bound<'py, PyAny>) -> PyResult<OutMatrix<'py>> {
        let ask = |guesses: &[[f64; 2]]| {
            let guesses = PyArray1::from_slice(sums.py(), guesses.as_flattened());
            rows_in(&sums.call1((guesses,))?.extract()?)
        };
        rows_out(sums.py(), self.sets.product_limit(ask)?, self.events.sets().slots())
    }

    fn baseline(
        &self,
        py: Python,
        hazard: Hazard,
        robust_sums: Option<InMatrix>,
    ) -> PyResult<Baseline> {
        let (root, sums) =
            (matrix_in(&hazard.estimates.root), robust_sums.as_ref().map(rows_in).transpose()?);
        let hazard = hazard.view(&self.sets, &root)?;
        Ok(Baseline(Arc::new(released(py, || hazard.baseline(&self.events, sums.as_ref()))?)))
    }
}

/// `riskset._backends.dask.objective.Objective`.
#[derive(FromPyObject)]
pub struct Objective {
    evaluate: Py<PyAny>,
    size: usize,
    unit: f64,
    is_cheap: bool,
    is_concave: bool,
    evaluate_roughly: Option<Py<PyAny>>,
    warm_start: Option<Vec<f64>>,
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Answer<'py> {
    loglik: f64,
    score: Vec<f64>,
    information: InMatrix<'py>,
}

/// A likelihood that Python evaluates. After an exception it is NaN, which ends the search.
struct Distributed {
    objective: Objective,
    failure: Mutex<Option<PyErr>>,
}

impl Distributed {
    fn ask(&self, evaluate: &Py<PyAny>, coefficients: &[f64]) -> newton::Evaluation {
        let ask = |py: Python| {
            let at = PyArray1::from_slice(py, coefficients);
            let Answer { loglik, score, information } =
                evaluate.bind(py).call1((at,))?.extract()?;
            Ok(newton::Evaluation { loglik, score, information: matrix_in(&information) })
        };
        let mut failure = self.failure.lock().expect("only one thread searches");
        let found = failure.take().map_or_else(|| Python::attach(ask), Err);
        found.unwrap_or_else(|error| {
            *failure = Some(error);
            newton::Evaluation { loglik: f64::NAN, ..newton::Evaluation::zero(self.size()) }
        })
    }
}

impl Likelihood for Distributed {
    fn size(&self) -> usize {
        self.objective.size
    }

    fn evaluate(&self, coefficients: &[f64]) -> newton::Evaluation {
        self.ask(&self.objective.evaluate, coefficients)
    }

    fn has_rough_route(&self) -> bool {
        self.objective.evaluate_roughly.is_some()
    }

    fn evaluate_roughly(&self, coefficients: &[f64]) -> newton::Evaluation {
        let Objective { evaluate, evaluate_roughly, .. } = &self.objective;
        self.ask(evaluate_roughly.as_ref().unwrap_or(evaluate), coefficients)
    }

    fn warm_start(&self) -> Option<Vec<f64>> {
        self.objective.warm_start.clone()
    }

    fn is_concave(&self) -> bool {
        self.objective.is_concave
    }

    fn unit(&self) -> f64 {
        self.objective.unit
    }

    fn is_cheap(&self) -> bool {
        self.objective.is_cheap
    }
}

fn search<T: Send>(
    py: Python,
    objective: Objective,
    work: impl FnOnce(&Distributed) -> riskset_core::Result<T> + Send,
) -> PyResult<T> {
    let likelihood = Distributed { objective, failure: Mutex::new(None) };
    let found = attempted(py, || work(&likelihood));
    likelihood.failure.into_inner().ok().flatten().map_or(found, Err)
}

#[pyfunction]
pub fn fit_distributed(
    py: Python,
    objective: Objective,
    init: Option<Vec<f64>>,
    max_iterations: usize,
    firth: bool,
) -> PyResult<Fit> {
    let options = Options { init: init.as_deref(), max_iterations, firth };
    Ok(fit_out(py, search(py, objective, |likelihood| likelihood.fit(options))?))
}

#[pyfunction]
pub fn fit_distributed_within(
    py: Python,
    objective: Objective,
    start: Vec<f64>,
    free: Vec<usize>,
    estimable: Vec<usize>,
    max_iterations: usize,
    firth: bool,
) -> PyResult<Maximum> {
    let options = Options { init: None, max_iterations, firth };
    let work = |likelihood: &Distributed| likelihood.fit_within(start, &free, &estimable, options);
    Ok(Maximum::new(py, search(py, objective, work)?))
}
