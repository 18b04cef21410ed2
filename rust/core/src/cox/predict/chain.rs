//! State probabilities from a Cox model of each transition.
//!
//! Each time multiplies the probabilities by a matrix of its hazards. Errors carry the baselines'
//! variance, and the derivatives by the coefficients, through the same steps. The time spent in a
//! state is one more state, which gains the probability times the length of each step.

use std::sync::Arc;

use super::{Method, Predicted};
use crate::influence::{Flow, Flows};
use crate::linalg::{Matrix, RowMatrix, add_scaled, column, dot, exponential, sum_matrices};
use crate::parallel;
use crate::sandwich::{RunningSandwich, StepShape, Transitions};

/// All must be for the same new rows, with points and any loadings in the same coordinates.
pub struct Transition {
    pub from: usize,
    pub to: usize,
    pub predicted: Arc<Predicted>,
}

/// The states at the beginning.
pub struct Start {
    pub time: f64,
    /// A row for each stratum, or NaN where nothing is known.
    pub shares: RowMatrix,
    /// How many each stratum's shares were counted among.
    pub sizes: Vec<f64>,
    /// Of each curve.
    pub stratum: Vec<u32>,
    /// For robust errors, those who were counted: the stratum, state, cluster and scale of each.
    pub members: Vec<([u32; 3], f64)>,
}

pub struct Chain {
    pub transitions: Vec<Transition>,
    pub start: Start,
    /// Whether a step is `I + dA`, rather than the exponential of `dA`.
    pub is_product: bool,
    /// Whether it gives the time spent in each state, rather than its probability.
    pub is_area: bool,
}

/// One transition's slot, for the curve in hand.
#[derive(Clone, Copy)]
pub(super) struct Jump {
    time: f64,
    pub transition: usize,
    pub slot: usize,
    /// Its entry of `dA`, and the derivative of that by the slot's own hazard.
    size: f64,
    slope: f64,
}

/// One curve on its way.
struct Walk<'a> {
    chain: &'a Chain,
    /// The new row, for each transition.
    rows: &'a [u32],
    shape: StepShape,
    /// The states that have a row in a step.
    sources: Vec<usize>,
    time: f64,
    values: Vec<f64>,
    /// At fixed coefficients.
    covariance: Vec<f64>,
    /// For each coordinate of the coefficients, the derivative of the values.
    gradients: Vec<f64>,
    influence: Option<RunningSandwich<'a, Transitions>>,
    /// Whether each transition's rows have been exposed yet.
    begun: Vec<bool>,
    step: Vec<f64>,
    /// For each of the step's jumps, the derivative of the new values by its slot's hazard.
    slopes: Vec<f64>,
    scratch: Vec<f64>,
}

impl Chain {
    pub(super) fn states(&self) -> usize {
        self.start.shares.columns()
    }

    /// Estimates and standard errors for each curve, then each state, then each of the increasing
    /// `times`.
    pub fn values(&self, times: &[f64]) -> [Vec<f64>; 2] {
        let (first, size) = (&self.transitions[0].predicted, self.states() * times.len());
        let [mut estimates, mut errors] = [0; 2].map(|_| vec![f64::NAN; first.curves() * size]);
        let lengths = || first.tasks().map(|curves| curves.len() * size);
        let outputs =
            parallel::split(&mut estimates, lengths()).zip(parallel::split(&mut errors, lengths()));
        parallel::map(first.tasks().zip(outputs), |(curves, (estimates, errors))| {
            for ((curve, estimates), errors) in
                curves.zip(estimates.chunks_mut(size.max(1))).zip(errors.chunks_mut(size.max(1)))
            {
                if let Some(rows) = self.rows(curve) {
                    let walk = Walk::new(self, &rows, self.start.stratum[curve], true);
                    walk.trace(times, estimates, errors);
                }
            }
        });
        [estimates, errors]
    }

    /// A curve's new row for each transition, or None if the curve is not known.
    pub(super) fn rows(&self, curve: usize) -> Option<Vec<u32>> {
        let rows = self.transitions.iter().map(|own| own.predicted.sole_row(curve));
        let is_known = !self.start.shares.row(self.start.stratum[curve] as usize)[0].is_nan();
        rows.collect::<Option<_>>().filter(|_| is_known)
    }

    /// A curve's steps, whose parameters are the hazards of `jumps`.
    pub(super) fn flows(&self, rows: &[u32], stratum: u32, jumps: &[Jump]) -> Flows {
        let (mut walk, mut flows) = (Walk::new(self, rows, stratum, false), Vec::new());
        let (size, mut parameter) = (walk.values.len(), 0);
        for tied in jumps.chunk_by(|a, b| a.time == b.time) {
            walk.set_step(tied);
            let mut push =
                |from: usize, amounts: &[f64], parameter: u32, [rate, slope]: [f64; 2]| {
                    let others =
                        amounts.iter().enumerate().filter(|&(to, &own)| to != from && own != 0.0);
                    flows.extend(others.map(|(to, amount)| Flow {
                        time: tied[0].time,
                        from: from as u16,
                        to: to as u16,
                        parameter,
                        rate: rate * amount,
                        slope: slope * amount,
                    }));
                };
            for (&from, row) in walk.sources.iter().zip(walk.step.chunks_exact(size)) {
                push(from, row, parameter, [1.0, 0.0]);
            }
            for (jump, slopes) in tied.iter().zip(walk.slopes.chunks_exact(size)) {
                push(self.transitions[jump.transition].from, slopes, parameter, [0.0, jump.slope]);
                parameter += 1;
            }
            walk.shape.apply(&walk.step, &mut walk.values, &mut walk.scratch);
        }
        Flows(flows)
    }

    pub(super) fn jumps(&self, rows: &[u32], until: f64) -> Vec<Jump> {
        let mut jumps = Vec::new();
        for (transition, (own, &row)) in
            self.transitions.iter().zip(rows).enumerate().filter(|(_, (own, _))| own.from != own.to)
        {
            let baseline = &own.predicted.baseline;
            let convert = if self.is_product { Method::chance } else { Method::hazard };
            jumps.extend(baseline.slots_until(own.predicted.stratum(row), until).map(|slot| {
                let (risk, hazard) =
                    (own.predicted.relative_risk(row, slot), baseline.increments[slot].hazard);
                let [size, slope] = convert(baseline.method, risk * hazard);
                let [size, slope] =
                    if hazard.is_finite() { [size, risk * slope] } else { [size.min(700.0), 0.0] };
                Jump { time: baseline.time[slot], transition, slot, size, slope }
            }));
        }
        jumps.sort_by(|a, b| a.time.total_cmp(&b.time));
        jumps
    }
}

impl<'a> Walk<'a> {
    fn new(chain: &'a Chain, rows: &'a [u32], stratum: u32, errors: bool) -> Self {
        let (Chain { transitions, start, is_area, .. }, states) = (chain, chain.states());
        let (first, size) =
            (&transitions[0].predicted.baseline, states * (1 + usize::from(*is_area)));
        let is_source =
            |&state: &usize| *is_area || transitions.iter().any(|own| own.from == state);
        let sources: Vec<usize> = (0..states).filter(is_source).collect();
        let shape = StepShape::new(size, &sources, transitions.len());
        let mut values = start.shares.row(stratum as usize).to_vec();
        values.resize(size, 0.0);
        let multinomial = |cell: usize| {
            let (i, j) = (cell / size, cell % size);
            values[i] * (f64::from(i == j) - values[j]) / start.sizes[stratum as usize]
        };
        let influence = first.robust().filter(|_| errors).map(|robust| {
            let (steps, clusters) =
                (Transitions::new(shape.clone()), robust.clusters().count(&robust.cox.sets));
            let mut sandwich = RunningSandwich::new(steps, clusters, Some(&robust.loadings));
            let mut change = vec![0.0; shape.width()];
            for &([_, state, cluster], scale) in
                start.members.iter().filter(|own| own.0[0] == stratum)
            {
                (0..states).for_each(|k| change[k] = f64::from(k == state as usize) - values[k]);
                sandwich.add(cluster as usize, scale / start.sizes[stratum as usize], &change);
            }
            sandwich
        });
        Self {
            covariance: (0..size * size).map(multinomial).collect(),
            gradients: vec![0.0; first.dimensions() * size],
            begun: vec![false; transitions.len()],
            step: vec![0.0; shape.size()],
            slopes: Vec::new(),
            scratch: vec![0.0; size],
            time: start.time,
            chain,
            rows,
            shape,
            sources,
            values,
            influence,
        }
    }

    fn trace(mut self, times: &[f64], estimates: &mut [f64], errors: &mut [f64]) {
        let (states, size) = (self.chain.states(), self.values.len());
        let jumps = self.chain.jumps(self.rows, times.last().copied().unwrap_or(f64::NEG_INFINITY));
        let mut groups = jumps.chunk_by(|a, b| a.time == b.time).peekable();
        for (column, &time) in times.iter().enumerate() {
            while let Some(tied) = groups.next_if(|tied| tied[0].time <= time) {
                self.advance(tied[0].time, tied);
            }
            if self.chain.is_area {
                self.advance(time, &[]);
            }
            for (state, entry) in (size - states..size).enumerate() {
                estimates[state * times.len() + column] = self.values[entry];
                errors[state * times.len() + column] = self.variance(entry).abs().sqrt();
            }
        }
    }

    fn variance(&self, entry: usize) -> f64 {
        let size = self.values.len();
        let gradient = self.gradients.iter().skip(entry).step_by(size);
        let Some(influence) = &self.influence else {
            return self.covariance[entry * (size + 1)] + gradient.map(|g| g * g).sum::<f64>();
        };
        let terms = gradient.zip(influence.covariance(entry)).map(|(g, own)| g * (g + 2.0 * own));
        influence.variance(entry) + terms.sum::<f64>()
    }

    fn set_step(&mut self, tied: &[Jump]) {
        let size = self.values.len();
        crate::watch::spend(tied.len() * size * size);
        self.step.fill(0.0);
        self.slopes.clear();
        self.slopes.resize(tied.len() * size, 0.0);
        match tied {
            [_, _, ..] if !self.chain.is_product => self.set_exponential(tied),
            _ => self.set_moves(tied),
        }
    }

    fn advance(&mut self, time: f64, tied: &[Jump]) {
        let (states, size) = (self.chain.states(), self.values.len());
        self.set_step(tied);
        if self.chain.is_area && time > self.time {
            let length = time - std::mem::replace(&mut self.time, time);
            (0..states).for_each(|state| self.step[state * size + states + state] = length);
        }
        let Self { shape, step, values, gradients, covariance, scratch, .. } = self;
        shape.apply(step, values, scratch);
        values[..states].iter_mut().for_each(|chance| *chance = chance.clamp(0.0, 1.0));
        gradients.chunks_exact_mut(size).for_each(|gradient| shape.apply(step, gradient, scratch));
        shape.apply_to_products(step, covariance, size, scratch);
        for (jump, slopes) in tied.iter().zip(self.slopes.chunks_exact_mut(size)) {
            slopes.iter_mut().for_each(|slope| *slope *= jump.slope);
            let own = &self.chain.transitions[jump.transition].predicted;
            let increment = own.baseline.increments[jump.slot];
            if jump.slope == 0.0 {
                continue;
            }
            let deviations =
                own.point(self.rows[jump.transition]).iter().zip(own.baseline.means.row(jump.slot));
            for (gradient, (x, mean)) in gradients.chunks_exact_mut(size).zip(deviations) {
                add_scaled(gradient, increment.hazard * (x - mean), slopes);
            }
            for (row, slope) in covariance.chunks_exact_mut(size).zip(&*slopes) {
                add_scaled(row, increment.variance * slope, slopes);
            }
        }
        if self.influence.is_some() {
            self.carry_influence(tied, true);
            self.influence.iter_mut().for_each(|influence| influence.advance(&self.step));
            self.carry_influence(tied, false);
        }
    }

    /// The step `I + dA`, in which no more than everyone leaves a state, or the exponential of one jump.
    fn set_moves(&mut self, tied: &[Jump]) {
        let (transitions, size) = (&self.chain.transitions, self.values.len());
        for (jump, slopes) in tied.iter().zip(self.slopes.chunks_exact_mut(size)) {
            let Transition { from, to, .. } = transitions[jump.transition];
            let rivals = tied.iter().filter(|other| transitions[other.transition].from == from);
            let total: f64 = rivals.clone().map(|other| other.size).sum();
            let [chance, slope] = match self.chain.is_product {
                true => [jump.size, 1.0].map(|part| part / total.max(1.0)),
                false => [-(-jump.size).exp_m1(), (-jump.size).exp()],
            };
            let row = size * self.sources.partition_point(|&state| state < from);
            self.step[row + from] -= chance;
            self.step[row + to] += chance;
            let moved = self.values[from] * slope;
            slopes[to] = moved;
            if self.chain.is_product && total > 1.0 - 1e-12 {
                rivals.for_each(|other| {
                    slopes[transitions[other.transition].to] -= moved * other.size / total
                });
            } else {
                slopes[from] = -moved;
            }
        }
    }

    fn set_exponential(&mut self, tied: &[Jump]) {
        let (states, size) = (self.chain.states(), self.values.len());
        let direction = |jump: &Jump| {
            let Transition { from, to, .. } = self.chain.transitions[jump.transition];
            Matrix::from_fn(states, states, |i, j| {
                f64::from(i == from) * (f64::from(j == to) - f64::from(j == from))
            })
        };
        let directions: Vec<Matrix> = tied.iter().map(direction).collect();
        let hazards = directions.iter().zip(tied).map(|(direction, jump)| direction * jump.size);
        let (change, derivatives) = exponential(&sum_matrices(states, hazards), &directions);
        for (&from, row) in self.sources.iter().zip(self.step.chunks_exact_mut(size)) {
            (0..states).for_each(|to| row[to] = change[(from, to)]);
        }
        for (derivative, slopes) in derivatives.iter().zip(self.slopes.chunks_exact_mut(size)) {
            (0..states).for_each(|to| slopes[to] = dot(&self.values, column(derivative, to)));
        }
    }

    /// A row's exposure to a transition is its risk, and its influence follows the baseline's. Rows
    /// arrive before the step, and leave after it.
    fn carry_influence(&mut self, tied: &[Jump], is_before: bool) {
        let Some(influence) = &mut self.influence else { return };
        let (size, mut change) = (self.values.len(), vec![0.0; self.shape.width()]);
        for (jump, slopes) in tied.iter().zip(self.slopes.chunks_exact(size)) {
            let baseline = &self.chain.transitions[jump.transition].predicted.baseline;
            let Some(robust) = baseline.robust() else { continue };
            let (sets, clusters, increment) =
                (&robust.cox.sets, robust.clusters(), baseline.increments[jump.slot]);
            let (stratum, per_risk) =
                (sets.stratum_of_slot(jump.slot), (-increment.log_total).exp());
            let (risk, is_open) = (|at: usize| robust.parts[0][at].exp(), jump.slope != 0.0);
            let mut add = |at: usize, exposure: f64, jumped: f64| {
                change.fill(0.0);
                add_scaled(&mut change, if is_open { jumped } else { 0.0 }, slopes);
                change[size + jump.transition] = exposure;
                influence.add(clusters.of(sets, at), clusters.scale(sets, at), &change);
            };
            let is_event = |at: usize| at < sets.events(jump.slot).end;
            if baseline.method == Method::Logistic {
                for at in sets.members(stratum, jump.slot).filter(|_| !is_before) {
                    add(at, 0.0, increment.logistic_influence(robust.parts[0][at], is_event(at)));
                }
            } else if is_before {
                match std::mem::replace(&mut self.begun[jump.transition], true) {
                    true => sets.arriving(stratum, jump.slot).for_each(|at| add(at, risk(at), 0.0)),
                    false => sets.members(stratum, jump.slot).for_each(|at| add(at, risk(at), 0.0)),
                }
                let row = &mut self.step[(self.sources.len() + jump.transition) * size..][..size];
                add_scaled(
                    row,
                    if is_open { -increment.slopes[1] * per_risk } else { 0.0 },
                    slopes,
                );
            } else {
                for at in sets.leaving(stratum, jump.slot) {
                    let jumped = is_event(at)
                        .then(|| increment.jump(baseline.method, risk(at) * per_risk, 1.0));
                    add(at, -risk(at), jumped.unwrap_or(0.0));
                }
            }
        }
    }
}
