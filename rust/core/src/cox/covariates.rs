//! The one copy of the covariates: row by row in time order, with their values untouched.

use crate::linalg::{Lanes, RowMatrix};
use crate::parallel::{self, ScatteredNumbers};
use crate::risk::RiskSets;
use crate::table::{Column, TILE};

/// Rows whose median is a stratum's centre.
const SAMPLED: usize = 5;

#[derive(Debug)]
pub struct Covariates(RowMatrix);

impl Covariates {
    pub fn pack(sets: &RiskSets, columns: &[&dyn Column]) -> Self {
        let count = columns.len();
        let positions = sets.positions();
        let packed = ScatteredNumbers::zeros(sets.rows() * count + RowMatrix::SLACK);
        let task_rows = (16 * parallel::BLOCK / count.max(16)).max(TILE);
        parallel::map(parallel::pieces(sets.rows(), task_rows), |block| {
            let mut values = [0.0; TILE];
            let mut rows = vec![0.0; TILE * count];
            for (start, positions) in block.clone().step_by(TILE).zip(positions[block].chunks(TILE)) {
                let values = &mut values[..positions.len()];
                for (index, column) in columns.iter().enumerate() {
                    column.read(start, values);
                    rows.chunks_exact_mut(count).zip(&*values).for_each(|(row, &x)| row[index] = x);
                }
                for (row, &position) in rows.chunks_exact(count.max(1)).zip(positions) {
                    packed.write(position as usize * count, row);
                }
            }
        });
        Self(RowMatrix::from_padded(packed.into_vec(), count))
    }

    #[inline(always)]
    pub fn columns(&self) -> usize {
        self.0.columns()
    }

    #[inline(always)]
    pub fn row(&self, position: usize) -> &[f64] {
        self.0.row(position)
    }

    #[inline(always)]
    pub fn padded(&self, lanes: Lanes, position: usize) -> &[f64] {
        self.0.padded(lanes, position)
    }

    /// Writes the point that a stratum's rows are centred on.
    ///
    /// It is a median of a few rows, not a mean: an outlier cannot move it, it needs no storage,
    /// and a column that is constant within the stratum becomes exactly zero.
    #[inline(always)]
    pub fn centre(&self, lanes: Lanes, sets: &RiskSets, stratum: usize, out: &mut [f64]) {
        let rows = sets.rows_of(stratum);
        if rows.len() < 4 * SAMPLED {
            lanes.set(out, 1.0, self.padded(lanes, rows.start.min(sets.rows() - 1)));
        } else {
            self.sampled_median(rows, out);
        }
    }

    fn sampled_median(&self, rows: std::ops::Range<usize>, out: &mut [f64]) {
        for (column, out) in out[..self.columns()].iter_mut().enumerate() {
            let mut sample: [f64; SAMPLED] = std::array::from_fn(|k| {
                self.row(rows.start + (2 * k + 1) * rows.len() / (2 * SAMPLED))[column]
            });
            sample.sort_unstable_by(f64::total_cmp);
            *out = sample[SAMPLED / 2];
        }
    }
}
