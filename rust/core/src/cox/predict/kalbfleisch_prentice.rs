//! Kalbfleisch and Prentice's hazard: the `h` at which `sum w r / (exp(h r) - 1)` over the events
//! equals the survivors' risk. See "Predicted curves" in `docs/methods.md`.

use std::convert::Infallible;

use crate::cox::means::RiskSet;
use crate::cox::{Cox, MergedSets, Partition};
use crate::linalg::{RowMatrix, add_scaled, dot};

/// A slot's log total risk and its hazard so far, which is NaN once it has been found.
type Guess = [f64; 2];

/// An event's term of the sum, before its weight.
pub fn term(hazard: f64, risk: f64) -> f64 {
    if hazard * risk < 1e-100 { hazard.recip() } else { risk / (hazard * risk).exp_m1() }
}

/// A row for each slot that is still open, with these rows' share of the sum, of how fast it falls
/// with `h`, and of how fast it falls with each coefficient.
fn sums(cox: &Cox, coefficients: &[f64], guesses: &[Guess]) -> RowMatrix {
    let mut sums = RowMatrix::zeros(guesses.len(), 2 + cox.covariates.columns());
    for (slot, &[log_total, hazard]) in guesses.iter().enumerate().filter(|(_, own)| own[1] > 0.0) {
        let out = sums.row_mut(slot);
        for at in cox.sets.events(slot).filter(|&at| cox.sets.weight(at) > 0.0) {
            crate::watch::spend(64);
            let mut x = cox.covariates.row(at);
            if cox.is_time_varying() {
                cox.varying.apply(slot, x.to_mut());
            }
            let x = &*x;
            let risk = (dot(x, coefficients) - log_total).exp();
            let (own, weight, y) = (term(hazard, risk), cox.sets.weight(at), hazard * risk);
            let excess =
                if y < 1e-4 { y / 2.0 + y * y / 12.0 } else { hazard * (own + risk) - 1.0 };
            add_scaled(out, weight * own, &[1.0, own + risk]);
            add_scaled(&mut out[2..], weight * own * excess, x);
        }
    }
    sums
}

/// The sum is convex and falling in `h`, and Breslow's hazard lies below the root, so Newton's
/// method climbs to it. All slots move together, as each step may cost a pass over the workers.
/// Returns the rows of [`sums`] at the root, which takes the place of the sum.
fn solve<'a, E>(
    columns: usize,
    sets: impl Iterator<Item = RiskSet<'a>>,
    mut sums: impl FnMut(&[Guess]) -> Result<RowMatrix, E>,
) -> Result<RowMatrix, E> {
    let (mut guesses, wanted): (Vec<Guess>, Vec<f64>) =
        sets.map(|set| ([set.log_total, set.ties.hazard], set.risk.survivors)).unzip();
    let mut roots = RowMatrix::zeros(wanted.len(), 2 + columns);
    (0..wanted.len()).for_each(|slot| roots.row_mut(slot)[0] = f64::INFINITY);
    let mut open: Vec<usize> = (0..wanted.len()).filter(|&slot| wanted[slot] != 0.0).collect();
    for _ in 0..1000 {
        if open.is_empty() {
            break;
        }
        let found = sums(&guesses)?;
        open.retain(|&slot| {
            let (own, root) = (found.row(slot), roots.row_mut(slot));
            let step = ((own[0] - wanted[slot]) / own[1]).max(0.0);
            root.copy_from_slice(own);
            root[0] = guesses[slot][1] + step;
            // The derivatives are from before the step.
            let goes_on = step > 1e-11 * root[0];
            guesses[slot][1] = if goes_on { root[0] } else { f64::NAN };
            goes_on
        });
    }
    Ok(roots)
}

pub fn roots<'a>(
    cox: &Cox,
    coefficients: &[f64],
    sets: impl Iterator<Item = RiskSet<'a>>,
) -> RowMatrix {
    let sums = |guesses: &[Guess]| Ok::<_, Infallible>(sums(cox, coefficients, guesses));
    let Ok(roots) = solve(cox.covariates.columns(), sets, sums);
    roots
}

impl MergedSets {
    /// `sums` gives the total of [`Partition::product_limit_sums`].
    pub fn product_limit<E>(
        &self,
        sums: impl FnMut(&[Guess]) -> Result<RowMatrix, E>,
    ) -> Result<RowMatrix, E> {
        solve(self.means.columns(), (0..self.means.slots()).map(|slot| self.risk_set(slot)), sums)
    }
}

impl Partition {
    pub fn product_limit_sums(&self, coefficients: &[f64], guesses: &[Guess]) -> RowMatrix {
        sums(&self.0, &self.0.with_offset(coefficients), guesses)
    }
}
