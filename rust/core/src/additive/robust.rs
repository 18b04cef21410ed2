//! Each cluster's influence on the cumulative coefficients, and the sum of its squares at every time.
//!
//! While a row is at risk its influence drifts by the products of its covariates, its *exposures*,
//! times functions of time that all rows share. So the squares follow from the exposures'
//! cross-products, and a cluster is visited only when a row enters or leaves. Those sums are formed
//! afresh, in whitened covariates, whenever the risk set has changed much.
//! See "Additive hazards" in `docs/methods.md`.

use crate::linalg::{Gram, Isa, Lanes, Matrix, RowMatrix, add_scaled, column, dot};
use crate::risk::{Clusters, RiskSets};
use crate::watch;

/// By how much the risk set's information may grow or shrink within a period, on average over directions.
const MAX_CHANGE: f64 = 3.0;
/// How many times faster than the direct sums' the vector arithmetic of a period is.
const VECTOR_GAIN: usize = 4;

/// The least squares at one slot.
pub struct Step<'a> {
    pub slot: usize,
    /// `X'X` over the risk set, and the centred increments.
    pub products: &'a Matrix,
    pub increments: &'a [f64],
    /// The inverse of `X'X`, and the same with the intercept's column at covariates of zero.
    pub inverse: &'a Matrix,
    pub effects: &'a Matrix,
    /// Of each increment in the score.
    pub weights: &'a [f64],
}

pub struct Robust<'a> {
    sets: &'a RiskSets,
    clusters: &'a Clusters<'a>,
    /// In the caller's order.
    covariates: &'a RowMatrix,
    estimable: &'a [usize],
    /// For each cluster, its influence on the coefficients and then on the score. Within a period it
    /// lacks the exposures times the drifts.
    influence: RowMatrix,
    /// The sums of squares of the first half.
    squares: Vec<f64>,
    period: Option<Period>,
    /// No period begins before this slot.
    resting: usize,
    counts: Vec<u32>,
    pays: bool,
}

/// What a cluster has at risk.
#[derive(Clone)]
enum Exposed {
    Nothing,
    Row(u32),
    /// How many rows, and then their summed exposures.
    Rows(Box<(u32, Vec<f64>)>),
}

/// Slots with much the same risk set.
struct Period {
    first: usize,
    /// `X'X` and its inverse at the first.
    products: Matrix,
    inverse: Matrix,
    /// Its Cholesky factor, over the estimable columns.
    root: Matrix,
    /// A row for each column of the influence, with a number for each exposure.
    drifts: Vec<Vec<f64>>,
    /// Summed over the clusters: the exposures times each influence, and times each other.
    mixed: Vec<Vec<f64>>,
    crossed: Vec<Vec<f64>>,
    exposed: Vec<Exposed>,
}

fn pairs(count: usize) -> usize {
    count * (count + 1) / 2
}

impl<'a> Robust<'a> {
    pub fn new(
        sets: &'a RiskSets,
        clusters: &'a Clusters<'a>,
        covariates: &'a RowMatrix,
        estimable: &'a [usize],
    ) -> Self {
        let (size, exposures) = (covariates.columns(), pairs(estimable.len()));
        let counts: Vec<u32> = sets.row_counts().iter().map(|own| own.total() as u32).collect();
        let visits: f64 = counts.iter().map(|&count| f64::from(count)).sum();
        let of_row = exposures * (exposures + 6 * size);
        Self {
            sets,
            clusters,
            covariates,
            estimable,
            influence: RowMatrix::zeros(clusters.count(sets), 2 * size),
            squares: vec![0.0; size],
            period: None,
            resting: 0,
            counts,
            pays: visits * (VECTOR_GAIN * size * size) as f64
                > 2.0 * sets.rows() as f64 * of_row as f64,
        }
    }

    fn row(&self, position: usize) -> &'a [f64] {
        self.covariates.row(self.sets.order()[position] as usize)
    }

    /// Takes in a slot, and writes the variances after it. A slot that adds nothing needs [`Self::skip`].
    pub fn add(&mut self, step: &Step, variances: &mut [f64]) {
        let (sets, slot, size) = (self.sets, step.slot, self.squares.len());
        let limit = MAX_CHANGE * self.estimable.len() as f64;
        let has_changed = |own: &Period| {
            own.products.dot(step.inverse) > limit || own.inverse.dot(step.products) > limit
        };
        if self.period.as_ref().is_some_and(has_changed) {
            self.skip(slot);
        }
        let exposures = pairs(self.estimable.len());
        let is_large = self.counts[slot] as usize * VECTOR_GAIN * size > exposures * exposures / 2;
        let mut period = self.period.take();
        if let Some(period) = &mut period {
            sets.arriving(0, slot).for_each(|at| self.change(period, at, 1.0, &[]));
        } else if self.pays && is_large && slot >= self.resting {
            period = self.begin(step);
        }
        let Some(mut period) = period else {
            self.add_directly(step);
            return variances.copy_from_slice(&self.squares);
        };
        period.advance(step, self.estimable);
        let mut jump = vec![0.0; 2 * size];
        for at in sets.events(slot) {
            for j in 0..size {
                jump[j] =
                    self.clusters.scale(sets, at) * dot(column(step.effects, j), self.row(at));
                jump[size + j] = step.weights[j] * jump[j];
            }
            self.change(&mut period, at, -1.0, &jump);
        }
        for at in sets.leaving(0, slot).skip(sets.events(slot).len()) {
            self.change(&mut period, at, -1.0, &[]);
        }
        period.variances(&self.squares, variances);
        self.period = Some(period);
    }

    /// Ends any period, which leaves the influences whole.
    pub fn skip(&mut self, slot: usize) {
        let Some(mut period) = self.period.take() else { return };
        // A period that was too short to pay for itself is followed by a stretch of direct sums.
        let wait = pairs(self.estimable.len()) / VECTOR_GAIN + 2;
        self.resting = if slot - period.first < wait { slot + 4 * wait } else { 0 };
        self.squares.fill(0.0);
        for (cluster, exposed) in std::mem::take(&mut period.exposed).into_iter().enumerate() {
            watch::spend(period.drifts.len() * period.crossed.len());
            let exposures = self.exposures_of(&period, exposed);
            let own = self.influence.row_mut(cluster);
            own.iter_mut()
                .zip(&period.drifts)
                .for_each(|(own, drifts)| *own += dot(drifts, &exposures));
            self.squares.iter_mut().zip(own).for_each(|(sum, own)| *sum += *own * *own);
        }
    }

    pub fn score_variance(mut self) -> Matrix {
        self.skip(self.sets.slots());
        let size = self.squares.len();
        let (lanes, mut gram) = (Lanes::new(size), Gram::new(size));
        for cluster in 0..self.clusters.count(self.sets) {
            gram.push(lanes, 1.0, &lanes.padded(&self.influence.row(cluster)[size..]));
        }
        gram.finish()
    }

    fn add_directly(&mut self, step: &Step) {
        let (sets, size) = (self.sets, self.squares.len());
        for at in sets.members(0, step.slot) {
            watch::spend(size * size);
            let row = self.row(at);
            let residual = f64::from(at < sets.events(step.slot).end) - dot(row, step.increments);
            let own = self.influence.row_mut(self.clusters.of(sets, at));
            for j in 0..size {
                let moved =
                    self.clusters.scale(sets, at) * residual * dot(column(step.effects, j), row);
                self.squares[j] += moved * (2.0 * own[j] + moved);
                own[j] += moved;
                own[size + j] += step.weights[j] * moved;
            }
        }
    }

    fn begin(&mut self, step: &Step) -> Option<Period> {
        let (kept, size) = (self.estimable, self.squares.len());
        // A known part of the hazard may be a combination of the other columns, so is left as it is.
        let is_known = |j: usize| step.inverse[(kept[j], kept[j])] == 0.0;
        let products = Matrix::from_fn(kept.len(), kept.len(), |i, j| match is_known(i.max(j)) {
            true => f64::from(i == j),
            false => step.products[(kept[i], kept[j])],
        });
        let zeros = vec![0.0; pairs(kept.len())];
        let mut period = Period {
            first: step.slot,
            products: step.products.clone(),
            inverse: step.inverse.clone(),
            root: nalgebra::Cholesky::new(products)?.unpack(),
            drifts: vec![zeros.clone(); 2 * size],
            mixed: vec![zeros.clone(); size],
            crossed: (1..=zeros.len()).map(|length| vec![0.0; length]).collect(),
            exposed: vec![Exposed::Nothing; self.clusters.count(self.sets)],
        };
        self.sets.members(0, step.slot).for_each(|at| self.change(&mut period, at, 1.0, &[]));
        Some(period)
    }

    fn exposures(&self, period: &Period, position: usize) -> Vec<f64> {
        let (row, mut whitened) = (self.row(position), Vec::with_capacity(self.estimable.len()));
        for (i, &j) in self.estimable.iter().enumerate() {
            let earlier: f64 =
                whitened.iter().enumerate().map(|(k, z)| period.root[(i, k)] * z).sum();
            whitened.push((row[j] - earlier) / period.root[(i, i)]);
        }
        let (scale, mut products) =
            (self.clusters.scale(self.sets, position), Vec::with_capacity(period.crossed.len()));
        for (i, a) in whitened.iter().enumerate() {
            products.extend(whitened[..=i].iter().map(|b| scale * a * b));
        }
        products
    }

    /// Empty if it has none.
    fn exposures_of(&self, period: &Period, exposed: Exposed) -> Vec<f64> {
        match exposed {
            Exposed::Nothing => Vec::new(),
            Exposed::Row(position) => self.exposures(period, position as usize),
            Exposed::Rows(rows) => rows.1,
        }
    }

    /// A row enters, or with a `sign` of -1 leaves with any `jump` in its cluster's influence.
    fn change(&mut self, period: &mut Period, position: usize, sign: f64, jump: &[f64]) {
        watch::spend(period.crossed.len().pow(2));
        let (cluster, own) =
            (self.clusters.of(self.sets, position), self.exposures(period, position));
        let exposed = std::mem::replace(&mut period.exposed[cluster], Exposed::Nothing);
        let (count, mut exposures) = match exposed {
            Exposed::Nothing => (0, Vec::new()),
            Exposed::Row(at) if at as usize == position => (1, own.clone()),
            Exposed::Row(_) => (1, self.exposures_of(period, exposed)),
            Exposed::Rows(rows) => *rows,
        };
        let (influence, count) =
            (self.influence.row_mut(cluster), count.saturating_add_signed(sign as i32));
        period.add_cluster(-1.0, influence, &exposures, &mut self.squares);
        Isa::run(
            #[inline(always)]
            |isa| {
                for (influence, drifts) in influence.iter_mut().zip(&period.drifts) {
                    *influence -= sign * isa.dot(drifts, &own);
                }
            },
        );
        add_scaled(influence, 1.0, jump);
        exposures.resize(if count > 0 { own.len() } else { 0 }, 0.0);
        add_scaled(&mut exposures, sign, &own);
        period.add_cluster(1.0, influence, &exposures, &mut self.squares);
        period.exposed[cluster] = match count {
            0 => Exposed::Nothing,
            1 if sign > 0.0 => Exposed::Row(position as u32),
            _ => Exposed::Rows(Box::new((count, exposures))),
        };
    }
}

impl Period {
    fn add_cluster(
        &mut self,
        sign: f64,
        influence: &[f64],
        exposures: &[f64],
        squares: &mut [f64],
    ) {
        squares.iter_mut().zip(influence).for_each(|(sum, own)| *sum += sign * own * own);
        Isa::run(
            #[inline(always)]
            |_| {
                let rows =
                    self.mixed.iter_mut().zip(influence).take_while(|_| !exposures.is_empty());
                for (sums, own) in rows.chain(self.crossed.iter_mut().zip(exposures)) {
                    add_scaled(sums, sign * own, exposures);
                }
            },
        );
    }

    fn advance(&mut self, step: &Step, estimable: &[usize]) {
        let whitened = |vector: &[f64]| -> Vec<f64> {
            let own: Vec<f64> = estimable.iter().map(|&j| vector[j]).collect();
            (0..own.len()).map(|k| dot(column(&self.root, k), &own)).collect()
        };
        let (increments, size) = (whitened(step.increments), self.mixed.len());
        let mut drift = Vec::with_capacity(self.crossed.len());
        for j in 0..size {
            let effect = whitened(column(step.effects, j));
            drift.clear();
            for (i, (a, b)) in effect.iter().zip(&increments).enumerate() {
                drift.extend(effect[..i].iter().zip(&increments).map(|(c, d)| a * d + b * c));
                drift.push(a * b);
            }
            add_scaled(&mut self.drifts[j], -1.0, &drift);
            add_scaled(&mut self.drifts[size + j], -step.weights[j], &drift);
        }
    }

    fn variances(&self, squares: &[f64], out: &mut [f64]) {
        watch::spend(out.len() * self.crossed.len().pow(2));
        Isa::run(
            #[inline(always)]
            |isa| {
                for (j, (drifts, mixed)) in self.drifts.iter().zip(&self.mixed).enumerate() {
                    let mut half = isa.dot(drifts, mixed);
                    for (i, (drift, row)) in drifts.iter().zip(&self.crossed).enumerate() {
                        half += drift * (isa.dot(row, drifts) - 0.5 * row[i] * drift);
                    }
                    out[j] = squares[j] + 2.0 * half;
                }
            },
        );
    }
}
