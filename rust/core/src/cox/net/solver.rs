//! The solution at one penalty, from that at the last.

use super::Net;
use super::direction::{Free, Secant};
use super::likelihood::{ByPredictor, Residuals};
use super::preconditioner::Preconditioner;
use super::screen::{REFERENCES, Screen};
use crate::cox::penalty::{ElasticNet, Penalty};
use crate::linalg::{add_scaled, dot, quick_dot};
use crate::newton::Evaluation;
use crate::{Error, Result};

/// The largest penalised score of a solution, for each event and on a standardised column.
const CONVERGED: f64 = 1e-7;
/// An outlier makes a standardised column's score small, so it is also held to this share of its penalty's slope.
const OF_PENALTY: f64 = 1e-4;
/// Multiples of those, for a table of at most [`CHEAP`] numbers, and on the way to a distant penalty.
const POLISHED: f64 = 1e-5;
const PASSING: f64 = 1e3;
const CHEAP: usize = 200_000;
/// No penalty is less than this share of the one solved before it.
const LONGEST_STRIDE: f64 = 0.85;
const ROUGH_STEPS: usize = 20;
const SECANTS: usize = 12;
/// Steps beyond so many at one penalty are put down to a stale preconditioner.
const USUAL_STEPS: usize = 3;

pub struct Solver<'a> {
    net: &'a Net<'a>,
    pub likelihood: ByPredictor,
    /// By column: what its coefficient is multiplied by in the penalty. Infinite if it is constant.
    factors: Vec<f64>,
    /// By column. The score is exact for the `working` ones, and for the rest bounds its size.
    pub coefficients: Vec<f64>,
    score: Vec<f64>,
    working: Vec<usize>,
    is_working: Vec<bool>,
    pub predictor: Vec<f64>,
    pub residuals: Residuals,
    /// By column, for those that were working.
    secants: Vec<Vec<(usize, [f64; 2])>>,
    scratch: Vec<[f64; 2]>,
    preconditioner: Preconditioner,
    screen: Screen,
    /// Whether steps are followed in the rounded columns, which leaves the predictor and the score a little off.
    is_rough: bool,
    excess_steps: usize,
    /// The events for each unit of weight.
    unit: f64,
    alpha: f64,
}

impl<'a> Solver<'a> {
    /// At the least penalty that keeps every penalised coefficient at zero.
    pub fn new(net: &'a Net, mut likelihood: ByPredictor, factors: Vec<f64>) -> Result<Self> {
        let predictor = net.offset.map_or(vec![0.0; net.table.rows()], <[f64]>::to_vec);
        let (residuals, size) = (likelihood.evaluate(&predictor), factors.len());
        if !residuals.loglik.is_finite() {
            return Err(Error::Overflow);
        }
        let mut solver = Self {
            unit: likelihood.events() / likelihood.weight(),
            preconditioner: Preconditioner::new(&residuals.expected, size),
            coefficients: vec![0.0; size],
            score: vec![0.0; size],
            working: Vec::new(),
            is_working: vec![false; size],
            secants: Vec::new(),
            scratch: vec![[0.0; 2]; size],
            screen: Screen::default(),
            is_rough: false,
            excess_steps: 0,
            alpha: 0.0,
            net,
            likelihood,
            factors,
            predictor,
            residuals,
        };
        let unpenalised: Vec<usize> = (0..size).filter(|&j| solver.factors[j] == 0.0).collect();
        solver.set_scores(&unpenalised);
        solver.take_in(unpenalised);
        solver.climb(POLISHED);
        let rest = solver.others();
        solver.set_scores(&rest);
        let entering = rest.iter().map(|&j| solver.score[j].abs() / solver.factors[j]);
        solver.alpha = entering.fold(0.0, f64::max) / net.l1_ratio.max(1e-3);
        Ok(solver)
    }

    pub fn alpha(&self) -> f64 {
        self.alpha
    }

    /// Moves to a penalty that is no larger than the last. Returns whether it converged.
    pub fn advance(&mut self, alpha: f64) -> bool {
        let floor = alpha.max(1e-4 * self.alpha);
        while self.net.l1_ratio > 0.0 && LONGEST_STRIDE * self.alpha > floor {
            self.solve(LONGEST_STRIDE * self.alpha, PASSING);
        }
        let is_cheap = self.factors.len() * self.net.table.rows() <= CHEAP;
        self.solve(alpha, if is_cheap { POLISHED } else { 1.0 }) <= 1.0
    }

    fn lasso(&self, column: usize, alpha: f64) -> f64 {
        alpha * self.net.l1_ratio * self.factors[column]
    }

    /// The largest penalised score that a solution may have, given its penalty's `slope`.
    fn allowed(&self, slope: f64) -> f64 {
        let most = CONVERGED * self.unit;
        if slope > 0.0 { (OF_PENALTY * slope).clamp(1e-6 * most, most) } else { 1e-2 * most }
    }

    fn others(&self) -> Vec<usize> {
        let is_other = |&j: &usize| !self.is_working[j] && self.factors[j].is_finite();
        (0..self.factors.len()).filter(is_other).collect()
    }

    fn set_scores(&mut self, columns: &[usize]) {
        let found = self.net.table.products(columns, &self.residuals.martingale);
        columns.iter().zip(found).for_each(|(&j, score)| self.score[j] = score);
    }

    /// Their scores must be exact.
    fn take_in(&mut self, columns: Vec<usize>) {
        columns.iter().for_each(|&j| self.is_working[j] = true);
        self.working.extend(columns);
    }

    /// Returns what [`Self::climb`] does.
    fn solve(&mut self, alpha: f64, tolerance: f64) -> f64 {
        // The strong rule (Tibshirani and others 2012): a score seldom moves faster than the penalty.
        let threshold = alpha.min(2.0 * alpha - self.alpha);
        self.alpha = alpha;
        let is_strong = |own: &Self, j: usize| own.score[j].abs() >= own.lasso(j, threshold);
        let mut strong: Vec<usize> =
            self.others().into_iter().filter(|&j| is_strong(self, j)).collect();
        self.set_scores(&strong);
        strong.retain(|&j| is_strong(self, j));
        for j in std::mem::take(&mut self.working) {
            self.is_working[j] = self.coefficients[j] != 0.0 || is_strong(self, j);
            self.working.extend(self.is_working[j].then_some(j));
        }
        self.take_in(strong);
        loop {
            let (left, mut others) = (self.climb(tolerance), self.others());
            let is_over = |own: &Self, j: usize| {
                let lasso = own.lasso(j, alpha);
                own.score[j].abs() > lasso + tolerance * own.allowed(lasso)
            };
            let Net { table, .. } = self.net;
            for count in [REFERENCES, 1] {
                let bounds = self.screen.bounds(table, &others, &self.residuals.martingale, count);
                others.iter().zip(bounds).for_each(|(&j, bound)| self.score[j] = bound);
                let doubtful = others.iter().filter(|&&j| is_over(self, j)).count();
                // A column costs four times as much whole as rounded, and a refresh serves later too.
                if count == 1 || 16 * doubtful <= self.factors.len() {
                    break;
                }
                self.screen.refresh(table, &self.residuals.martingale);
            }
            others.retain(|&j| is_over(self, j));
            self.set_scores(&others);
            others.retain(|&j| is_over(self, j));
            if others.is_empty() {
                return left;
            }
            self.take_in(others);
        }
    }

    fn of_working(&self, values: &[f64]) -> Vec<f64> {
        self.working.iter().map(|&j| values[j]).collect()
    }

    /// Maximises over the working columns. Returns their largest penalised score, over what is allowed.
    fn climb(&mut self, tolerance: f64) -> f64 {
        let ridge = |factor: f64| self.alpha * (1.0 - self.net.l1_ratio) * factor * factor;
        let penalty = ElasticNet {
            lasso: self.working.iter().map(|&j| self.lasso(j, self.alpha)).collect(),
            ridge: self.working.iter().map(|&j| ridge(self.factors[j])).collect(),
        };
        let (mut steps, mut polishing) = (0, 0);
        self.is_rough = self.net.table.may_be_read_roughly(&self.working);
        loop {
            let (coefficients, score) =
                (self.of_working(&self.coefficients), self.of_working(&self.score));
            let mut here =
                Evaluation { loglik: self.residuals.loglik, score, ..Evaluation::zero(0) };
            penalty.apply(&coefficients, &mut here);
            let slope =
                |k: usize| penalty.lasso[k] + penalty.ridge[k] * coefficients[k].abs().max(1.0);
            let scores =
                here.score.iter().enumerate().map(|(k, own)| own.abs() / self.allowed(slope(k)));
            let left = scores.fold(0.0, f64::max);
            if self.is_rough && (left <= 0.8 * tolerance || steps >= ROUGH_STEPS) {
                self.make_exact();
                continue;
            }
            // Polishing may be out of reach, where rounding errors are large.
            polishing += usize::from(left <= 1.0);
            let is_done = left <= tolerance || steps >= self.net.max_steps || polishing > 30;
            if is_done && !self.is_rough {
                return left;
            }
            steps += 1;
            self.excess_steps += usize::from(steps > USUAL_STEPS);
            // After a failure it tries afresh, and then with nothing but the diagonal.
            let has_moved = (0..3).any(|failures| {
                let target = self.target(&coefficients, &here.score, &penalty, failures);
                self.move_towards(&coefficients, &target, &here, &penalty)
            });
            match (has_moved, self.is_rough) {
                (false, false) => return left,
                (false, true) => self.make_exact(),
                _ => {}
            }
        }
    }

    fn make_exact(&mut self) {
        let terms =
            self.working.iter().map(|&j| (j, self.coefficients[j])).filter(|own| own.1 != 0.0);
        self.predictor = self.net.table.combine(&terms.collect::<Vec<_>>());
        add_scaled(&mut self.predictor, 1.0, self.net.offset.unwrap_or(&[]));
        (self.residuals, self.is_rough) = (self.likelihood.evaluate(&self.predictor), false);
        self.set_scores(&self.working.clone());
    }

    fn target(
        &mut self,
        from: &[f64],
        score: &[f64],
        penalty: &ElasticNet,
        failures: usize,
    ) -> Vec<f64> {
        let Net { table, rows, .. } = self.net;
        let free: Vec<usize> =
            (0..from.len()).filter(|&k| from[k] != 0.0 || score[k] != 0.0).collect();
        let of_free = |values: &[f64]| free.iter().map(|&k| values[k]).collect::<Vec<_>>();
        let columns: Vec<usize> = free.iter().map(|&k| self.working[k]).collect();
        let (ridge, is_dense) = (
            of_free(&penalty.ridge),
            failures < 2 && free.len() <= Preconditioner::most_columns(table.rows()),
        );
        if failures > 0 || self.excess_steps > Preconditioner::cost(table.rows(), free.len()) {
            self.preconditioner = Preconditioner::new(&self.residuals.expected, self.factors.len());
            self.excess_steps = 0;
        }
        if failures > 0 {
            self.secants.clear();
        }
        if is_dense {
            self.preconditioner.set(table, rows, &columns, &ridge);
        }
        let secant = |pairs: &Vec<(usize, [f64; 2])>| {
            pairs.iter().for_each(|&(j, pair)| self.scratch[j] = pair);
            let [step, mut fall] = [0, 1]
                .map(|part| columns.iter().map(|&j| self.scratch[j][part]).collect::<Vec<_>>());
            (0..step.len()).for_each(|k| fall[k] += ridge[k] * step[k]);
            pairs.iter().for_each(|&(j, _)| self.scratch[j] = [0.0; 2]);
            Secant { step, fall }
        };
        let sign = |&k: &usize| {
            f64::from(penalty.lasso[k] > 0.0).copysign(if from[k] == 0.0 {
                score[k]
            } else {
                from[k]
            })
        };
        let moved = Free {
            secants: self.secants.iter().map(secant).collect(),
            columns: &columns,
            coefficients: of_free(from),
            score: of_free(score),
            signs: free.iter().map(sign).collect(),
            diagonal: ridge.iter().map(|own| (self.unit + own).recip()).collect(),
            preconditioner: is_dense.then_some(&mut self.preconditioner),
        };
        let mut target = from.to_vec();
        free.iter().zip(moved.target()).for_each(|(&k, own)| target[k] = own);
        target
    }

    /// Backtracks from `target` until it gains enough.
    fn move_towards(
        &mut self,
        from: &[f64],
        target: &[f64],
        here: &Evaluation,
        penalty: &ElasticNet,
    ) -> bool {
        let step: Vec<f64> = target.iter().zip(from).map(|(to, from)| to - from).collect();
        let promised = dot(&step, &here.score);
        if promised.is_nan() || promised <= 0.0 {
            return false;
        }
        let terms = self.working.iter().copied().zip(step.iter().copied());
        let (table, terms) = (self.net.table, terms.filter(|own| own.1 != 0.0).collect::<Vec<_>>());
        let change =
            if self.is_rough { table.combine_rounded(&terms) } else { table.combine(&terms) };
        let mut length = 1.0;
        for _ in 0..60 {
            let (mut predictor, mut at) = (self.predictor.clone(), target.to_vec());
            add_scaled(&mut predictor, length, &change);
            add_scaled(&mut at, length - 1.0, &step);
            let residuals = self.likelihood.evaluate(&predictor);
            let mut there = Evaluation { loglik: residuals.loglik, ..Evaluation::zero(0) };
            penalty.apply(&at, &mut there);
            // Where the gain is lost in rounding, the fall of the slope tells it instead.
            let noise = 1e-11 * here.loglik.abs().max(self.unit);
            let fall = || {
                let ridge = step.iter().zip(&penalty.ridge).map(|(own, ridge)| ridge * own * own);
                quick_dot(&self.residuals.martingale, &change)
                    - quick_dot(&residuals.martingale, &change)
                    + length * ridge.sum::<f64>()
            };
            let gain = there.loglik - here.loglik;
            if gain > noise + 0.1 * length * promised
                || ((gain > -noise || self.is_rough && promised < 1e-6) && fall() < 1.8 * promised)
            {
                self.predictor = predictor;
                self.arrive(&at, residuals);
                return true;
            }
            length *= if gain > -10.0 * length * promised { 0.5 } else { 0.1 };
        }
        false
    }

    fn arrive(&mut self, coefficients: &[f64], residuals: Residuals) {
        let mut fall = std::mem::replace(&mut self.residuals, residuals).martingale;
        let scores = if self.is_rough {
            add_scaled(&mut fall, -1.0, &self.residuals.martingale);
            let falls = self.net.table.rounded_products(&self.working, &fall).0;
            self.working.iter().zip(falls).map(|(&j, fall)| self.score[j] - fall).collect()
        } else {
            self.net.table.products(&self.working, &self.residuals.martingale)
        };
        let moves = self.working.iter().zip(coefficients).zip(scores).map(|((&j, &b), score)| {
            let step = b - std::mem::replace(&mut self.coefficients[j], b);
            (j, [step, std::mem::replace(&mut self.score[j], score) - score])
        });
        self.secants.push(moves.collect());
        if self.secants.len() > SECANTS {
            self.secants.remove(0);
        }
    }
}
