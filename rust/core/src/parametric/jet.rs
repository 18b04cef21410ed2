//! Numbers that carry their first and second derivatives, so that a distribution is only its formula.

use std::array::from_fn;
use std::ops::{Add, Div, Mul, Neg, Sub};

#[derive(Debug, Clone, Copy)]
pub struct Jet<const N: usize> {
    pub value: f64,
    pub gradient: [f64; N],
    pub hessian: [[f64; N]; N],
}

impl<const N: usize> Jet<N> {
    #[inline(always)]
    pub fn constant(value: f64) -> Self {
        Self { value, gradient: [0.0; N], hessian: [[0.0; N]; N] }
    }

    #[inline(always)]
    pub fn variable(value: f64, index: usize) -> Self {
        Self { gradient: from_fn(|i| f64::from(i == index)), ..Self::constant(value) }
    }

    /// A function of this number, given its value and its first two derivatives here.
    #[inline(always)]
    pub fn through(self, value: f64, slope: f64, curvature: f64) -> Self {
        let Self { gradient, hessian, .. } = self;
        Self {
            value,
            gradient: from_fn(|i| slope * gradient[i]),
            hessian: from_fn(|i| {
                from_fn(|j| slope * hessian[i][j] + curvature * gradient[i] * gradient[j])
            }),
        }
    }

    #[inline(always)]
    pub fn exp(self) -> Self {
        let value = self.value.exp();
        self.through(value, value, value)
    }

    #[inline(always)]
    pub fn ln(self) -> Self {
        let slope = self.value.recip();
        self.through(self.value.ln(), slope, -slope * slope)
    }

    /// `ln(1 + e^x)`.
    pub fn softplus(self) -> Self {
        let small = (-self.value.abs()).exp();
        let slope = if self.value > 0.0 { 1.0 } else { small } / (1.0 + small);
        self.through(self.value.max(0.0) + small.ln_1p(), slope, small / (1.0 + small).powi(2))
    }

    /// `ln(1 - e^x)` for a negative `x`.
    pub fn log_complement(self) -> Self {
        let (chance, rest) = (self.value.exp(), -self.value.exp_m1());
        if chance == 0.0 {
            return Self::constant(0.0);
        }
        // Dividing first keeps the squares in range where `rest` is tiny.
        let relative = self / rest;
        let value = if chance < 0.5 { (-chance).ln_1p() } else { rest.ln() };
        relative.through(value, -chance, -chance)
    }

    /// `(e^x - 1 - .. - x^(skip - 1) / (skip - 1)!) / x^skip`, for a `skip` of 1 or 2. It is
    /// smooth through zero.
    pub fn exp_remainder(self, skip: usize) -> Self {
        const INVERSE_FACTORIALS: [f64; 22] = {
            let (mut terms, mut k) = ([1.0; 22], 2);
            while k < 22 {
                terms[k] = terms[k - 1] / k as f64;
                k += 1;
            }
            terms
        };
        let x = self.value;
        if x.abs() < 1.0 {
            let mut sums = [0.0; 3];
            for coefficient in INVERSE_FACTORIALS[skip..][..20].iter().rev() {
                sums =
                    [sums[0] * x + coefficient, sums[1] * x + sums[0], sums[2] * x + 2.0 * sums[1]];
            }
            return self.through(sums[0], sums[1], sums[2]);
        }
        // `x` times each remainder is the one before less a constant, which gives its derivatives too.
        let mut found = [x.exp(); 3];
        for _ in 0..skip {
            let value = (found[0] - 1.0) / x;
            let slope = (found[1] - value) / x;
            found = [value, slope, (found[2] - 2.0 * slope) / x];
        }
        self.through(found[0], found[1], found[2])
    }

    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            value: combine(self.value, other.value),
            gradient: from_fn(|i| combine(self.gradient[i], other.gradient[i])),
            hessian: from_fn(|i| from_fn(|j| combine(self.hessian[i][j], other.hessian[i][j]))),
        }
    }
}

macro_rules! operator {
    ($operator:ident, $method:ident, |$a:ident, $b:ident: $other:ty| $body:expr) => {
        impl<const N: usize> $operator<$other> for Jet<N> {
            type Output = Self;

            #[inline(always)]
            #[allow(clippy::suspicious_arithmetic_impl)]
            fn $method(self, $b: $other) -> Self {
                let $a = self;
                $body
            }
        }
    };
}

operator!(Add, add, |a, b: Self| a.zip(b, f64::add));
operator!(Sub, sub, |a, b: Self| a.zip(b, f64::sub));
operator!(Add, add, |a, b: f64| Self { value: a.value + b, ..a });
operator!(Sub, sub, |a, b: f64| Self { value: a.value - b, ..a });
operator!(Mul, mul, |a, b: f64| a.zip(a, |own, _| own * b));
operator!(Div, div, |a, b: f64| a.zip(a, |own, _| own / b));
operator!(Div, div, |a, b: Self| a * b.through(
    b.value.recip(),
    -b.value.powi(-2),
    2.0 * b.value.powi(-3)
));
operator!(Mul, mul, |a, b: Self| {
    let linear = a.zip(b, |of_a, of_b| of_a * b.value + a.value * of_b);
    let cross = |i: usize, j: usize| a.gradient[i] * b.gradient[j] + b.gradient[i] * a.gradient[j];
    let hessian = from_fn(|i| from_fn(|j| linear.hessian[i][j] + cross(i, j)));
    Self { value: a.value * b.value, gradient: linear.gradient, hessian }
});

impl<const N: usize> Neg for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        self * -1.0
    }
}
