//! Scalar accumulators.

/// A sum that carries its rounding error (Knuth's two-sum), and so has about 32 digits. It
/// survives adding a large term and taking it out again.
#[derive(Debug, Clone, Copy, Default)]
pub struct Compensated {
    high: f64,
    low: f64,
}

impl From<Compensated> for f64 {
    #[inline(always)]
    fn from(sum: Compensated) -> Self {
        sum.value()
    }
}

impl std::ops::Neg for Compensated {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        Self { high: -self.high, low: -self.low }
    }
}

impl Compensated {
    #[inline(always)]
    pub fn of(terms: &[f64]) -> Self {
        let (mut sum, (quads, rest)) = (Self::default(), terms.as_chunks::<4>());
        if !quads.is_empty() {
            let mut sums = [sum; 4];
            quads.iter().for_each(|quad| (0..4).for_each(|lane| sums[lane].add(quad[lane])));
            sums.into_iter().for_each(|part| sum.merge(part));
        }
        rest.iter().for_each(|&term| sum.add(term));
        sum
    }

    #[inline(always)]
    pub fn add(&mut self, term: f64) {
        if !crate::GUARDED {
            return self.add_roughly(term);
        }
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

/// A plain sum. A long one is four side by side, so that no addition waits for the last.
#[inline(always)]
pub fn total(values: &[f64]) -> f64 {
    if values.len() < 8 {
        return values.iter().fold(0.0, |total, value| total + value);
    }
    let ((quads, rest), mut sums) = (values.as_chunks::<4>(), [0.0; 4]);
    quads.iter().for_each(|quad| (0..4).for_each(|lane| sums[lane] += quad[lane]));
    sums.iter().chain(rest).sum()
}
