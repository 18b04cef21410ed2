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
    /// Each row's [`Self::scale`], where that is not its weight in the risk sets. So rows of weight
    /// zero can be measured against aggregated rows for data that lie elsewhere.
    pub scales: Option<&'a [f64]>,
}

impl Clusters<'_> {
    /// What a row's influence value is multiplied by before it is summed within its cluster.
    /// `f` independent copies add `f * total^2`, which is one copy scaled by the root of `f`.
    #[inline(always)]
    pub fn scale(&self, sets: &RiskSets, position: usize) -> f64 {
        let Some(weights) = sets.weights() else { return 1.0 };
        if let Some(scales) = self.scales {
            return scales[sets.order()[position] as usize];
        }
        let (weight, freq) = (weights[position], sets.freq(position));
        if self.hold_copies || freq == 1.0 { weight } else { weight / freq.sqrt() }
    }

    pub fn count(&self, sets: &RiskSets) -> usize {
        self.codes.map_or(sets.rows(), |(_, count)| count)
    }

    #[inline(always)]
    pub fn of(&self, sets: &RiskSets, position: usize) -> usize {
        self.codes.map_or(position, |(codes, _)| codes[sets.order()[position] as usize] as usize)
    }

    /// Each cluster's positions, or None where each is its own.
    pub fn members(&self, sets: &RiskSets) -> Option<Groups> {
        self.codes.map(|(codes, count)| {
            let positions = &sets.positions()[..];
            Groups::of(codes.len(), move |row| [codes[row], positions[row]], count)
        })
    }

    /// The cross-product of cluster totals. `add_influence(lanes, total, scale, position)` adds
    /// `scale` times the row's influence to `total`, and `fetch(position, sooner)` names two that
    /// are to come. The span of the sooner is in the cache by then.
    #[inline(always)]
    pub fn cross_product(
        &self,
        sets: &RiskSets,
        columns: usize,
        fetch: impl Fn(usize, usize) + Sync,
        add_influence: impl Fn(Lanes, &mut [f64], f64, usize) + Sync,
    ) -> Matrix {
        let members = self.members(sets);
        let count = self.count(sets);
        let tasks = (sets.rows() / BLOCK).clamp(1, Gram::most_tasks(columns));
        let products = parallel::map(parallel::pieces(count, count.div_ceil(tasks)), |clusters| {
            vectorised(
                columns,
                #[inline(always)]
                |lanes| {
                    let mut gram = Gram::new(columns);
                    let mut total = lanes.zeros();
                    let first =
                        members.as_ref().map_or(0, |all| all.bounds[clusters.start] as usize);
                    let mut coming =
                        members.as_ref().map_or(&[][..], |all| &all.members[first..]).windows(17);
                    for cluster in clusters {
                        let alone = [cluster as u32];
                        lanes.clear(&mut total);
                        for &position in members.as_ref().map_or(&alone[..], |all| all.get(cluster))
                        {
                            if let Some(coming) = coming.next() {
                                sets.fetch(coming[16] as usize);
                                fetch(coming[16] as usize, coming[6] as usize);
                            }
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
