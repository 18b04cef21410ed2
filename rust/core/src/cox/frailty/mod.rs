//! Shared frailty (Therneau, Grambsch and Pankratz 2003; Ripatti and Palmgren 2000).
//! See "Frailty" in `docs/methods.md`.
//!
//! With `nu` the inverse of the frailty's variance and `b` each cluster's log frailty, the gamma's marginal
//! likelihood is the maximum over `b` of the partial likelihood plus `nu sum (b - exp(b) + 1)`, plus
//! a term in `nu` and the clusters' events alone. So `b` is maximised out, and the one optimiser
//! sees the coefficients and the log of the variance. The log-normal has the penalty `-nu sum b^2 / 2`
//! instead, and the determinant of Laplace's approximation, which counts as a term in `nu` alone.

mod curvature;
mod distribution;
mod laplace;
mod uncertainty;

pub use distribution::Frailty;
pub use uncertainty::FrailtyTerms;

use super::ties::SlotWeights;
use super::{Cox, Likelihood, Options};
use crate::error::{Result, require};
use crate::linalg::{Cholesky, Matrix, add_scaled, column, quick_dot as dot};
use crate::newton::{self, Evaluation, Maximum, Settings};
use crate::parallel;
use crate::risk::Clusters;
use curvature::{Curvature, Shared};
use laplace::Laplace;

/// The distance in the log variance over which the determinant is differenced.
const STEP: f64 = 5e-4;
/// Relative errors in the information.
const ROUGH: f64 = 1e-4;
const FINE: f64 = 1e-11;

pub struct Frailties {
    pub frailty: Frailty,
    pub variance: f64,
    pub log_frailties: Vec<f64>,
    /// What Laplace's determinant adds to the information of the log variance.
    pub laplace_information: f64,
}

pub struct FrailtyFit {
    /// Of the coefficients, with the covariance at a fixed variance and the marginal likelihood.
    pub maximum: Maximum,
    pub frailties: Frailties,
    /// The log-likelihood without frailty.
    pub independent: f64,
}

/// The marginal likelihood, as a function of the coefficients and then the log variance.
struct Marginal<'a> {
    cox: &'a mut Cox,
    shared: Shared,
    /// The model's own. Empty if all are zero.
    offsets: Vec<f64>,
    log_frailties: Vec<f64>,
    /// How the log frailties fall as each parameter rises, at `parameters`. It gives the next
    /// evaluation a close start, both for them and for itself.
    slopes: Vec<Vec<f64>>,
    parameters: Vec<f64>,
    free: &'a [usize],
    laplace: Option<Laplace>,
    /// A log variance, with the slope of the determinant's term there and its information.
    secant: Option<[f64; 3]>,
}

impl Marginal<'_> {
    fn set_offsets(&mut self, log_frailties: &[f64]) {
        let column = self.cox.covariates.dense_columns().len() - 1;
        let (stored, offsets, shared) =
            (self.cox.covariates.stored_mut(), &self.offsets, &self.shared);
        let width = stored.columns();
        let blocks = parallel::blocks(shared.cluster.len());
        parallel::map(
            blocks.zip(stored.rows_from_mut(0).chunks_mut(width * parallel::BLOCK)),
            |(block, rows)| {
                for (at, row) in block.zip(rows.chunks_exact_mut(width)) {
                    row[column] = offsets.get(at).unwrap_or(&0.0)
                        + log_frailties[shared.cluster[at] as usize];
                }
            },
        );
    }

    fn evaluate(&mut self, parameters: &[f64], tolerance: f64) -> Evaluation {
        let size = self.cox.size;
        let (coefficients, nu) =
            (self.cox.with_offset(&parameters[..size]), (-parameters[size]).exp());
        let mut step = vec![0.0; self.log_frailties.len()];
        for ((slopes, new), old) in self.slopes.iter().zip(parameters).zip(&self.parameters) {
            add_scaled(&mut step, old - new, slopes);
        }
        let (mut b, frailty) = (self.log_frailties.clone(), self.shared.frailty);
        b.iter_mut().zip(&step).for_each(|(b, step)| *b += step.clamp(-1.0, 1.0));
        for _ in 0..200 {
            crate::watch::checkpoint();
            self.set_offsets(&b);
            let curvature = Curvature::new(self.cox, &self.shared, &coefficients, nu, &b);
            let score = curvature.score(nu, &b);
            if !score.iter().all(|score| score.is_finite()) {
                break;
            }
            step.fill(0.0);
            curvature.solve(&score, &mut step, 1e-4);
            if dot(&score, &step) > 1e-11 {
                b = parallel::tabulate(b.len(), |c| b[c] + frailty.damped(step[c]));
                continue;
            }
            let mut slopes = std::mem::take(&mut self.slopes);
            let mut found = profile(&curvature, nu, &b, &score, &mut slopes, tolerance);
            drop(curvature);
            if self.laplace.is_some() && found.is_finite() {
                add_scaled(&mut step, 1.0, &b);
                self.add_determinant(&mut found, parameters, &step, &slopes);
            }
            self.slopes = slopes;
            if !found.is_finite() {
                self.slopes.iter_mut().for_each(|own| own.fill(0.0));
                break;
            }
            bound_step(&mut found);
            (self.log_frailties, self.parameters) = (b, parameters.to_vec());
            return found;
        }
        Evaluation { loglik: f64::NAN, ..Evaluation::zero(size + 1) }
    }

    /// The determinant is taken where the penalised likelihood is at its maximum for this variance,
    /// which is one Newton step away. It is differenced along the path of that maximum.
    fn add_determinant(
        &mut self,
        found: &mut Evaluation,
        parameters: &[f64],
        log_frailties: &[f64],
        slopes: &[Vec<f64>],
    ) {
        let size = self.cox.size;
        let factor = Cholesky::new(&found.information, self.free, 1e-11);
        let (to_maximum, mut tangent) =
            (factor.solve(&found.score), factor.solve(column(&found.information, size)));
        tangent[size] = -1.0;
        let [below, above] = [-STEP, STEP].map(|step| {
            let (mut moves, mut at, mut b) =
                (to_maximum.clone(), parameters.to_vec(), log_frailties.to_vec());
            add_scaled(&mut moves, -step, &tangent);
            add_scaled(&mut at, 1.0, &moves);
            moves.iter().zip(slopes).for_each(|(own, slopes)| add_scaled(&mut b, -own, slopes));
            self.set_offsets(&b);
            let (coefficients, variance) = (self.cox.with_offset(&at[..size]), at[size].exp());
            let curvature = Curvature::new(self.cox, &self.shared, &coefficients, 0.0, &b);
            self.laplace.as_ref().map_or([0.0; 2], |own| own.term(&curvature, variance))
        });
        let (at, slope) = (parameters[size], (above[0] - below[0]) / (2.0 * STEP));
        let secant = match self.secant {
            Some(last) if (at - last[0]).abs() < 1e-4 => last,
            Some(last) if (at - last[0]).abs() < 0.3 => {
                [at, slope, (last[1] - slope) / (at - last[0])]
            }
            _ => [at, slope, above[1]],
        };
        found.loglik += 0.5 * (below[0] + above[0]);
        found.score[size] += slope;
        found.information[(size, size)] += secant[2];
        self.secant = Some(secant).filter(|_| found.is_finite());
    }
}

/// The derivatives by the parameters, with the log frailties at their maximum. The information has
/// a relative error of about `tolerance`.
fn profile(
    curvature: &Curvature,
    nu: f64,
    b: &[f64],
    score: &[f64],
    slopes: &mut [Vec<f64>],
    tolerance: f64,
) -> Evaluation {
    let Curvature { cox, coefficients, sums, shared, .. } = curvature;
    let size = cox.size;
    // The offset's place is taken by the log variance.
    let mut found = sums.evaluate(coefficients, SlotWeights::plain(cox.ties), None);
    let [terms, slope, second] = shared.variance_terms(nu, b);
    found.loglik += terms;
    found.score[size] = -nu * slope;
    (0..size)
        .for_each(|j| (found.information[(j, size)], found.information[(size, j)]) = (0.0, 0.0));
    found.information[(size, size)] = -nu * (nu * second + slope);
    let mut crosses = parallel::map(0..=size, |j| match j < size {
        true => curvature.with_covariate(cox.covariates.column(j)),
        false => shared.with_variance(nu, b),
    });
    // With the residuals added, the error is of second order in that of the slopes.
    parallel::map(slopes.iter_mut().zip(&mut crosses), |(slopes, cross)| {
        let residual = curvature.solve(cross, slopes, tolerance);
        add_scaled(cross, 1.0, &residual);
    });
    let products = parallel::map(&*slopes, |own| {
        crosses.iter().map(|cross| dot(own, cross)).collect::<Vec<_>>()
    });
    found.information -=
        Matrix::from_fn(size + 1, size + 1, |i, j| 0.5 * (products[i][j] + products[j][i]));
    found.score.iter_mut().zip(&*slopes).for_each(|(own, slopes)| *own -= dot(slopes, score));
    found
}

/// Far from its maximum the likelihood can be convex in the log variance. This bounds that step.
fn bound_step(found: &mut Evaluation) {
    let size = found.score.len() - 1;
    let cross: Vec<f64> = (0..=size).map(|j| found.information[(j, size)]).collect();
    let solution =
        Cholesky::new(&found.information, &(0..size).collect::<Vec<_>>(), 1e-11).solve(&cross);
    let least =
        dot(&cross, &solution) + 0.5 * (found.score[size] - dot(&solution, &found.score)).abs();
    found.information[(size, size)] = found.information[(size, size)].max(least);
}

impl Cox {
    /// The model must have an offset, which is overwritten. The coefficients
    /// that are not `free` stay at `start`.
    pub fn fit_frailty(
        &mut self,
        (clusters, frailty): (&Clusters, Frailty),
        start: Vec<f64>,
        free: &[usize],
        options: Options,
    ) -> Result<FrailtyFit> {
        let (sets, size) = (&self.sets, self.size);
        require(
            self.covariates.columns() > size && !self.is_time_varying() && self.ipcw.is_none(),
            "a frailty needs an offset column and fixed covariates",
        )?;
        let (shared, zeros) =
            (Shared::new(sets, clusters, frailty), vec![0.0; clusters.count(sets)]);
        let plain = self.fit_within(start.clone(), free, free, options)?;
        let independent = plain.evaluation.loglik;
        let coefficients = self.with_offset(&plain.parameters);
        let laplace = (frailty == Frailty::LogNormal).then(|| Laplace::new(sets, &shared));
        let at_zero = Curvature::new(self, &shared, &coefficients, 0.0, &zeros);
        // The score for the variance at zero, which is also a moment estimate's numerator.
        let (mut excess, mut scale) = (0.0, 0.0);
        let expected = &at_zero.cluster_expected;
        let diagonal = laplace.as_ref().map(|own| own.diagonal(&at_zero));
        for (c, (copies, events)) in shared.copies.iter().zip(&shared.events).enumerate() {
            let spread = diagonal.as_ref().map_or(*events, |own| own[c]);
            excess += copies * ((events - expected[c] / copies).powi(2) - spread);
            scale += expected[c] * expected[c] / copies;
        }
        drop(at_zero);
        if excess <= 1e-8 * scale {
            let frailties = Frailties {
                frailty,
                variance: 0.0,
                log_frailties: zeros,
                laplace_information: 0.0,
            };
            return Ok(FrailtyFit { maximum: plain, frailties, independent });
        }
        let first = if laplace.is_some() { (excess / scale).ln_1p() } else { excess / scale };
        let parameters = [&plain.parameters[..], &[first.min(5.0).ln()]].concat();
        let mut offsets: Vec<f64> = (0..sets.rows()).map(self.covariates.column(size)).collect();
        if offsets.iter().all(|&offset| offset == 0.0) {
            offsets = Vec::new();
        }
        let slopes = vec![zeros.clone(); size + 1];
        let mut marginal = Marginal {
            cox: self,
            shared,
            offsets,
            log_frailties: zeros,
            slopes,
            parameters: parameters.clone(),
            free,
            laplace,
            secant: None,
        };
        // The first information only has to give a good step.
        let at_start = marginal.evaluate(&parameters, ROUGH);
        let settings = Settings {
            free: &[free, &[size]].concat(),
            max_iterations: options.max_iterations,
            unit: 1.0,
            polish: false,
            may_be_infinite: true,
            concave: true,
        };
        let mut maximum =
            newton::maximise(|at| marginal.evaluate(at, FINE), parameters, at_start, settings)?;
        if marginal.parameters != maximum.parameters || maximum.iterations == 0 {
            maximum.evaluation = marginal.evaluate(&maximum.parameters, FINE);
        }
        let variance = maximum.parameters.pop().map_or(0.0, f64::exp);
        maximum.evaluation = maximum.evaluation.leading(size);
        maximum.covariance = Cholesky::new(&maximum.evaluation.information, free, 1e-14).inverse();
        maximum.infinite.retain(|&column| column < size);
        let laplace_information = marginal.secant.map_or(0.0, |own| own[2]);
        let frailties = Frailties {
            frailty,
            variance,
            log_frailties: marginal.log_frailties,
            laplace_information,
        };
        Ok(FrailtyFit { maximum, frailties, independent })
    }
}
