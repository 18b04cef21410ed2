//! Cox regression (Cox 1972). See "Cox regression" in `docs/methods.md`.
//!
//! Each quantity has two routes, and `moments` chooses between them. `running` keeps running sums,
//! and watches for the cancellation that can ruin them. `log_sum_exp` never subtracts. Covariates
//! that change with time mix several running sums in `varying`, or take each risk set afresh in `direct`.

mod by_exit;
mod concordance;
mod covariates;
mod direct;
mod distributed;
mod exact;
mod fit;
mod frailty;
mod information;
mod ipcw;
mod ipcw_residuals;
mod joint;
mod log_sum_exp;
mod means;
mod moments;
pub mod net;
mod penalty;
pub mod predict;
mod residuals;
mod retained;
mod running;
mod stored;
mod ties;
mod varying;
mod warm_start;

use std::sync::OnceLock;

pub(crate) use concordance::partners;
pub use covariates::Dummies;
pub use distributed::{MergedSets, Partition, SecondMoments};
pub use fit::{Fit, Likelihood, Options};
pub use frailty::{Frailties, Frailty, FrailtyFit, FrailtyTerms};
pub use ipcw::{Censoring, Copies};
pub use joint::Joint;
pub use means::Means;
pub use ties::Ties;
pub use varying::TimeFunctions;

use crate::Result;
use crate::error::require;
use crate::linalg::{CACHED_ROWS, CodedMatrix, Lanes, RowMatrix, add_scaled, dot};
use crate::newton::Evaluation;
use crate::parallel;
use crate::risk::{Chunks, Grid, Nested, RiskSets, Rows};
use crate::table::Column;
use information::Sums;
use moments::RiskSums;
use ties::SlotWeights;

/// Rows and covariates in time order, ready for the likelihood and all that follows from it.
#[derive(Debug)]
pub struct Cox {
    sets: RiskSets,
    chunks: Chunks,
    /// Centred within strata. An offset is one more column, whose coefficient is fixed at 1.
    covariates: CodedMatrix,
    centres: RowMatrix,
    varying: TimeFunctions,
    ipcw: Option<ipcw::Ipcw>,
    retained: Option<retained::Retained>,
    /// The number of coefficients, which leaves out the offset.
    size: usize,
    ties: Ties,
    nested: OnceLock<Nested>,
}

impl Cox {
    /// Copies what it needs, so the columns may change afterwards.
    pub fn new(
        rows: &Rows,
        columns: &[&dyn Column],
        offset: Option<&dyn Column>,
        ties: Ties,
    ) -> Result<Self> {
        Self::with_factors(rows, columns, &[], offset, ties)
    }

    /// `columns` fill the places that the `factors` leave, in order.
    pub fn with_factors(
        rows: &Rows,
        columns: &[&dyn Column],
        factors: &[Dummies],
        offset: Option<&dyn Column>,
        ties: Ties,
    ) -> Result<Self> {
        let is_exact = matches!(ties, Ties::Discrete | Ties::Marginal);
        require(!is_exact || rows.weight.is_none(), "exact ties take no sampling weights")?;
        require(!is_exact || rows.mark.is_none(), "exact ties take no marks")?;
        require(!is_exact || factors.is_empty(), "exact ties need factors written out")?;
        let sets = RiskSets::new(rows, Grid::Events)?;
        let all_columns: Vec<&dyn Column> = columns.iter().copied().chain(offset).collect();
        let (covariates, centres) = covariates::pack(&sets, &all_columns, factors);
        let size = covariates.columns() - usize::from(offset.is_some());
        let mut cox = Self::of_sets(sets, covariates, centres, size, ties);
        if is_exact && !cox.has_ties() {
            cox.ties = Ties::Breslow;
        }
        Ok(cox)
    }

    /// Takes covariates that are already centred and in time order, with any offset after `size`.
    pub fn of_packed(
        rows: &Rows,
        packed: RowMatrix,
        centres: RowMatrix,
        size: usize,
    ) -> Result<Self> {
        let sets = RiskSets::new(rows, Grid::Events)?;
        Ok(Self::of_sets(sets, packed.into(), centres, size, Ties::Breslow))
    }

    fn of_sets(
        sets: RiskSets,
        covariates: CodedMatrix,
        centres: RowMatrix,
        size: usize,
        ties: Ties,
    ) -> Self {
        Self {
            chunks: match covariates.has_factors() {
                true => Chunks::new(&sets, covariates.columns()),
                false => Chunks::for_gathers(&sets, covariates.columns()),
            },
            covariates,
            centres,
            varying: TimeFunctions::default(),
            ipcw: None,
            retained: None,
            size,
            sets,
            ties,
            nested: OnceLock::new(),
        }
    }

    pub fn sets(&self) -> &RiskSets {
        &self.sets
    }

    /// The partial log-likelihood and its derivatives. Each time's terms may be multiplied by a
    /// weight of at least zero, which is given at each tick.
    pub fn evaluate_weighted(&self, coefficients: &[f64], at_ticks: Option<&[f64]>) -> Evaluation {
        let coefficients = &self.with_offset(coefficients);
        let factors = at_ticks.map(|weights| parallel::take(weights, self.sets.ticks()));
        let slot_weights =
            SlotWeights { events: factors.as_deref(), ..SlotWeights::plain(self.ties) };
        let fast = self.evaluate_quickly(coefficients, slot_weights);
        fast.unwrap_or_else(|| self.evaluate_surely(coefficients, slot_weights)).leading(self.size)
    }

    /// `None` where no special route applies, or it would lose too many digits.
    fn evaluate_quickly(&self, coefficients: &[f64], weights: SlotWeights) -> Option<Evaluation> {
        if self.ties != self.ties.approximation() {
            None
        } else if self.retained.is_some() {
            let state = running::State::with_retained(self, coefficients, weights)?;
            Sums::of_state(&state).if_accurate(self.size)
        } else if self.is_time_varying() {
            varying::LowRank::new(self, coefficients)?.evaluate(weights)
        } else if self.sums_by_exit() {
            self.evaluate_by_exit(coefficients, weights)
        } else {
            None
        }
    }

    fn evaluate_surely(&self, coefficients: &[f64], weights: SlotWeights) -> Evaluation {
        match (self.ties, &self.ipcw) {
            (_, Some(ipcw)) => ipcw.evaluate(self, coefficients, weights),
            _ if self.is_time_varying() => self.evaluate_directly(coefficients, weights, |_| true),
            (Ties::Discrete | Ties::Marginal, _) => self.evaluate_exactly(coefficients, weights),
            _ => RiskSums::new(self, coefficients, weights).evaluate(coefficients, weights, None),
        }
    }

    /// `x'b` plus the offset, not centred, in the caller's row order.
    pub fn linear_predictor(&self, coefficients: &[f64]) -> Vec<f64> {
        let coefficients = self.with_offset(coefficients);
        let at_centre = |stratum: usize| dot(self.centres.row(stratum), &coefficients);
        let at_centres: Vec<f64> = (0..self.sets.strata()).map(at_centre).collect();
        let centred = self.predictor(&coefficients);
        self.sets.by_row(|at, stratum| centred[at] + at_centres[stratum])
    }

    /// One covariate, centred, in the caller's row order. Any offset follows the last.
    pub fn centred_column(&self, column: usize) -> Vec<f64> {
        let value = self.covariates.column(column);
        self.sets.by_row(|position, _| value(position))
    }

    /// Each factor's columns, and in the caller's row order its levels and centred values.
    pub fn factors(&self) -> impl Iterator<Item = (&[usize], [Vec<f64>; 2])> {
        let (stored, first) = (self.covariates.stored(), self.covariates.dense_columns().len());
        let by_row = move |place: usize| self.sets.by_row(|at, _| stored.row(at)[place]);
        let places = (first..).step_by(2).zip(self.covariates.factors());
        places.map(move |(place, columns)| (&columns[..], [place, place + 1].map(by_row)))
    }

    /// What was taken from each column to centre it, a row for each stratum.
    pub fn centres(&self) -> &RowMatrix {
        &self.centres
    }

    /// Restores the centres of a model that was rebuilt from its centred columns.
    pub fn with_centres(mut self, centres: &[f64]) -> Self {
        add_scaled(self.centres.rows_from_mut(0), 1.0, centres);
        self
    }

    /// The coefficients of every stored column, padded for [`Lanes`].
    fn with_offset(&self, coefficients: &[f64]) -> Vec<f64> {
        assert_eq!(coefficients.len(), self.size, "one coefficient for each column");
        let mut all = coefficients.to_vec();
        all.resize(self.covariates.columns(), 1.0);
        Lanes::new(all.len()).padded(&all)
    }

    /// Each position's centred linear predictor, from the coefficients of every stored column.
    fn predictor(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut predictor = vec![0.0; self.sets.rows()];
        let padded = &Lanes::new(self.covariates.columns()).padded(coefficients);
        parallel::map(predictor.chunks_mut(parallel::BLOCK).enumerate(), |(block, out)| {
            self.covariates.multiply(block * parallel::BLOCK, padded, out)
        });
        predictor
    }

    fn is_time_varying(&self) -> bool {
        !self.varying.values.is_empty()
    }

    /// What each stored column is multiplied by at `slot`, padded with zeros.
    fn time_factors(&self, slot: usize) -> Vec<f64> {
        let mut factors = Lanes::new(self.covariates.columns()).zeros();
        factors[..self.covariates.columns()].fill(1.0);
        self.varying.apply(slot, &mut factors);
        factors
    }

    /// Sets the padded `sum` to that of a slot's events, as they count, before any function of time.
    fn sum_events(&self, slot: usize, sum: &mut [f64]) {
        let (events, mut observed) = (self.sets.events(slot), [0.0; CACHED_ROWS]);
        sum.fill(0.0);
        for piece in parallel::pieces(events.len(), CACHED_ROWS) {
            let rows = events.start + piece.start..events.start + piece.end;
            self.sets.observed(rows.clone(), &mut observed);
            self.covariates.add_rows(rows, &observed, sum);
        }
    }

    fn nested(&self) -> &Nested {
        self.nested.get_or_init(|| Nested::new(&self.sets))
    }
}
