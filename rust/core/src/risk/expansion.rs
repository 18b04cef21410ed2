//! A sandwich variance at every time, for influence values that are not plain cumulative sums.
//!
//! Between the times at which its rows enter and leave, a cluster's influence is a fixed
//! combination of a few functions of time. The cross-products of those combinations, kept up to
//! date, give the variance at any time.

use std::array::from_fn;

use crate::linalg::{Compensated, RowMatrix, add_scaled, dot};

pub struct Expansion<'a, const TERMS: usize> {
    clusters: Vec<[f64; TERMS]>,
    touched: Vec<usize>,
    products: [[Compensated; TERMS]; TERMS],
    /// Each cluster's influence on something else, whose covariance is wanted.
    loadings: Option<&'a RowMatrix>,
    loaded: [Vec<f64>; TERMS],
}

impl<'a, const TERMS: usize> Expansion<'a, TERMS> {
    pub fn new(clusters: usize, loadings: Option<&'a RowMatrix>) -> Self {
        Self {
            clusters: vec![[0.0; TERMS]; clusters],
            touched: Vec::new(),
            products: [[Compensated::default(); TERMS]; TERMS],
            loaded: from_fn(|_| vec![0.0; loadings.map_or(0, RowMatrix::columns)]),
            loadings,
        }
    }

    /// Adds `scale * change` to a cluster's combination.
    pub fn add(&mut self, cluster: usize, scale: f64, change: [f64; TERMS]) {
        let old = self.clusters[cluster];
        let new: [f64; TERMS] = from_fn(|term| old[term] + scale * change[term]);
        for (i, products) in self.products.iter_mut().enumerate() {
            for (j, product) in products[..=i].iter_mut().enumerate() {
                product.add(new[i] * new[j]);
                product.add(-old[i] * old[j]);
            }
            if let Some(loadings) = self.loadings {
                add_scaled(&mut self.loaded[i], scale * change[i], loadings.row(cluster));
            }
        }
        if old == [0.0; TERMS] {
            self.touched.push(cluster);
        }
        self.clusters[cluster] = new;
    }

    /// The variance where the functions have these `values`.
    pub fn variance(&self, values: [f64; TERMS]) -> f64 {
        let term =
            |i: usize, j: usize| values[i] * values[j] * self.products[i.max(j)][i.min(j)].value();
        (0..TERMS).flat_map(|i| (0..TERMS).map(move |j| term(i, j))).sum::<f64>().abs()
    }

    pub fn covariance(&self, values: [f64; TERMS]) -> Vec<f64> {
        let mut covariance = vec![0.0; self.loaded[0].len()];
        self.loaded
            .iter()
            .zip(values)
            .for_each(|(loaded, value)| add_scaled(&mut covariance, value, loaded));
        covariance
    }

    /// Turns each cluster's influence at these `values` into a multiple of the first function.
    pub fn freeze(&mut self, values: [f64; TERMS]) {
        let take = |cluster: usize| {
            (cluster, dot(&std::mem::replace(&mut self.clusters[cluster], [0.0; TERMS]), &values))
        };
        let frozen: Vec<_> = self.touched.drain(..).map(take).collect();
        self.products = [[Compensated::default(); TERMS]; TERMS];
        self.loaded.iter_mut().for_each(|loaded| loaded.fill(0.0));
        for (cluster, influence) in frozen.into_iter().filter(|(_, influence)| *influence != 0.0) {
            self.add(cluster, influence, from_fn(|term| f64::from(term == 0)));
        }
    }
}
