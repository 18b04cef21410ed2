//! `exp(u . f)` for many `u` and many `f`, from its values at a few of the `f`: a cross
//! approximation. See "Effects that change with time" in `docs/methods.md`.

use super::{Isa, add_scaled, exponentiate};
use crate::parallel;

/// The most that `u . f` may move from the middle of a piece. It bounds the rank, and how much
/// relative accuracy the smallest terms lose.
const REACH: f64 = 3.0;
/// A smaller pivot is rounding error.
const NEGLIGIBLE: f64 = 2e-13;
/// The relative error allowed in any term that is checked.
const TOLERANCE: f64 = 1e-10;
/// How many `u` every `f` is checked with, and the reverse.
const WITNESSES: usize = 3;
const BLOCK: usize = 512;

/// Points, with a vector for each coordinate.
#[derive(Clone, Copy)]
pub struct Points<'a>(pub &'a [Vec<f64>]);

/// For any `u`, the term of `members[k]` is the sum of `weights[m][k]` times that of `nodes[m]`.
pub struct Piece {
    pub members: Vec<u32>,
    pub nodes: Vec<usize>,
    pub weights: Vec<Vec<f64>>,
}

impl Points<'_> {
    fn len(self) -> usize {
        self.0[0].len()
    }

    fn at(self, index: usize) -> Vec<f64> {
        self.0.iter().map(|own| own[index]).collect()
    }

    fn ends(self) -> Vec<[f64; 2]> {
        let widen = |[low, high]: [f64; 2], &x: &f64| [low.min(x), high.max(x)];
        self.0.iter().map(|own| own.iter().fold([own[0]; 2], widen)).collect()
    }

    /// Each is the farthest from those before it, so together they come near to every point.
    fn spread_out(self, scales: &[f64], most: usize) -> Vec<usize> {
        let (mut chosen, mut distances) = (vec![0], vec![f64::INFINITY; self.len()]);
        while chosen.len() < most {
            crate::watch::spend(self.len() * scales.len());
            let (last, mut farthest) = (self.at(chosen[chosen.len() - 1]), (0.0, 0));
            for (first, distances) in (0..).step_by(BLOCK).zip(distances.chunks_mut(BLOCK)) {
                Isa::run(
                    #[inline(always)]
                    |_| {
                        let mut squares = [0.0; BLOCK];
                        for ((own, last), scale) in self.0.iter().zip(&last).zip(scales) {
                            let pairs = squares.iter_mut().zip(&own[first..]);
                            pairs.for_each(|(sum, x)| *sum += (scale * (x - last)).powi(2));
                        }
                        let mut farther = 0;
                        for (distance, square) in distances.iter_mut().zip(squares) {
                            *distance = if square < *distance { square } else { *distance };
                            farther += usize::from(*distance > farthest.0);
                        }
                        for own in (first..).zip(distances).take_while(|_| farther > 0) {
                            farthest = if *own.1 > farthest.0 { (*own.1, own.0) } else { farthest };
                        }
                    },
                );
            }
            if farthest.0 == 0.0 {
                break;
            }
            chosen.push(farthest.1);
        }
        chosen
    }

    /// `exp(point . other)` for the points from `first` on.
    fn terms(self, first: usize, count: usize, other: &[f64]) -> Vec<f64> {
        let mut terms = vec![0.0; count];
        self.0.iter().zip(other).for_each(|(own, &x)| add_scaled(&mut terms, x, &own[first..]));
        exponentiate(&mut terms, 0.0);
        terms
    }
}

/// Pieces that together hold every `f`. `None` if they would need over `most` nodes.
pub fn skeleton(u: Points, f: Points, most: usize) -> Option<Vec<Piece>> {
    let sizes: Vec<f64> = u.ends().iter().map(|[low, high]| high.max(-low)).collect();
    if f.len() == 0 || !u.0.iter().flatten().all(|x| x.is_finite()) {
        return None;
    }
    let sampled = if sizes.len() == 1 { 48 } else { 256 };
    let ranges: Vec<f64> = f.ends().iter().map(|[low, high]| high - low).collect();
    let probes: Vec<Vec<f64>> = u.spread_out(&ranges, sampled).iter().map(|&i| u.at(i)).collect();
    let (mut pieces, mut nodes) = (Vec::new(), 0);
    let mut pending: Vec<Vec<u32>> = vec![(0..f.len() as u32).collect()];
    while let Some(members) = pending.pop() {
        let mut own: Vec<Vec<f64>> = f.0.iter().map(|all| parallel::take(all, &members)).collect();
        let ends = Points(&own).ends();
        for (own, [low, high]) in own.iter_mut().zip(&ends) {
            own.iter_mut().for_each(|x| *x -= 0.5 * (low + high));
        }
        let candidates = Points(&own).spread_out(&sizes, sampled);
        if let Some((chosen, weights)) = interpolate(u, &probes, Points(&own), &candidates, sampled)
        {
            nodes += chosen.len();
            let nodes = chosen.iter().map(|&k| members[k] as usize).collect();
            pieces.push(Piece { members, nodes, weights });
        } else {
            let reach = |g: &usize| sizes[*g] * (ends[*g][1] - ends[*g][0]);
            let widest = (0..sizes.len()).max_by(|a, b| reach(a).total_cmp(&reach(b)))?;
            let lowest = own[widest].iter().copied().fold(0.0, f64::min);
            let mut sides = own[widest].iter().map(|&x| x < 0.0 || x == lowest);
            let (low, high): (Vec<u32>, Vec<u32>) =
                members.iter().partition(|_| sides.next() == Some(true));
            if high.is_empty() {
                return None;
            }
            pending.extend([high, low]);
        }
        if nodes + pending.len() > most {
            return None;
        }
    }
    Some(pieces)
}

/// The nodes and weights of one piece, whose `f` are centred. `None` if it must be cut in two.
fn interpolate(
    u: Points,
    probes: &[Vec<f64>],
    f: Points,
    candidates: &[usize],
    sampled: usize,
) -> Option<(Vec<usize>, Vec<Vec<f64>>)> {
    let few: Vec<Vec<f64>> =
        f.0.iter().map(|own| candidates.iter().map(|&k| own[k]).collect()).collect();
    let mut table: Vec<Vec<f64>> =
        probes.iter().map(|probe| Points(&few).terms(0, candidates.len(), probe)).collect();
    if !table.iter().flatten().all(|term| ((-REACH).exp()..=REACH.exp()).contains(term)) {
        return None;
    }
    let (rows, columns, rank) = eliminate(&mut table);
    // A sample that is nearly used up says little about the points between.
    if 2 * rank > sampled {
        return None;
    }
    let nodes: Vec<usize> = columns[..rank].iter().map(|&k| candidates[k]).collect();
    let weigh = |first: usize, count: usize| {
        let mut weights: Vec<_> =
            rows[..rank].iter().map(|&i| f.terms(first, count, &probes[i])).collect();
        solve(&table, &mut weights);
        weights
    };
    let is_close = |exact: Vec<f64>, sum: &[f64]| {
        exact.iter().zip(sum).all(|(exact, sum)| (exact - sum).abs() <= TOLERANCE * exact)
    };
    let at_nodes: Vec<Vec<f64>> = nodes.iter().map(|&k| f.at(k)).collect();
    let blocks = parallel::map(parallel::pieces(f.len(), BLOCK), |block| {
        let weights = weigh(block.start, block.len());
        let agrees = |&i: &usize| {
            let terms = at_nodes.iter().map(|node| super::dot(node, &probes[i]).exp());
            is_close(f.terms(block.start, block.len(), &probes[i]), &combined(terms, &weights))
        };
        witnesses(&rows[rank..]).iter().all(agrees).then_some(weights)
    });
    let blocks: Vec<Vec<Vec<f64>>> = blocks.into_iter().collect::<Option<_>>()?;
    let weights: Vec<Vec<f64>> =
        (0..rank).map(|m| blocks.iter().flat_map(|own| &own[m]).copied().collect()).collect();
    let others = witnesses(&columns[rank..]);
    let agreed = parallel::map(parallel::pieces(u.len(), 4 * BLOCK), |block| {
        let of = |point: &[f64]| u.terms(block.start, block.len(), point);
        let terms: Vec<Vec<f64>> = at_nodes.iter().map(|node| of(node)).collect();
        others
            .iter()
            .map(|&k| candidates[k])
            .all(|k| is_close(of(&f.at(k)), &combined(weights.iter().map(|own| own[k]), &terms)))
    });
    agreed.iter().all(|&own| own).then_some((nodes, weights))
}

/// Of the sampled points that are no pivots, those that were farthest from the others.
fn witnesses(unused: &[usize]) -> Vec<usize> {
    let mut first = unused.to_vec();
    first.sort_unstable();
    first.truncate(WITNESSES);
    first
}

fn combined(multiples: impl Iterator<Item = f64>, vectors: &[Vec<f64>]) -> Vec<f64> {
    let mut sum = vec![0.0; vectors[0].len()];
    multiples.zip(vectors).for_each(|(multiple, own)| add_scaled(&mut sum, multiple, own));
    sum
}

/// Gaussian elimination with full pivoting, for as long as a pivot is left. Returns the order of the
/// rows and of the columns, and the number of pivots.
fn eliminate(table: &mut [Vec<f64>]) -> (Vec<usize>, Vec<usize>, usize) {
    let mut rows: Vec<usize> = (0..table.len()).collect();
    let (mut columns, mut rank): (Vec<usize>, _) = ((0..table[0].len()).collect(), 0);
    loop {
        let mut pivot = (NEGLIGIBLE, None);
        for (i, row) in table.iter().enumerate().skip(rank) {
            for (j, x) in row.iter().enumerate().skip(rank) {
                pivot = if x.abs() > pivot.0 { (x.abs(), Some((i, j))) } else { pivot };
            }
        }
        let Some((i, j)) = pivot.1 else { return (rows, columns, rank) };
        table.swap(rank, i);
        rows.swap(rank, i);
        table.iter_mut().for_each(|row| row.swap(rank, j));
        columns.swap(rank, j);
        let (done, rest) = table.split_at_mut(rank + 1);
        for row in rest {
            let multiple = row[rank] / done[rank][rank];
            row[rank] = multiple;
            add_scaled(&mut row[rank + 1..], -multiple, &done[rank][rank + 1..]);
        }
        rank += 1;
    }
}

/// Solves with the pivots' triangles. An inverse would lose the digits that these steps keep.
fn solve(triangles: &[Vec<f64>], right: &mut [Vec<f64>]) {
    for (i, row) in triangles.iter().enumerate().take(right.len()) {
        let (earlier, own) = right.split_at_mut(i);
        earlier.iter().zip(row).for_each(|(done, x)| add_scaled(&mut own[0], -x, done));
    }
    for i in (0..right.len()).rev() {
        let (own, later) = right.split_at_mut(i + 1);
        let pairs = later.iter().zip(&triangles[i][i + 1..]);
        pairs.for_each(|(done, x)| add_scaled(&mut own[i], -x, done));
        own[i].iter_mut().for_each(|x| *x /= triangles[i][i]);
    }
}
