//! Weights by rank, in a Fenwick tree.

/// Each number's place among the distinct ones, and how many those are.
pub type Ranks = (Vec<u32>, usize);

pub fn ranks(len: usize, number: impl Fn(usize) -> f64 + Sync + Copy) -> Ranks {
    let (mut ranks, mut distinct) = (vec![0; len], 0);
    for equal in crate::sort::by_number(len, number).chunk_by(|a, b| a[..2] == b[..2]) {
        equal.iter().for_each(|item| ranks[item[2] as usize] = distinct);
        distinct += 1;
    }
    (ranks, distinct as usize)
}

pub struct Ranked {
    tree: Vec<f64>,
    at_rank: Vec<f64>,
    total: f64,
}

impl Ranked {
    pub fn new(ranks: usize) -> Self {
        Self { tree: vec![0.0; ranks + 1], at_rank: vec![0.0; ranks], total: 0.0 }
    }

    pub fn add(&mut self, rank: u32, weight: f64) {
        self.total += weight;
        self.at_rank[rank as usize] += weight;
        let mut node = rank as usize + 1;
        while node < self.tree.len() {
            self.tree[node] += weight;
            node += node & node.wrapping_neg();
        }
    }

    pub fn below(&self, rank: u32) -> f64 {
        let (mut sum, mut node) = (0.0, rank as usize);
        while node > 0 {
            sum += self.tree[node];
            node &= node - 1;
        }
        sum
    }

    /// The weight below `rank` with half of that at it, and all the weight.
    pub fn placement(&self, rank: u32) -> [f64; 2] {
        [self.below(rank) + 0.5 * self.at(rank), self.total]
    }

    pub fn at(&self, rank: u32) -> f64 {
        self.at_rank[rank as usize]
    }

    pub fn total(&self) -> f64 {
        self.total
    }
}
