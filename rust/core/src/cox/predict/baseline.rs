//! The baseline hazard at each slot, and the variance of weighted sums of it.
//! See "The variance of a predicted hazard" in `docs/methods.md`.

use std::ops::Range;
use std::sync::Arc;

use super::increments::{Increment, Method};
use super::kalbfleisch_prentice;
use super::variances::Robust;
use crate::cox::exact::chances::Chances;
use crate::cox::exact::discrete::logistic_chances;
use crate::cox::means::{Means, RiskSet, between, shares};
use crate::cox::residuals::Residuals;
use crate::cox::ties::SlotWeights;
use crate::cox::{Cox, TimeFunctions};
use crate::error::{Result, require};
use crate::linalg::{Matrix, RowMatrix, add_scaled, column, dot};
use crate::risk::Clusters;

/// For robust errors.
pub struct Sandwich<'a> {
    pub clusters: Clusters<'a>,
    /// Turns a score residual into its influence on the coefficients, as a point.
    pub loading: &'a Matrix,
    /// Each cluster's influence on them, where other models' rows have a part in it.
    pub loadings: Option<&'a RowMatrix>,
    /// False where only the influence is wanted. The errors at each time are then NaN.
    pub is_pointwise: bool,
}

/// One stratum's hazard up to a slot, for a subject at its centre.
#[derive(Clone, Copy, Default)]
pub(super) struct Cumulative {
    pub log_hazard: f64,
    /// The variance of its logarithm that the coefficients do not account for.
    pub variance: f64,
    /// The distance that (`variance` root, centre) has moved since the stratum began, which bounds
    /// how much any subject's standard error has changed.
    pub travelled: f64,
}

impl Cumulative {
    /// Takes the variance of the hazard over `exp(scale)`, and its covariance with the coefficients.
    /// Completing the square moves that covariance into the centre.
    pub(super) fn make_robust(
        &mut self,
        centre: &mut [f64],
        scale: f64,
        variance: f64,
        covariance: &[f64],
    ) {
        let relative = (scale - self.log_hazard).exp();
        self.variance = (variance - dot(covariance, covariance)).abs() * relative * relative;
        add_scaled(centre, -relative, covariance);
    }
}

/// Where the variances of a [`Baseline`] come from.
pub(super) enum Errors {
    ModelBased,
    /// They are robust and the rows are elsewhere, so those that span several times are NaN.
    Pointwise,
    /// It alone holds any rows.
    Robust(Robust),
}

/// A [`Baseline`] as plain arrays.
pub struct HazardTable {
    pub method: Method,
    /// Stratum `s` has the slots from `bounds[s]` up to `bounds[s + 1]`.
    pub bounds: Vec<u32>,
    pub time: Vec<f64>,
    /// For each slot: the log of the total risk, and the hazard and its variance at that risk.
    pub increments: Vec<[f64; 3]>,
    /// Each slot's mean, as a point.
    pub means: RowMatrix,
    /// For robust errors, each slot's least variance of the log cumulative hazard, and then the
    /// point that has it.
    pub robust: Option<RowMatrix>,
    pub varying: TimeFunctions,
}

pub struct Baseline {
    pub(super) method: Method,
    slot_bounds: Vec<u32>,
    /// What is taken from the covariates of each stratum.
    pub(super) stratum_centres: RowMatrix,
    /// Of every stored column.
    pub(super) coefficients: Vec<f64>,
    pub(super) varying: TimeFunctions,
    size: usize,
    /// A row for each coefficient.
    root: RowMatrix,
    pub(super) time: Vec<f64>,
    start_time: f64,
    pub(super) increments: Vec<Increment>,
    /// Each slot's mean, as a point.
    pub(super) means: RowMatrix,
    pub(super) cumulative: Vec<Cumulative>,
    /// The point at which the log cumulative hazard has the least variance.
    pub(super) centres: RowMatrix,
    /// Where clusters lie within strata, the log cumulative hazard's covariance with the coefficients.
    pub(super) covariances: RowMatrix,
    pub(super) errors: Errors,
    /// For some of the clusters: their share of the coefficients' covariance, as it acts on points.
    pub(super) share: Option<Matrix>,
}

pub(super) fn rows_of(matrix: &Matrix) -> RowMatrix {
    let mut rows = RowMatrix::zeros(matrix.nrows(), matrix.ncols());
    for row in 0..matrix.nrows() {
        rows.row_mut(row)
            .iter_mut()
            .enumerate()
            .for_each(|(column, out)| *out = matrix[(row, column)]);
    }
    rows
}

/// `out += values' * matrix`, over the rows that `matrix` has.
pub(super) fn add_product(
    out: &mut [f64],
    values: impl Iterator<Item = f64>,
    matrix: &RowMatrix,
    rows: usize,
) {
    let present = values.take(rows).enumerate().filter(|(_, value)| *value != 0.0);
    present.for_each(|(row, value)| add_scaled(out, value, matrix.row(row)));
}

impl Baseline {
    /// `root` times its transpose is the covariance. Events before `start_time` do not count.
    pub fn new(
        cox: Arc<Cox>,
        times: &[f64],
        coefficients: &[f64],
        root: &Matrix,
        sandwich: Option<Sandwich>,
        method: Method,
        start_time: f64,
    ) -> Result<Self> {
        let all = cox.with_offset(coefficients);
        let errors = sandwich.map_or(Errors::ModelBased, |sandwich| {
            Errors::Robust(Robust::new(&cox, &all, || Residuals::new(&cox, &all, None), &sandwich))
        });
        let mut steps =
            Self::without_increments(&cox, times, coefficients, root, method, start_time);
        if method == Method::Logistic {
            let sums = Chances::new(&cox, &all, logistic_chances).sums();
            steps.set_increments(|slot, mean| Increment::of_odds(&sums[slot], mean));
        } else {
            let (means, slot_weights) = (Means::new(&cox, &all), SlotWeights::plain(method.ties()));
            let set_at = |slot: usize| means.risk_set(slot, slot_weights.failures(&cox.sets, slot));
            let roots = (method == Method::KalbfleischPrentice).then(|| {
                kalbfleisch_prentice::roots(&cox, &all, (0..cox.sets.slots()).map(set_at))
            });
            steps.set_hazards(&cox, set_at, roots.as_ref(), matches!(errors, Errors::Robust(_)));
        }
        Ok(Self { errors, ..steps }.accumulated(|_, _, _| {}))
    }

    /// The reverse of [`Self::table`]. Any offset's coefficient follows the others, and a robust
    /// table holds only for the `start_time` that it was made with.
    pub fn of_table(
        table: HazardTable,
        stratum_centres: RowMatrix,
        coefficients: Vec<f64>,
        root: &Matrix,
        start_time: f64,
    ) -> Result<Self> {
        let HazardTable { method, bounds, time, increments, means, robust, varying } = table;
        let (slots, dimensions) = (time.len(), root.ncols());
        let has_shape = |matrix: &RowMatrix, rows: usize, columns: usize| {
            matrix.columns() == columns && matrix.values().len() == rows * columns
        };
        let fits = bounds.is_sorted()
            && bounds.last().is_some_and(|&end| end as usize == slots)
            && increments.len() == slots
            && coefficients.len() >= root.nrows()
            && has_shape(&stratum_centres, bounds.len() - 1, coefficients.len())
            && has_shape(&means, slots, dimensions)
            && varying.values.iter().all(|own| own.len() == slots)
            && varying.of_column.iter().all(|&own| own < varying.count())
            && robust.as_ref().is_none_or(|robust| has_shape(robust, slots, 1 + dimensions));
        require(fits, "the parts of a baseline hazard differ in size")?;
        let increment = |&[log_total, hazard, variance]: &[f64; 3]| Increment {
            log_total,
            hazard,
            variance,
            slopes: [f64::NAN; 3],
        };
        let mut baseline = Self {
            method,
            slot_bounds: bounds,
            stratum_centres,
            coefficients,
            varying,
            size: root.nrows(),
            root: rows_of(root),
            time,
            start_time,
            increments: increments.iter().map(increment).collect(),
            means,
            cumulative: Vec::new(),
            centres: RowMatrix::zeros(0, 0),
            covariances: RowMatrix::zeros(0, 0),
            errors: if robust.is_some() { Errors::Pointwise } else { Errors::ModelBased },
            share: None,
        };
        (baseline.cumulative, baseline.centres) =
            baseline.accumulate(|slots, cumulative, centres| {
                for (slot, robust) in
                    robust.iter().flat_map(|all| slots.clone().map(|slot| (slot, all.row(slot))))
                {
                    cumulative[slot].variance = robust[0];
                    centres.row_mut(slot).copy_from_slice(&robust[1..]);
                }
            });
        Ok(baseline)
    }

    pub fn table(&self) -> HazardTable {
        let robust = (!matches!(self.errors, Errors::ModelBased)).then(|| {
            let mut robust = RowMatrix::zeros(self.time.len(), 1 + self.dimensions());
            for (slot, sum) in self.cumulative.iter().enumerate() {
                robust.row_mut(slot)[0] = sum.variance;
                robust.row_mut(slot)[1..].copy_from_slice(self.centres.row(slot));
            }
            robust
        });
        HazardTable {
            method: self.method,
            bounds: self.slot_bounds.clone(),
            time: self.time.clone(),
            increments: self
                .increments
                .iter()
                .map(|own| [own.log_total, own.hazard, own.variance])
                .collect(),
            means: self.means.clone(),
            varying: self.varying.clone(),
            robust,
        }
    }

    pub(super) fn without_increments(
        cox: &Cox,
        times: &[f64],
        coefficients: &[f64],
        root: &Matrix,
        method: Method,
        start_time: f64,
    ) -> Self {
        Self {
            method,
            errors: Errors::ModelBased,
            share: None,
            time: crate::parallel::take(times, cox.sets.ticks()),
            cumulative: Vec::new(),
            centres: RowMatrix::zeros(0, 0),
            covariances: RowMatrix::zeros(0, 0),
            start_time,
            increments: Vec::new(),
            means: RowMatrix::zeros(cox.sets.slots(), root.ncols()),
            root: rows_of(root),
            coefficients: cox.with_offset(coefficients),
            slot_bounds: cox.sets.slot_bounds().to_vec(),
            stratum_centres: cox.centres.clone(),
            size: cox.size,
            varying: cox.varying.clone(),
        }
    }

    /// `roots` are for a Kalbfleisch-Prentice hazard.
    pub(super) fn set_hazards<'a>(
        &mut self,
        cox: &Cox,
        set_at: impl Fn(usize) -> RiskSet<'a>,
        roots: Option<&RowMatrix>,
        is_robust: bool,
    ) {
        self.set_increments(|slot, mean| match roots {
            None => Increment::of_ties(&set_at(slot), mean),
            Some(roots) => {
                let exact = is_robust || cox.deaths(slot) > 1.0;
                Increment::of_product_limit(&set_at(slot), roots.row(slot), exact, mean)
            }
        });
    }

    fn set_increments(&mut self, increment: impl Fn(usize, &mut [f64]) -> Increment) {
        let mut mean = vec![0.0; self.stratum_centres.columns().max(self.size)];
        for slot in 0..self.time.len() {
            self.increments.push(increment(slot, &mut mean));
            add_product(self.means.row_mut(slot), mean.iter().copied(), &self.root, self.size);
        }
    }

    /// `observe` sees each slot's robust variance and covariance, as its own rows make them.
    pub(super) fn accumulated(self, mut observe: impl FnMut(usize, f64, &[f64])) -> Self {
        let are_nested = self.robust().is_some_and(|robust| robust.are_nested);
        let mut covariances =
            RowMatrix::zeros(self.time.len(), self.dimensions() * usize::from(are_nested));
        let (cumulative, centres) = {
            let mut variances = None;
            self.accumulate(|slots, cumulative, centres| {
                if self.robust().is_some() && self.is_proportional() {
                    if self.robust().is_some_and(|robust| !robust.is_pointwise) {
                        return cumulative[slots]
                            .iter_mut()
                            .for_each(|sum| sum.variance = f64::NAN);
                    }
                    let variances = variances.get_or_insert_with(|| self.variances());
                    variances.reset();
                    let scale = cumulative[slots.end - 1].log_hazard;
                    let weight = |slot: usize| (-self.increments[slot].log_total - scale).exp();
                    variances.add(slots, weight, |slot, variance, covariance| {
                        observe(slot, variance, covariance);
                        let relative = (scale - cumulative[slot].log_hazard).exp();
                        add_scaled(covariances.row_mut(slot), relative, covariance);
                        cumulative[slot].make_robust(
                            centres.row_mut(slot),
                            scale,
                            variance,
                            covariance,
                        );
                    });
                }
            })
        };
        Self { cumulative, centres, covariances, ..self }
    }

    /// The variance that the coefficients give to something with this gradient, as a point.
    pub(super) fn variance_along(&self, gradient: &[f64]) -> f64 {
        let Some(share) = &self.share else { return dot(gradient, gradient) };
        gradient.iter().enumerate().map(|(j, own)| own * dot(column(share, j), gradient)).sum()
    }

    pub(super) fn robust(&self) -> Option<&Robust> {
        if let Errors::Robust(robust) = &self.errors { Some(robust) } else { None }
    }

    /// Whether every subject's hazard is a multiple of one. If not, curves are followed slot by slot.
    pub(super) fn is_proportional(&self) -> bool {
        self.method != Method::Logistic && self.varying.count() == 1
    }

    pub fn varying(&self) -> &TimeFunctions {
        &self.varying
    }

    pub fn slots(&self) -> usize {
        self.time.len()
    }

    pub(super) fn strata(&self) -> usize {
        self.slot_bounds.len() - 1
    }

    pub(super) fn slots_of(&self, stratum: usize) -> Range<usize> {
        self.slot_bounds[stratum] as usize..self.slot_bounds[stratum + 1] as usize
    }

    pub(super) fn dimensions(&self) -> usize {
        self.root.columns()
    }

    /// Adds the point of some centred covariates to `out`.
    pub(super) fn add_point(&self, out: &mut [f64], centred: impl Iterator<Item = f64>) {
        add_product(out, centred, &self.root, self.size);
    }

    /// The slots of `stratum` that count and lie in `(after, until]`.
    pub(super) fn slots_between(&self, stratum: usize, after: f64, until: f64) -> Range<usize> {
        let slots = self.slots_of(stratum);
        let time = &self.time[slots.clone()];
        let first = time.partition_point(|&time| time < self.start_time || time <= after);
        slots.start + first
            ..slots.start + first + time[first..].partition_point(|&time| time <= until)
    }

    pub(super) fn slots_until(&self, stratum: usize, until: f64) -> Range<usize> {
        self.slots_between(stratum, f64::NEG_INFINITY, until)
    }

    /// For the slots of each stratum at which the hazard is finite, `walk` may replace the model's
    /// variances and centres by robust ones.
    pub(super) fn accumulate(
        &self,
        mut walk: impl FnMut(Range<usize>, &mut [Cumulative], &mut RowMatrix),
    ) -> (Vec<Cumulative>, RowMatrix) {
        let slots = self.increments.len();
        let mut cumulative = vec![Cumulative::default(); slots];
        let mut centres = RowMatrix::zeros(slots, self.dimensions());
        for stratum in 0..self.strata() {
            let slots = self.slots_until(stratum, f64::INFINITY);
            let (mut log_hazard, mut variance) = (f64::NEG_INFINITY, 0.0);
            let mut centre = vec![0.0; self.dimensions()];
            for slot in slots.clone() {
                let step = self.increments[slot];
                let (log_sum, [old, new]) = shares(log_hazard, step.hazard.ln() - step.log_total);
                log_hazard = if log_hazard == f64::INFINITY { log_hazard } else { log_sum };
                variance = old * old * variance + (new / step.hazard).powi(2) * step.variance;
                centre
                    .iter_mut()
                    .zip(self.means.row(slot))
                    .for_each(|(c, &m)| *c = between(*c, m, [old, new]));
                centres.row_mut(slot).copy_from_slice(&centre);
                cumulative[slot] = Cumulative { log_hazard, variance, travelled: 0.0 };
            }
            let finite = slots.start
                ..slots.start + cumulative[slots].partition_point(|sum| sum.log_hazard.is_finite());
            if !finite.is_empty() {
                walk(finite.clone(), &mut cumulative, &mut centres);
            }
            for slot in finite.skip(1) {
                let (now, before) = (cumulative[slot], cumulative[slot - 1]);
                let moved = squared_distance(centres.row(slot), centres.row(slot - 1));
                let step = (moved + (now.variance.sqrt() - before.variance.sqrt()).powi(2)).sqrt();
                cumulative[slot].travelled = before.travelled + step;
            }
        }
        (cumulative, centres)
    }
}

pub(super) fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}
