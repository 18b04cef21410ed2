//! The sandwich variance of state probabilities at every time, without visiting every cluster.
//!
//! A cluster is a vector: its influence on each state's probability, and then its exposures. Each
//! time maps all such vectors by one linear step, so their cross-products follow from that step
//! alone. A single cluster is brought up to date only when it changes, by the product of the steps
//! since it last did. Path compression makes those products cost a logarithm each.

use crate::linalg::{RowMatrix, add_scaled};

/// The shape of a step. It has a row of `states` numbers for each of `sources`: what one unit of
/// that entry of a vector adds to the influence.
#[derive(Debug, Clone)]
pub struct Steps {
    pub states: usize,
    /// The states that can be left, and then the entries that are exposures.
    sources: Vec<usize>,
    leavable: usize,
}

impl Steps {
    pub fn new(states: usize, leavable: &[usize], exposures: usize) -> Self {
        let sources = leavable.iter().copied().chain(states..states + exposures).collect();
        Self { states, sources, leavable: leavable.len() }
    }

    pub fn size(&self) -> usize {
        self.sources.len() * self.states
    }

    fn width(&self) -> usize {
        self.states + self.sources.len() - self.leavable
    }

    /// Moves `vector` through `step`. It may stop short of the exposures, which are then zero.
    #[inline(always)]
    pub fn apply(&self, step: &[f64], vector: &mut [f64], scratch: &mut [f64]) {
        let scratch = &mut scratch[..self.states];
        scratch.copy_from_slice(&vector[..self.states]);
        for (&source, row) in self.sources.iter().zip(step.chunks_exact(self.states)) {
            match vector.get(source) {
                Some(0.0) => {}
                Some(&amount) => add_scaled(scratch, amount, row),
                None => break,
            }
        }
        vector[..self.states].copy_from_slice(scratch);
    }

    /// Maps a symmetric matrix of cross-products of vectors that are `width` long.
    pub fn apply_to_products(
        &self,
        step: &[f64],
        products: &mut [f64],
        width: usize,
        scratch: &mut [f64],
    ) {
        products.chunks_exact_mut(width).for_each(|row| self.apply(step, row, scratch));
        for (i, j) in (0..width).flat_map(|i| (0..i).map(move |j| (i, j))) {
            products.swap(i * width + j, j * width + i);
        }
        products.chunks_exact_mut(width).for_each(|row| self.apply(step, row, scratch));
    }
}

pub struct Propagation<'a> {
    shape: Steps,
    /// Node `k` holds the step from time `k` to time `parent[k]`. The last time has no node yet.
    nodes: Vec<f64>,
    parent: Vec<u32>,
    vectors: Vec<f64>,
    /// The time up to which each cluster is current, or `UNTOUCHED`.
    current: Vec<u32>,
    touched: Vec<usize>,
    products: Vec<f64>,
    loadings: Option<&'a RowMatrix>,
    /// For each column of `loadings`, the sum of the vectors weighted by it.
    loaded: Vec<f64>,
    path: Vec<usize>,
    scratch: Vec<f64>,
}

const UNTOUCHED: u32 = u32::MAX;

impl<'a> Propagation<'a> {
    pub fn new(shape: Steps, clusters: usize, loadings: Option<&'a RowMatrix>) -> Self {
        let width = shape.width();
        Self {
            nodes: Vec::new(),
            parent: Vec::new(),
            vectors: vec![0.0; clusters * width],
            current: vec![UNTOUCHED; clusters],
            touched: Vec::new(),
            products: vec![0.0; width * width],
            loaded: vec![0.0; width * loadings.map_or(0, RowMatrix::columns)],
            loadings,
            path: Vec::new(),
            scratch: vec![0.0; width],
            shape,
        }
    }

    pub fn reset(&mut self) {
        let width = self.shape.width();
        for cluster in self.touched.drain(..) {
            self.vectors[cluster * width..][..width].fill(0.0);
            self.current[cluster] = UNTOUCHED;
        }
        self.nodes.clear();
        self.parent.clear();
        self.products.fill(0.0);
        self.loaded.fill(0.0);
    }

    pub fn variance(&self, state: usize) -> f64 {
        self.products[state * (self.shape.width() + 1)]
    }

    /// The covariance of a state's probability with one column of the loadings.
    pub fn covariance(&self, state: usize, loading: usize) -> f64 {
        self.loaded[loading * self.shape.width() + state]
    }

    pub fn advance(&mut self, step: &[f64]) {
        crate::watch::spend(step.len() * self.shape.width());
        let width = self.shape.width();
        self.shape.apply_to_products(step, &mut self.products, width, &mut self.scratch);
        self.loaded
            .chunks_exact_mut(width)
            .for_each(|sum| self.shape.apply(step, sum, &mut self.scratch));
        self.nodes.extend_from_slice(step);
        self.parent.push(self.parent.len() as u32 + 1);
    }

    /// Adds `scale * change` to a cluster's vector.
    pub fn add(&mut self, cluster: usize, scale: f64, change: &[f64]) {
        self.catch_up(cluster);
        let width = self.shape.width();
        self.add_to_products(cluster, scale, 1.0, change);
        add_scaled(&mut self.vectors[cluster * width..][..width], scale, change);
        if let Some(loadings) = self.loadings {
            for (sum, loading) in self.loaded.chunks_exact_mut(width).zip(loadings.row(cluster)) {
                add_scaled(sum, scale * loading, change);
            }
        }
    }

    /// A pool stands for many clusters whose vectors are multiples of its own, and `squares` sums the
    /// squares of those multiples. This changes all of them. Pools have no loadings.
    pub fn add_to_pool(&mut self, pool: usize, squares: f64, change: &[f64]) {
        self.leave_pool(pool, squares, change);
        let width = self.shape.width();
        add_scaled(&mut self.vectors[pool * width..][..width], 1.0, change);
    }

    /// Some of a pool's clusters change, for the last time.
    pub fn leave_pool(&mut self, pool: usize, squares: f64, change: &[f64]) {
        self.catch_up(pool);
        self.add_to_products(pool, 1.0, squares, change);
    }

    #[inline(always)]
    fn catch_up(&mut self, cluster: usize) {
        let (width, size, now) = (self.shape.width(), self.shape.size(), self.parent.len() as u32);
        let since = std::mem::replace(&mut self.current[cluster], now);
        if since == UNTOUCHED {
            self.touched.push(cluster);
        } else if since < now {
            self.compress(since as usize);
            let step = &self.nodes[since as usize * size..][..size];
            self.shape.apply(
                step,
                &mut self.vectors[cluster * width..][..width],
                &mut self.scratch,
            );
        }
    }

    /// `(v + c)(v + c)' - v v'` is `c m' + m c'`, with `m` halfway between.
    #[inline(always)]
    fn add_to_products(&mut self, cluster: usize, scale: f64, copies: f64, change: &[f64]) {
        let width = self.shape.width();
        let vector = &self.vectors[cluster * width..][..width];
        for (i, &amount) in change.iter().enumerate().filter(|(_, amount)| **amount != 0.0) {
            for (j, (&before, &step)) in vector.iter().zip(change).enumerate() {
                let product = copies * scale * amount * (before + 0.5 * scale * step);
                self.products[i * width + j] += product;
                self.products[j * width + i] += product;
            }
        }
    }

    /// Makes `node`, and each node on the way from it, lead straight to the present.
    fn compress(&mut self, mut node: usize) {
        let (size, states, now) = (self.shape.size(), self.shape.states, self.parent.len() as u32);
        while self.parent[node] < now {
            self.path.push(node);
            node = self.parent[node] as usize;
        }
        while let Some(earlier) = self.path.pop() {
            let (before, after) = self.nodes.split_at_mut(node * size);
            for (row, own) in before[earlier * size..][..size]
                .chunks_exact_mut(states)
                .zip(after.chunks_exact(states))
            {
                self.shape.apply(&after[..size], row, &mut self.scratch);
                add_scaled(row, 1.0, own);
            }
            self.parent[earlier] = now;
            node = earlier;
        }
    }
}
