//! The one optimiser: Newton's method with a backtracking line search.

use crate::linalg::{Cholesky, Matrix, add_scaled, dot, is_finite, leading};
use crate::{Error, Result, watch};

/// Converged means that the next step is under 1e-7 of a standard error; this is its square.
const CONVERGED: f64 = 1e-14;
/// Where evaluations are cheap, one more step is taken unless it is under 1e-10 of a standard error.
const POLISHED: f64 = 1e-20;
/// A step must gain this share of what its slope promises. A Newton step near the maximum gains a
/// half, and one that overshoots onto a plateau gains far less.
const SUFFICIENT_GAIN: f64 = 0.2;
/// Relative rounding error allowed for in a log-likelihood.
const NOISE: f64 = 1e-12;
/// A pivot this small is rounding error.
const SINGULAR: f64 = 1e-14;
const MAX_BACKTRACKS: usize = 60;

/// A log-likelihood with its gradient and its negated Hessian.
#[derive(Debug, Clone)]
pub struct Evaluation {
    pub loglik: f64,
    pub score: Vec<f64>,
    pub information: Matrix,
}

impl Evaluation {
    pub fn zero(size: usize) -> Self {
        Self { loglik: 0.0, score: vec![0.0; size], information: Matrix::zeros(size, size) }
    }

    /// For the first `size` parameters alone.
    pub fn leading(mut self, size: usize) -> Self {
        self.score.truncate(size);
        if size < self.information.nrows() {
            self.information = leading(&self.information, size);
        }
        self
    }

    /// The sum over some likelihoods, each with the places of its own among the `parameters`.
    pub fn of_parts<Part>(
        parts: &[(&Part, Vec<usize>)],
        parameters: &[f64],
        evaluate: fn(&Part, &[f64]) -> Self,
    ) -> Self {
        let mut total = Self::zero(parameters.len());
        for (part, own) in parts {
            let part = evaluate(part, &own.iter().map(|&j| parameters[j]).collect::<Vec<_>>());
            total.loglik += part.loglik;
            for (j, &column) in own.iter().enumerate() {
                total.score[column] += part.score[j];
                own.iter().enumerate().for_each(|(i, &row)| {
                    total.information[(row, column)] += part.information[(i, j)]
                });
            }
        }
        total
    }

    pub fn add(&mut self, other: &Self) {
        self.loglik += other.loglik;
        add_scaled(&mut self.score, 1.0, &other.score);
        self.information += &other.information;
    }

    pub fn is_finite(&self) -> bool {
        self.loglik.is_finite()
            && self.score.iter().all(|value| value.is_finite())
            && is_finite(&self.information)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Settings<'a> {
    /// The parameters that may move. The others stay where they start.
    pub free: &'a [usize],
    pub max_iterations: usize,
    /// The weight of a typical observation, so that rescaling weights leaves the result alone.
    pub unit: f64,
    /// Whether evaluations are cheap enough to take one step more than convergence needs.
    pub polish: bool,
    /// False where a penalty keeps the maximum finite, and slow steps are no sign of anything.
    pub may_be_infinite: bool,
    /// If not, an information that is not positive definite has its diagonal raised until it is.
    pub concave: bool,
}

#[derive(Debug, Clone)]
pub struct Maximum {
    pub parameters: Vec<f64>,
    /// Taken at `parameters`.
    pub evaluation: Evaluation,
    /// The inverse information; zero in the rows and columns that are not free.
    pub covariance: Matrix,
    pub iterations: usize,
    pub converged: bool,
    /// Parameters that were still running off while the likelihood levelled out.
    pub infinite: Vec<usize>,
}

struct Point {
    parameters: Vec<f64>,
    evaluation: Evaluation,
    factor: Cholesky,
    is_raised: bool,
    step: Vec<f64>,
    /// The squared length of `step` in standard errors.
    decrement: f64,
}

impl Point {
    fn new(parameters: Vec<f64>, evaluation: Evaluation, settings: Settings) -> Self {
        let (free, mut ridge) = (settings.free, 0.0);
        let mut factor = Cholesky::new(&evaluation.information, free, SINGULAR);
        while !settings.concave && factor.kept().len() < free.len() && ridge < 1e6 {
            ridge = f64::max(4.0 * ridge, 1e-3);
            let mut raised = evaluation.information.clone();
            free.iter().for_each(|&j| {
                raised[(j, j)] += ridge * raised[(j, j)].abs().max(1e-3 * settings.unit)
            });
            factor = Cholesky::new(&raised, free, 1e-4);
        }
        let step = factor.solve(&evaluation.score);
        let decrement = dot(&step, &evaluation.score);
        Self { parameters, evaluation, factor, is_raised: ridge > 0.0, step, decrement }
    }

    fn noise(&self, unit: f64) -> f64 {
        NOISE * self.evaluation.loglik.abs().max(1e3 * unit)
    }
}

/// Maximises `objective` from `start`, where it has already been evaluated.
pub fn maximise(
    objective: impl FnMut(&[f64]) -> Evaluation,
    start: Vec<f64>,
    at_start: Evaluation,
    settings: Settings,
) -> Result<Maximum> {
    let mut search = Search::new(start, at_start, settings)?;
    search.climb(objective);
    Ok(search.finish())
}

/// The steps taken so far.
pub struct Search<'a> {
    settings: Settings<'a>,
    /// The roots of the information's diagonal at the start.
    scales: Vec<f64>,
    point: Point,
    iterations: usize,
    infinite: Vec<usize>,
}

impl<'a> Search<'a> {
    pub fn new(start: Vec<f64>, at_start: Evaluation, settings: Settings<'a>) -> Result<Self> {
        if !at_start.is_finite() {
            return Err(Error::Overflow);
        }
        let scales = (0..start.len()).map(|j| at_start.information[(j, j)].abs().sqrt()).collect();
        let point = Point::new(start, at_start, settings);
        Ok(Self { settings, scales, point, iterations: 0, infinite: Vec::new() })
    }

    /// Climbs with `rough`, whose information alone is approximate, for as long as that pays. Then
    /// takes the point reached by `exact`.
    pub fn approach(
        &mut self,
        rough: impl FnMut(&[f64]) -> Evaluation,
        exact: impl FnOnce(&[f64]) -> Evaluation,
    ) {
        self.climb_until(rough, true);
        let parameters = std::mem::take(&mut self.point.parameters);
        let evaluation = exact(&parameters);
        self.point = Point::new(parameters, evaluation, self.settings);
    }

    pub fn climb(&mut self, objective: impl FnMut(&[f64]) -> Evaluation) {
        self.climb_until(objective, false);
    }

    fn climb_until(&mut self, mut objective: impl FnMut(&[f64]) -> Evaluation, is_rough: bool) {
        let Self { settings, scales, point, iterations, infinite } = self;
        let Settings { free, max_iterations, unit, polish, may_be_infinite, .. } = *settings;
        let mut goal = if polish { POLISHED } else { CONVERGED };
        while *iterations < max_iterations && point.decrement > goal * unit {
            if point.decrement <= CONVERGED * unit {
                goal = CONVERGED;
            }
            watch::set_iteration(*iterations + 1);
            let Some(next) = line_search(&mut objective, point, *settings) else { break };
            *iterations += 1;
            // Near a finite maximum the steps shrink quadratically. Towards infinity they do not.
            let running = |&j: &usize| {
                let step = next.step[j].abs();
                step > 0.5 * point.step[j].abs()
                    && step > 1e-3 * next.parameters[j].abs()
                    && step * scales[j] > 1e-6 * unit.sqrt()
            };
            let level = next.decrement < next.noise(unit);
            infinite.clear();
            if may_be_infinite && (level || *iterations >= 15) {
                infinite.extend(free.iter().copied().filter(running));
            }
            let is_slow =
                next.decrement > 0.5 * point.decrement || 2 * *iterations > max_iterations;
            *point = next;
            if (level && !infinite.is_empty()) || (is_rough && is_slow) {
                break;
            }
        }
    }

    pub fn finish(self) -> Maximum {
        let Self { settings, point, iterations, infinite, .. } = self;
        let converged = infinite.is_empty()
            && !point.is_raised
            && point.decrement <= CONVERGED * settings.unit
            && point.factor.kept().len() == settings.free.len();
        Maximum {
            covariance: point.factor.inverse(),
            parameters: point.parameters,
            evaluation: point.evaluation,
            iterations,
            converged,
            infinite,
        }
    }
}

/// The first point along the Newton step that gains enough and keeps the information's rank.
fn line_search(
    objective: &mut impl FnMut(&[f64]) -> Evaluation,
    from: &Point,
    settings: Settings,
) -> Option<Point> {
    let rank = from.factor.kept().len();
    let mut length = 1.0;
    for _ in 0..MAX_BACKTRACKS {
        let parameters: Vec<f64> =
            from.parameters.iter().zip(&from.step).map(|(at, step)| at + length * step).collect();
        let evaluation = objective(&parameters);
        let gain = evaluation.loglik - from.evaluation.loglik + from.noise(settings.unit);
        let promised = length * from.decrement;
        if evaluation.is_finite() && gain >= SUFFICIENT_GAIN * promised {
            let point = Point::new(parameters, evaluation, settings);
            if point.factor.kept().len() >= rank {
                return Some(point);
            }
        }
        // Halve, unless the step was so long that halving would take many tries.
        length *= if gain > -promised && promised < 1e3 * from.evaluation.loglik.abs() {
            0.5
        } else {
            0.1
        };
    }
    None
}
