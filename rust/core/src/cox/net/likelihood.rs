//! The partial likelihood as a function of the rows' linear predictors.

use crate::Result;
use crate::cox::moments::RiskSums;
use crate::cox::ties::SlotWeights;
use crate::cox::{Cox, Ties};
use crate::parallel;
use crate::risk::Rows;

/// A model with an offset and nothing else, on some of the rows.
pub struct ByPredictor {
    cox: Cox,
    /// The caller's row at each position.
    source: Vec<u32>,
}

/// All are divided by the summed weight. The vectors have the caller's rows, with zero for those left out.
#[derive(Default)]
pub struct Residuals {
    pub loglik: f64,
    pub expected: Vec<f64>,
    /// Observed less expected: the derivative by each row's predictor.
    pub martingale: Vec<f64>,
}

impl ByPredictor {
    /// Each row counts `freq(row)` times, which may be none.
    pub fn new(rows: &Rows, freq: impl Fn(usize) -> f64, ties: Ties) -> Result<Self> {
        let kept: Vec<u32> =
            (0..rows.exit.len() as u32).filter(|&own| freq(own as usize) > 0.0).collect();
        let codes = |values: Option<&[u32]>| values.map(|own| parallel::take(own, &kept));
        let (entry, stratum) = (codes(rows.entry), codes(rows.stratum));
        let weight = rows.weight.map(|own| parallel::take(own, &kept));
        let counts =
            rows.freq.map(|_| kept.iter().map(|&own| freq(own as usize)).collect::<Vec<_>>());
        let some = Rows {
            entry: entry.as_deref(),
            exit: &parallel::take(rows.exit, &kept),
            event: &parallel::take(rows.event, &kept),
            stratum: stratum.as_deref(),
            weight: weight.as_deref(),
            freq: counts.as_deref(),
            mark: None,
            ..*rows
        };
        let cox = Cox::new(&some, &[], Some(&&vec![0.0; kept.len()][..]), ties)?;
        Ok(Self { source: parallel::take(&kept, cox.sets.order()), cox })
    }

    pub fn weight(&self) -> f64 {
        self.cox.sets.weight_of(0..self.source.len())
    }

    pub fn events(&self) -> f64 {
        (0..self.cox.sets.slots()).map(|slot| self.cox.sets.observed_at(slot)).sum()
    }

    pub fn evaluate(&mut self, predictor: &[f64]) -> Residuals {
        let offsets = self.cox.covariates.stored_mut().rows_from_mut(0);
        offsets.iter_mut().zip(&self.source).for_each(|(out, &row)| *out = predictor[row as usize]);
        let (cox, inverse) = (&self.cox, self.weight().recip());
        let (plain, sets) = (SlotWeights::plain(cox.ties), &cox.sets);
        let sums = RiskSums::new(cox, &cox.with_offset(&[]), plain);
        let [mut expected, mut martingale] = [0; 2].map(|_| vec![0.0; predictor.len()]);
        for (at, (&row, own)) in self.source.iter().zip(sums.expected(plain)).enumerate() {
            let observed = sets.weight(at) * f64::from(sets.is_event(at));
            expected[row as usize] = own * inverse;
            martingale[row as usize] = (observed - own) * inverse;
        }
        Residuals { loglik: sums.loglik(plain) * inverse, expected, martingale }
    }
}
