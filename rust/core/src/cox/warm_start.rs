//! Starting values from a subsample, which save passes over large data.

use super::{Cox, Likelihood, Options};
use crate::linalg::{Cholesky, RowMatrix, add_scaled, column, dot};
use crate::risk::{Grid, RiskSets, Rows};

/// A subsample keeps this many events for each coefficient, and this many rows for each stratum.
const EVENTS_EACH: usize = 200;
const ROWS_EACH: usize = 20;
/// It is one row in so many. A larger one would cost as much as it saves.
const STRIDES: [usize; 2] = [8, 31];

impl Cox {
    /// Evenly spaced rows in time order, where that is worth while.
    pub(super) fn subsample(&self) -> Option<Self> {
        if self.is_cheap() || self.size == 0 {
            return None;
        }
        let sets = &self.sets;
        let events: usize = (0..sets.slots()).map(|slot| sets.events(slot).len()).sum();
        let stride =
            (events / (EVENTS_EACH * self.size)).min(sets.rows() / (ROWS_EACH * sets.strata()));
        if stride < STRIDES[0] {
            return None;
        }
        let stride = stride.min(STRIDES[1]);
        let spaced = (0..sets.rows()).step_by(stride);
        let chosen: Vec<usize> = spaced.filter(|&at| sets.span(at).last > 0).collect();
        let indices =
            |of: &dyn Fn(usize) -> u32| chosen.iter().map(|&at| of(at)).collect::<Vec<_>>();
        let entry = sets.has_late_entry().then(|| indices(&|at| sets.span(at).before));
        let stratum = (sets.strata() > 1).then(|| indices(&|at| sets.stratum_at(at) as u32));
        let weight =
            sets.weights().map(|weights| chosen.iter().map(|&at| weights[at]).collect::<Vec<_>>());
        let mark =
            sets.is_marked().then(|| chosen.iter().map(|&at| sets.mark(at)).collect::<Vec<_>>());
        // Slots stand in for times.
        let rows = Rows {
            times: &vec![0.0; sets.slots() + 1],
            entry: entry.as_deref(),
            exit: &indices(&|at| sets.span(at).last),
            event: &chosen.iter().map(|&at| sets.is_event(at)).collect::<Vec<_>>(),
            stratum: stratum.as_deref(),
            strata: sets.strata(),
            weight: weight.as_deref(),
            freq: None,
            mark: mark.as_deref(),
        };
        let sets = RiskSets::new(&rows, Grid::Events).ok()?;
        let covariates = self.covariates.take(sets.order().iter().map(|&row| chosen[row as usize]));
        let ties = if self.ties == super::Ties::Breslow { self.ties } else { super::Ties::Efron };
        let slots: Vec<usize> = sets.ticks().iter().map(|&tick| tick as usize - 1).collect();
        let retained = self.retained.as_ref().map(|own| own.subsample(stride, &slots));
        let mut varying = self.varying.clone();
        for values in &mut varying.values {
            *values = slots.iter().map(|&slot| values[slot]).collect();
        }
        Some(Self {
            varying,
            retained,
            ..Self::of_sets(sets, covariates, RowMatrix::zeros(0, 0), self.size, ties)
        })
    }
}

/// One Newton step on all the data from the subsample's maximum, less the error that such a step
/// makes on the subsample. `None` unless every coefficient is finite and can be estimated.
pub(super) fn refined(whole: &impl Likelihood, sample: &impl Likelihood) -> Option<Vec<f64>> {
    let rough = sample.fit(Options { max_iterations: 10, ..Options::default() }).ok()?.maximum;
    if !rough.converged || (0..whole.size()).any(|j| rough.covariance[(j, j)] == 0.0) {
        return None;
    }
    let (mut start, at_rough) = (rough.parameters, rough.evaluation);
    let at_start = whole.evaluate_roughly(&start);
    let factor = Cholesky::of(&at_start.information);
    if !at_start.is_finite() || factor.kept().len() < start.len() {
        return None;
    }
    let step = factor.solve(&at_start.score);
    // A step of many standard errors of the subsample means that it missed something, such as an outlier.
    let moved: Vec<f64> =
        (0..step.len()).map(|j| dot(column(&at_rough.information, j), &step)).collect();
    if dot(&moved, &step) > (50.0 + 10.0 * step.len() as f64) * sample.unit() {
        return None;
    }
    add_scaled(&mut start, 1.0, &step);
    let mut remainder = sample.evaluate(&start).score;
    add_scaled(&mut remainder, 1.0, &moved);
    add_scaled(&mut start, 1.0, &Cholesky::of(&at_rough.information).solve(&remainder));
    Some(start)
}
