//! Scalar accumulators.

/// A sum that carries its rounding error (Knuth's two-sum), and so has about 32 digits. It
/// survives adding a large term and taking it out again.
#[derive(Debug, Clone, Copy, Default)]
pub struct Compensated {
    high: f64,
    low: f64,
}

impl Compensated {
    #[inline(always)]
    pub fn add(&mut self, term: f64) {
        let sum = self.high + term;
        let absorbed = sum - self.high;
        self.low += (self.high - (sum - absorbed)) + (term - absorbed);
        self.high = sum;
    }

    /// A plain addition, for sums that nothing will be taken out of.
    #[inline(always)]
    pub fn add_roughly(&mut self, term: f64) {
        self.high += term;
    }

    #[inline(always)]
    pub fn merge(&mut self, other: Self) {
        self.add(other.high);
        self.low += other.low;
    }

    #[inline(always)]
    pub fn value(self) -> f64 {
        self.high + self.low
    }
}

/// The sum of `weight * ln(value)`. Values of equal weight are multiplied first, which saves
/// nearly all the logarithms.
#[derive(Debug, Clone, Copy)]
pub struct LogSum {
    total: f64,
    weight: f64,
    product: f64,
}

impl Default for LogSum {
    fn default() -> Self {
        Self { total: 0.0, weight: 1.0, product: 1.0 }
    }
}

impl LogSum {
    #[inline(always)]
    pub fn add(&mut self, weight: f64, value: f64) {
        let product = self.product * value;
        if weight == self.weight && (1e-290..1e290).contains(&product) {
            self.product = product;
        } else {
            *self = Self { total: self.value(), weight, product: value };
        }
    }

    #[inline(always)]
    pub fn value(self) -> f64 {
        self.total + self.weight * self.product.ln()
    }
}
