//! Independent units, and the sandwich that sums influence values within them.

use super::RiskSets;
use crate::groups::Groups;
use crate::linalg::{Gram, Lanes, Matrix, sum_matrices, vectorised};
use crate::parallel::{self, BLOCK};

/// Which rows are independent of which.
#[derive(Debug, Clone, Copy, Default)]
pub struct Clusters<'a> {
    /// Each row's cluster and the number of clusters. Without it, every row is its own.
    pub codes: Option<(&'a [u32], usize)>,
    /// Whether the copies that `freq` stands for all lie in the row's cluster. If not, they are
    /// independent copies of it, and `freq` must be the same throughout a cluster.
    pub hold_copies: bool,
}

impl Clusters<'_> {
    /// What a row's influence value is multiplied by before it is summed within its cluster.
    /// `f` independent copies add `f * total^2`, which is one copy scaled by the root of `f`.
    #[inline(always)]
    pub fn scale(&self, sets: &RiskSets, position: usize) -> f64 {
        let (mass, freq) = (sets.mass(position), sets.freq(position));
        if self.hold_copies || freq == 1.0 { mass } else { mass / freq.sqrt() }
    }

    pub fn count(&self, sets: &RiskSets) -> usize {
        self.codes.map_or(sets.rows(), |(_, count)| count)
    }

    #[inline(always)]
    pub fn of(&self, sets: &RiskSets, position: usize) -> usize {
        self.codes.map_or(position, |(codes, _)| codes[sets.order()[position] as usize] as usize)
    }

    /// The cross-product of cluster totals. `add_influence(lanes, total, scale, position)` adds
    /// `scale` times the row's influence to `total`.
    #[inline(always)]
    pub fn cross_product(
        &self,
        sets: &RiskSets,
        columns: usize,
        add_influence: impl Fn(Lanes, &mut [f64], f64, usize) + Sync,
    ) -> Matrix {
        let members = self.codes.map(|(codes, count)| {
            let positions = &sets.positions()[..];
            Groups::new(
                parallel::tabulate(codes.len(), move |row| [codes[row], positions[row]]),
                count,
            )
        });
        let count = self.count(sets);
        let tasks = (sets.rows() / BLOCK.max(16 * columns)).clamp(1, 64);
        let products = parallel::map(parallel::pieces(count, count.div_ceil(tasks)), |clusters| {
            vectorised(
                columns,
                #[inline(always)]
                |lanes| {
                    let mut gram = Gram::new(columns);
                    let mut total = lanes.zeros();
                    for cluster in clusters {
                        let alone = [cluster as u32];
                        lanes.clear(&mut total);
                        for &position in members.as_ref().map_or(&alone[..], |all| all.get(cluster))
                        {
                            let position = position as usize;
                            add_influence(lanes, &mut total, self.scale(sets, position), position);
                        }
                        gram.push(lanes, 1.0, &total);
                    }
                    gram.finish()
                },
            )
        });
        sum_matrices(columns, products)
    }
}
