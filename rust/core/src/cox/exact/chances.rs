//! Each row's chance of failing at each slot under discrete ties, for residuals and the baseline.
//! See "Exact ties" in `docs/methods.md`.

use super::discrete::{PowerSums, RowChances};
use super::series::LightRows;
use crate::cox::direct::DirectSums;
use crate::cox::moments::RiskSums;
use crate::cox::stored::{Stored, add_deviation};
use crate::cox::ties::SlotWeights;
use crate::cox::{Cox, Ties, running};
use crate::linalg::{Lanes, RowMatrix, Strided, add_scaled};
use crate::parallel;

type Solve = fn(&DirectSums, Option<&PowerSums>, f64) -> Option<RowChances>;

/// With `p` a row's chance, the sums over one risk set.
#[derive(Clone)]
pub struct ChanceSums {
    /// Infinite where everyone at risk fails.
    pub log_theta: f64,
    /// Of `p (1 - p)`, and the mean of the covariates that is weighted by it.
    pub variance: f64,
    pub centre: Vec<f64>,
    /// The mean of the covariates that is weighted by `p`.
    pub mean: Vec<f64>,
    /// As in [`RowChances`]. Empty if all rows are direct.
    series: Vec<f64>,
}

impl ChanceSums {
    /// The coefficient of `u^(power + 1)` in the series of `p (1 - p)`.
    fn variance_term(&self, power: usize) -> f64 {
        let square = (0..power).map(|k| self.series[k] * self.series[power - 1 - k]);
        self.series[power] - square.sum::<f64>()
    }
}

pub struct Chances<'a> {
    cox: &'a Cox,
    coefficients: &'a [f64],
    solve: Solve,
    /// With a row of power sums for each slot.
    light: Option<(running::State<'a>, LightRows, RowMatrix)>,
}

impl<'a> Chances<'a> {
    pub fn new(cox: &'a Cox, coefficients: &'a [f64], solve: Solve) -> Self {
        let (sets, plain) = (&cox.sets, SlotWeights::plain(Ties::Breslow));
        let sums = (!cox.is_time_varying()).then(|| RiskSums::new(cox, coefficients, plain));
        let light = sums.and_then(|sums| {
            let RiskSums::Running(state) = sums else { return None };
            let light = LightRows::new(&state, &vec![1.0; sets.slots()], f64::INFINITY)?;
            let mut scalars = RowMatrix::zeros(sets.slots(), light.powers);
            light.each_power(cox, |power, weights, _| {
                for (slot, sum) in sets.gather(&cox.chunks, weights).into_iter().enumerate() {
                    scalars.row_mut(slot)[power] = sum.total();
                }
            });
            Some((state, light, scalars))
        });
        Self { cox, coefficients, solve, light }
    }

    /// Loads the slot's direct rows, and returns their positions too.
    fn at(&self, slot: usize, direct: &mut DirectSums) -> (Vec<usize>, RowChances) {
        let (sets, deaths) = (&self.cox.sets, self.cox.deaths(slot));
        let by_series = self.light.as_ref().and_then(|(state, light, scalars)| {
            let sums = PowerSums {
                log_unit: light.cutoff.ln(),
                scalars: scalars.row(slot),
                vectors: Strided::padded(&[], 0),
                bracket: light.bracket(state, slot)?,
                deaths: 0.0,
                predictors: 0.0,
            };
            let positions: Vec<usize> = light.heavy_at(sets, slot).collect();
            direct.load(slot, positions.iter().copied());
            let has_survivors = state.sums[slot].survivors > 1e-6 * state.sums[slot].failing;
            Some((positions, has_survivors.then(|| (self.solve)(direct, Some(&sums), deaths))??))
        });
        by_series.unwrap_or_else(|| {
            let positions: Vec<usize> = sets.members(sets.stratum_of_slot(slot), slot).collect();
            direct.load(slot, positions.iter().copied());
            let found =
                (direct.failing < direct.size()).then(|| (self.solve)(direct, None, deaths));
            let certain = || RowChances {
                log_theta: f64::INFINITY,
                direct: vec![[1.0, 0.0]; direct.size()],
                series: Vec::new(),
            };
            (positions, found.flatten().unwrap_or_else(certain))
        })
    }

    /// For each slot.
    pub fn sums(&self) -> Vec<ChanceSums> {
        let Cox { sets, chunks, covariates, .. } = self.cox;
        let columns = covariates.columns();
        let of_slots = parallel::map(chunks.iter(), |chunk| {
            let mut direct = DirectSums::new(self.cox, self.coefficients);
            let of_slot = |slot: usize| {
                let RowChances { log_theta, direct: chances, series } =
                    self.at(slot, &mut direct).1;
                let [centre, mean] = [vec![0.0; columns], vec![0.0; columns]];
                let mut sums = ChanceSums { log_theta, variance: 0.0, centre, mean, series };
                for (member, ([fail, survive], freq)) in
                    chances.iter().zip(&direct.weight).enumerate()
                {
                    sums.variance += freq * fail * survive;
                    add_scaled(&mut sums.centre, freq * fail * survive, direct.table().row(member));
                    add_scaled(&mut sums.mean, freq * fail, direct.table().row(member));
                }
                sums
            };
            chunk.slots.clone().map(of_slot).collect::<Vec<_>>()
        });
        let mut all = of_slots.concat();
        if let Some((_, light, scalars)) = &self.light {
            let width = Lanes::new(columns).width();
            light.each_power(self.cox, |power, weights, carried| {
                parallel::map(
                    chunks.iter().zip(chunks.split_slots(&mut all, 1)),
                    |(chunk, out)| {
                        sets.gather_rows(chunk, covariates.dense(), weights, carried, |gathered| {
                            for (index, slot) in gathered.slots.enumerate() {
                                let sums = &mut out[slot - chunk.slots.start];
                                let Some(&term) = sums.series.get(power) else { continue };
                                let variance_term = sums.variance_term(power);
                                sums.variance += variance_term * scalars.row(slot)[power];
                                for part in [&*gathered.survivors, &*gathered.failing] {
                                    add_scaled(
                                        &mut sums.centre,
                                        variance_term,
                                        &part[index * width..],
                                    );
                                    add_scaled(&mut sums.mean, term, &part[index * width..]);
                                }
                            }
                        });
                    },
                );
            });
        }
        for (slot, sums) in all.iter_mut().enumerate() {
            let variance = sums.variance.max(f64::MIN_POSITIVE);
            sums.centre.iter_mut().for_each(|sum| *sum /= variance);
            sums.mean.iter_mut().for_each(|sum| *sum /= self.cox.deaths(slot));
        }
        all
    }

    /// The sums over slots of `factor(slot) (event - p) (x - centre)`, and of `p`.
    pub fn residuals(&self, factor: impl Fn(usize) -> f64) -> Stored {
        let (cox, all) = (self.cox, self.sums());
        let (mut stored, mut direct) =
            (Stored::zeros(cox), DirectSums::new(cox, self.coefficients));
        let scaled = self.light.as_ref().map_or(&[][..], |(_, light, _)| &light.scaled);
        for (slot, sums) in all.iter().enumerate() {
            let (positions, chances) = self.at(slot, &mut direct);
            let centre = || sums.centre.iter().copied();
            for (member, (at, [fail, survive])) in
                positions.into_iter().zip(chances.direct).enumerate()
            {
                let martingale = if member < direct.failing { survive } else { -fail };
                let x = direct.table().row(member);
                add_deviation(stored.scores.row_mut(at), factor(slot) * martingale, x, centre());
                stored.expected[at] += fail;
            }
            for at in
                cox.sets.events(slot).filter(|&at| !sums.series.is_empty() && scaled[at] > 0.0)
            {
                add_deviation(
                    stored.scores.row_mut(at),
                    factor(slot),
                    &cox.covariates.row(at),
                    centre(),
                );
            }
        }
        let mut powers = scaled.to_vec();
        for power in 0..self.light.as_ref().map_or(0, |(_, light, _)| light.powers) {
            let term = |slot: usize| all[slot].series.get(power).copied().unwrap_or(0.0);
            self.add_power(&mut stored, &all, &powers, term, &factor);
            powers
                .iter_mut()
                .zip(scaled)
                .for_each(|(u, own)| *u = if *u < 1e-100 { 0.0 } else { *u * own });
        }
        stored
    }

    /// Adds the chances `term(slot) * powers[position]`.
    fn add_power(
        &self,
        stored: &mut Stored,
        all: &[ChanceSums],
        powers: &[f64],
        term: impl Fn(usize) -> f64,
        factor: impl Fn(usize) -> f64,
    ) {
        let Cox { sets, covariates, .. } = self.cox;
        let (columns, lanes) = (covariates.columns(), Lanes::new(covariates.columns()));
        let mut centres = RowMatrix::zeros(sets.slots() + 1, columns);
        for (slot, sums) in all.iter().enumerate() {
            add_scaled(centres.row_mut(slot + 1), factor(slot) * term(slot), &sums.centre);
        }
        let (plain, weighted) = (sets.spread(&term), sets.spread(|slot| factor(slot) * term(slot)));
        let (centres, mut sum) = (sets.spread_rows(centres), lanes.zeros());
        for (at, (&power, &span)) in powers.iter().zip(sets.spans()).enumerate() {
            crate::watch::spend(16 + columns);
            lanes.set(&mut sum, -weighted.over(span), covariates.stored().padded(lanes, at));
            centres.add_over(lanes, &mut sum, 1.0, span);
            add_scaled(stored.scores.row_mut(at), power, &sum);
            stored.expected[at] += power * plain.over(span);
        }
    }
}
