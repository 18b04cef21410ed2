//! Python objects as the core's inputs, and its results and errors as Python's.

use std::ops::Deref;

use numpy::ndarray::{Array2, ArrayView1, Dimension, Ix1, Ix2, s};
use numpy::{
    Element, IntoPyArray, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray,
    PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use riskset_core::Error;
use riskset_core::curves::Quadratics;
use riskset_core::linalg::{Matrix, RowMatrix};
use riskset_core::risk::{Clusters, Rows};
use riskset_core::table::{Column, Product};
use riskset_core::watch::{Progress, watched};

pub type In<'py, T> = Aligned<'py, T, Ix1>;
pub type InMatrix<'py> = Aligned<'py, f64, Ix2>;
pub type Out<'py, T> = Bound<'py, PyArray1<T>>;
pub type OutMatrix<'py> = Bound<'py, PyArray2<f64>>;
/// Of indices, and of numbers.
pub type Arrays<'py> = ([Out<'py, u32>; 3], Vec<Out<'py, f64>>);

/// An array that Rust can read. One that came over a network may lie at any address, and is copied.
pub struct Aligned<'py, T: Element, D: Dimension>(PyReadonlyArray<'py, T, D>);

impl<'a, 'py, T: Element + 'a, D: Dimension + 'a> FromPyObject<'a, 'py> for Aligned<'py, T, D> {
    type Error = PyErr;

    fn extract(object: Borrowed<'a, 'py, PyAny>) -> PyResult<Self> {
        let array: PyReadonlyArray<'py, T, D> = object.extract()?;
        Ok(Self(if array.is_aligned() { array } else { array.call_method0("copy")?.extract()? }))
    }
}

impl<'py, T: Element, D: Dimension> Deref for Aligned<'py, T, D> {
    type Target = PyReadonlyArray<'py, T, D>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

pub fn optional<'a, T: Element>(array: &'a Option<In<'_, T>>) -> PyResult<Option<&'a [T]>> {
    Ok(array.as_ref().map(|array| array.as_slice()).transpose()?)
}

pub fn raise(error: Error) -> PyErr {
    match error {
        Error::Overflow => PyOverflowError::new_err(error.to_string()),
        Error::Invalid(problem) => PyValueError::new_err(problem),
    }
}

pub fn unknown(option: &str) -> PyErr {
    PyValueError::new_err(format!("unknown option {option:?}"))
}

/// Runs `work` without the GIL. Meanwhile Ctrl-C stops it, and Python is told of its progress.
pub fn released<T: Send>(py: Python, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    static SHOW: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let observer = |Progress { iteration, share }| {
        let observe = |py: Python| {
            py.check_signals()?;
            SHOW.import(py, "riskset._progress", "show")?.call1((iteration, share)).map(drop)
        };
        Python::try_attach(observe).unwrap_or(Ok(()))
    };
    py.detach(|| watched(observer, work))
}

/// [`released`] for work that can fail.
pub fn attempted<T: Send>(
    py: Python,
    work: impl FnOnce() -> Result<T, Error> + Send,
) -> PyResult<T> {
    released(py, work)?.map_err(raise)
}

pub fn arrays<'py>(
    py: Python<'py>,
    vectors: impl IntoIterator<Item = Vec<f64>>,
) -> Vec<Out<'py, f64>> {
    vectors.into_iter().map(|vector| vector.into_pyarray(py)).collect()
}

pub fn matrix_out<'py>(py: Python<'py>, matrix: &Matrix) -> OutMatrix<'py> {
    Array2::from_shape_fn(matrix.shape(), |index| matrix[index]).into_pyarray(py)
}

pub fn rows_out(py: Python, matrix: RowMatrix, rows: usize) -> PyResult<OutMatrix> {
    let shape = [rows, matrix.columns()];
    matrix.into_vec().into_pyarray(py).reshape(shape)
}

/// The bounds, the times, and three terms for each time.
pub type QuadraticsOut<'py> = (Out<'py, u32>, Out<'py, f64>, OutMatrix<'py>);

pub fn quadratics_out(py: Python, found: Quadratics) -> PyResult<QuadraticsOut> {
    let terms = found.terms.into_flattened().into_pyarray(py).reshape([found.time.len(), 3])?;
    Ok((found.bounds.into_pyarray(py), found.time.into_pyarray(py), terms))
}

pub fn matrix_in(array: &InMatrix) -> Matrix {
    let array = array.as_array();
    Matrix::from_fn(array.nrows(), array.ncols(), |i, j| array[(i, j)])
}

pub fn rows_in(array: &InMatrix) -> PyResult<RowMatrix> {
    Ok(RowMatrix::from_rows(array.as_slice()?, array.as_array().ncols()))
}

/// `riskset._data.sample.Rows`.
#[derive(FromPyObject)]
pub struct PyRows<'py> {
    times: In<'py, f64>,
    entry: Option<In<'py, u32>>,
    exit: In<'py, u32>,
    event: In<'py, bool>,
    stratum: Option<In<'py, u32>>,
    strata: usize,
    weight: Option<In<'py, f64>>,
    freq: Option<In<'py, f64>>,
    mark: Option<In<'py, f64>>,
}

impl PyRows<'_> {
    pub fn view(&self) -> PyResult<Rows<'_>> {
        Ok(Rows {
            times: self.times.as_slice()?,
            entry: optional(&self.entry)?,
            exit: self.exit.as_slice()?,
            event: self.event.as_slice()?,
            stratum: optional(&self.stratum)?,
            strata: self.strata,
            weight: optional(&self.weight)?,
            freq: optional(&self.freq)?,
            mark: optional(&self.mark)?,
        })
    }
}

/// `riskset._data.sample.Clusters`.
#[derive(FromPyObject)]
pub struct PyClusters<'py> {
    codes: Option<In<'py, u32>>,
    size: usize,
    hold_copies: bool,
    scales: Option<In<'py, f64>>,
}

impl PyClusters<'_> {
    pub fn view(&self) -> PyResult<Clusters<'_>> {
        let codes = optional(&self.codes)?.map(|codes| (codes, self.size));
        Ok(Clusters { codes, hold_copies: self.hold_copies, scales: optional(&self.scales)? })
    }

    pub fn view_if_any<'a>(clusters: &'a Option<Self>) -> PyResult<Option<Clusters<'a>>> {
        clusters.as_ref().map(Self::view).transpose()
    }
}

struct ArrayColumn<'a, T, F> {
    values: ArrayView1<'a, T>,
    lookup: Option<&'a [u32]>,
    widen: F,
}

impl<T: Copy + Sync, F: Fn(T) -> f64 + Sync> Column for ArrayColumn<'_, T, F> {
    fn read(&self, start: usize, out: &mut [f64]) {
        let rows = start..start + out.len();
        let set = |(out, &value): (&mut f64, &T)| *out = (self.widen)(value);
        match (self.lookup, self.values.as_slice()) {
            (Some(lookup), _) => {
                let values = lookup[rows].iter().map(|&index| &self.values[index as usize]);
                out.iter_mut().zip(values).for_each(set);
            }
            (None, Some(values)) => out.iter_mut().zip(&values[rows]).for_each(set),
            (None, None) => out.iter_mut().zip(self.values.slice(s![rows])).for_each(set),
        }
    }
}

#[derive(FromPyObject)]
enum Numbers<'py> {
    F64(In<'py, f64>),
    I64(In<'py, i64>),
    Bool(In<'py, bool>),
    I32(In<'py, i32>),
    I8(In<'py, i8>),
}

/// `riskset._data.factors.Part`: row `i` is `values[lookup[i]]`, or `values[i]` with no lookup.
#[derive(FromPyObject)]
struct Part<'py>(Numbers<'py>, Option<In<'py, u32>>);

/// The product of its parts.
#[derive(FromPyObject)]
pub struct PyColumn<'py>(Vec<Part<'py>>);

impl PyColumn<'_> {
    pub fn view(&self) -> PyResult<Box<dyn Column + '_>> {
        if let [part] = &self.0[..] {
            return part.view();
        }
        Ok(Box::new(Product(self.0.iter().map(Part::view).collect::<PyResult<_>>()?)))
    }
}

impl Part<'_> {
    fn view(&self) -> PyResult<Box<dyn Column + '_>> {
        let lookup = optional(&self.1)?;
        macro_rules! boxed {
            ($array:expr, $widen:expr) => {
                Box::new(ArrayColumn { values: $array.as_array(), lookup, widen: $widen })
            };
        }
        if let (Numbers::F64(array), None) = (&self.0, lookup)
            && let Ok(values) = array.as_slice()
        {
            return Ok(Box::new(values));
        }
        Ok(match &self.0 {
            Numbers::F64(array) => boxed!(array, f64::from),
            Numbers::I64(array) => boxed!(array, |value: i64| value as f64),
            Numbers::Bool(array) => boxed!(array, f64::from),
            Numbers::I32(array) => boxed!(array, f64::from),
            Numbers::I8(array) => boxed!(array, f64::from),
        })
    }
}

/// Calls `work` with views of the columns.
pub fn with_columns<T>(
    columns: &[PyColumn],
    work: impl FnOnce(&[&dyn Column]) -> PyResult<T>,
) -> PyResult<T> {
    let views = columns.iter().map(PyColumn::view).collect::<PyResult<Vec<_>>>()?;
    work(&views.iter().map(Box::as_ref).collect::<Vec<_>>())
}

/// [`with_columns`] for some columns at a time, with the place of the first. Borrowing an array takes
/// time in proportion to those of the same table that are borrowed already.
pub fn in_batches(
    columns: &[Bound<PyAny>],
    mut work: impl FnMut(usize, &[&dyn Column]) -> PyResult<()>,
) -> PyResult<()> {
    const BATCH: usize = 256;
    for (batch, some) in columns.chunks(BATCH).enumerate() {
        let some = some.iter().map(|own| own.extract()).collect::<PyResult<Vec<PyColumn>>>()?;
        with_columns(&some, |views| work(batch * BATCH, views))?;
    }
    Ok(())
}
