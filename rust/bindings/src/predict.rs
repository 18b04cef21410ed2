//! Survival curves from a Cox fit.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArrayMethods};
use pyo3::prelude::*;
use riskset_core::cox::TimeFunctions;
use riskset_core::cox::predict::{self, HazardTable, Method, NewRows, Sandwich, Shape};
use riskset_core::linalg;

use crate::convert::{
    Arrays, In, InMatrix, Out, OutMatrix, PyClusters, PyColumn, arrays, attempted, matrix_in,
    optional, released, rows_in, rows_out, unknown, with_columns,
};
use crate::cox::Cox;
use crate::curves::interval;
use crate::influence::applied;

#[pyclass(frozen, module = "riskset._core")]
pub struct Baseline(pub Arc<predict::Baseline>);

/// `riskset._inference.baseline.Estimates`.
#[derive(FromPyObject)]
pub struct Estimates<'py> {
    pub coef: Vec<f64>,
    pub root: InMatrix<'py>,
    pub loading: InMatrix<'py>,
    pub clusters: Option<PyClusters<'py>>,
    loadings: Option<InMatrix<'py>>,
    is_pointwise: bool,
}

pub fn method(name: &str) -> PyResult<Method> {
    match name {
        "breslow" => Ok(Method::Breslow),
        "efron" => Ok(Method::Efron),
        "kalbfleisch-prentice" => Ok(Method::KalbfleischPrentice),
        "logistic" => Ok(Method::Logistic),
        other => Err(unknown(other)),
    }
}

/// `riskset._inference.baseline.Hazards`.
#[derive(FromPyObject)]
pub struct Hazards<'py> {
    coef: Vec<f64>,
    root: InMatrix<'py>,
    centres: InMatrix<'py>,
    bounds: In<'py, u32>,
    time: In<'py, f64>,
    increments: InMatrix<'py>,
    means: InMatrix<'py>,
    robust: Option<InMatrix<'py>>,
    method: String,
    varying: Option<Varying<'py>>,
}

/// `riskset._inference.baseline.Varying`.
#[derive(FromPyObject)]
struct Varying<'py> {
    of_column: Vec<usize>,
    values: InMatrix<'py>,
}

/// The fields of [`Hazards`] from `bounds` on.
type Table<'py> =
    (Out<'py, u32>, Out<'py, f64>, OutMatrix<'py>, OutMatrix<'py>, Option<OutMatrix<'py>>);

/// Some slots, their nodes, and each node's weights.
type Piece<'py> = (Out<'py, u32>, Vec<usize>, Vec<Out<'py, f64>>);

#[pymethods]
impl Baseline {
    #[new]
    fn new(
        py: Python,
        cox: &Cox,
        times: In<f64>,
        estimates: Estimates,
        method: &str,
        start_time: f64,
    ) -> PyResult<Self> {
        let (method, loadings) =
            (self::method(method)?, estimates.loadings.as_ref().map(rows_in).transpose()?);
        let (root, loading) = (matrix_in(&estimates.root), &matrix_in(&estimates.loading));
        let sandwich = PyClusters::view_if_any(&estimates.clusters)?.map(|clusters| Sandwich {
            clusters,
            loading,
            loadings: loadings.as_ref(),
            is_pointwise: estimates.is_pointwise,
        });
        let (cox, times, coef) = (Arc::clone(&cox.0), times.as_slice()?, &estimates.coef);
        attempted(py, || {
            predict::Baseline::new(cox, times, coef, &root, sandwich, method, start_time)
        })
        .map(|baseline| Self(Arc::new(baseline)))
    }

    #[staticmethod]
    fn of_table(py: Python, table: Hazards, start_time: f64) -> PyResult<Self> {
        let (centres, root) = (rows_in(&table.centres)?, matrix_in(&table.root));
        let hazards = HazardTable {
            method: method(&table.method)?,
            bounds: table.bounds.as_slice()?.to_vec(),
            time: table.time.as_slice()?.to_vec(),
            increments: table.increments.as_slice()?.as_chunks().0.to_vec(),
            means: rows_in(&table.means)?,
            robust: table.robust.as_ref().map(rows_in).transpose()?,
            varying: table.varying.map_or_else(TimeFunctions::default, |own| TimeFunctions {
                values: own.values.as_array().rows().into_iter().map(|row| row.to_vec()).collect(),
                of_column: own.of_column,
            }),
        };
        let coef = table.coef;
        attempted(py, || predict::Baseline::of_table(hazards, centres, coef, &root, start_time))
            .map(|baseline| Self(Arc::new(baseline)))
    }

    fn slots(&self) -> usize {
        self.0.slots()
    }

    fn varying<'py>(&self, py: Python<'py>) -> (Vec<usize>, Vec<Out<'py, f64>>) {
        let TimeFunctions { of_column, values } = self.0.varying().clone();
        (of_column, arrays(py, values))
    }

    fn pieces<'py>(&self, py: Python<'py>) -> Vec<Piece<'py>> {
        let of_piece = |own: &linalg::Piece| {
            (
                own.members.clone().into_pyarray(py),
                own.nodes.clone(),
                arrays(py, own.weights.clone()),
            )
        };
        self.0.pieces().iter().map(of_piece).collect()
    }

    fn row_terms<'py>(&self, py: Python<'py>) -> PyResult<Option<Vec<Out<'py, f64>>>> {
        let terms = released(py, || self.0.row_terms())?;
        Ok(terms.map(|own| arrays(py, [own.predictor, own.jump, own.drift, own.loadings])))
    }

    fn apply_scores<'py>(
        &self,
        py: Python<'py>,
        x: InMatrix<'py>,
        transposed: bool,
    ) -> PyResult<OutMatrix<'py>> {
        applied(py, &x, |x| self.0.apply_scores(x, transposed).unwrap_or_default())
    }

    fn table<'py>(&self, py: Python<'py>) -> PyResult<Table<'py>> {
        let HazardTable { bounds, time, increments, means, robust, .. } = self.0.table();
        let slots = time.len();
        Ok((
            bounds.into_pyarray(py),
            time.into_pyarray(py),
            increments.into_flattened().into_pyarray(py).reshape([slots, 3])?,
            rows_out(py, means, slots)?,
            robust.map(|robust| rows_out(py, robust, slots)).transpose()?,
        ))
    }
}

/// `riskset._inference.baseline.Subjects`.
#[derive(FromPyObject)]
pub struct Subjects<'py> {
    columns: Vec<PyColumn<'py>>,
    stratum: Option<In<'py, u32>>,
    curve: In<'py, u32>,
    curves: usize,
    weight: Option<In<'py, f64>>,
    intervals: Option<(In<'py, f64>, In<'py, f64>)>,
    frailty: Option<(String, f64, f64)>,
    is_rate: bool,
}

#[pyclass(frozen, module = "riskset._core")]
pub struct Predicted(pub Arc<predict::Predicted>);

#[pymethods]
impl Predicted {
    #[new]
    #[pyo3(signature = (baseline, subjects, projected))]
    fn new(
        py: Python,
        baseline: &Baseline,
        subjects: Subjects,
        projected: Option<InMatrix>,
    ) -> PyResult<Self> {
        let shape = match &subjects.intervals {
            Some((start, stop)) => {
                Shape::Path { start: start.as_slice()?.to_vec(), stop: stop.as_slice()?.to_vec() }
            }
            None => Shape::Mixture(optional(&subjects.weight)?.map(<[f64]>::to_vec)),
        };
        let (stratum, curve) = (optional(&subjects.stratum)?, subjects.curve.as_slice()?);
        let (baseline, curves) = (Arc::clone(&baseline.0), subjects.curves);
        let frailty = match &subjects.frailty {
            Some((name, variance, error)) => Some((crate::cox::frailty(name)?, *variance, *error)),
            None => None,
        };
        let is_rate = subjects.is_rate;
        let projected = projected.as_ref().map(rows_in).transpose()?;
        with_columns(&subjects.columns, |columns| {
            let new = NewRows { columns, stratum, curve, curves, frailty, is_rate };
            released(py, || match projected {
                Some(rows) => predict::Predicted::of_projected(baseline, rows, &new, shape),
                None => predict::Predicted::new(baseline, &new, shape),
            })
        })
        .map(|predicted| Self(Arc::new(predicted)))
    }

    fn projected<'py>(&self, py: Python<'py>) -> PyResult<OutMatrix<'py>> {
        let rows = self.0.projected();
        rows_out(py, rows.clone(), rows.values().len() / rows.columns())
    }

    fn values<'py>(
        &self,
        py: Python<'py>,
        times: In<'py, f64>,
        ranges: Option<In<'py, u32>>,
        of_hazard: bool,
        errors: bool,
    ) -> PyResult<Vec<Out<'py, f64>>> {
        let (times, ranges) =
            (times.as_slice()?, optional(&ranges)?.map(|ends| ends.as_chunks().0));
        Ok(arrays(py, released(py, || self.0.values(times, ranges, of_hazard, errors))?))
    }

    fn jacobian<'py>(
        &self,
        py: Python<'py>,
        curves: In<'py, u32>,
        times: In<'py, f64>,
        of_hazard: bool,
    ) -> PyResult<Arrays<'py>> {
        let (curves, times) = (curves.as_slice()?, times.as_slice()?);
        let found = released(py, || self.0.jacobian(curves, times, of_hazard))?;
        let ranges = [found.owner, found.first, found.end].map(|own| own.into_pyarray(py));
        Ok((ranges, arrays(py, [found.value, found.gradient])))
    }

    fn crossings<'py>(
        &self,
        py: Python<'py>,
        level: f64,
        conf_type: &str,
        z: f64,
    ) -> PyResult<Out<'py, f64>> {
        let interval = interval(conf_type)?;
        Ok(released(py, || self.0.crossings(level, interval, z))?.into_flattened().into_pyarray(py))
    }

    fn areas<'py>(&self, py: Python<'py>, tau: f64, reference: usize) -> PyResult<Out<'py, f64>> {
        Ok(released(py, || self.0.areas(tau, reference))?.into_flattened().into_pyarray(py))
    }
}
