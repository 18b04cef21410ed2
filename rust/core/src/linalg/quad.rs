//! Four numbers that are computed on at once.
//!
//! On x86-64 with AVX2 the operations are single instructions. Elsewhere they are plain loops,
//! which the compiler turns into the machine's own vectors.

use std::array::from_fn;
use std::ops::{Add, Div, Mul, Sub};

#[cfg(target_arch = "x86_64")]
use pulp::{cast, x86::V3};

/// The instruction set in use. It is a constant wherever [`Isa::run`] has inlined its work.
#[derive(Debug, Clone, Copy)]
pub struct Isa {
    #[cfg(target_arch = "x86_64")]
    avx2: Option<V3>,
}

impl Isa {
    pub const PORTABLE: Self = Self {
        #[cfg(target_arch = "x86_64")]
        avx2: None,
    };

    /// Runs `work` compiled for this machine. Mark the closure, and whatever it calls,
    /// `#[inline(always)]`: code that is not inlined is still right, but very slow.
    #[inline(always)]
    pub fn run<R>(work: impl FnOnce(Self) -> R) -> R {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = V3::try_new() {
            return avx2.vectorize(
                #[inline(always)]
                || work(Self { avx2: Some(avx2) }),
            );
        }
        work(Self::PORTABLE)
    }

    /// False only on old x86-64 machines, which are not worth specialised copies of the code.
    #[inline(always)]
    pub fn is_current(self) -> bool {
        #[cfg(target_arch = "x86_64")]
        return self.avx2.is_some();
        #[cfg(not(target_arch = "x86_64"))]
        true
    }

    #[inline(always)]
    pub fn quad(self, values: [f64; 4]) -> Quad {
        Quad { values, isa: self }
    }

    /// Up to four `values`, and then `filler`.
    #[inline(always)]
    pub fn quad_or(self, values: &[f64], filler: f64) -> Quad {
        self.quad(from_fn(|lane| values.get(lane).copied().unwrap_or(filler)))
    }

    /// The sum of products, over the length of `a`.
    #[inline(always)]
    pub fn dot(self, a: &[f64], b: &[f64]) -> f64 {
        let ((a, a_rest), (b, b_rest)) = (a.as_chunks(), b[..a.len()].as_chunks());
        let mut sums = self.splat(0.0);
        for (&a, &b) in a.iter().zip(b) {
            sums = sums.plus_product(self.quad(a), self.quad(b));
        }
        sums.sum() + super::dot(a_rest, b_rest)
    }

    #[inline(always)]
    pub fn splat(self, value: f64) -> Quad {
        self.quad([value; 4])
    }
}

/// Starts to bring `address` into the cache. Any address is harmless.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
        sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[derive(Debug, Clone, Copy)]
pub struct Quad {
    pub values: [f64; 4],
    pub isa: Isa,
}

macro_rules! operator {
    ($operator:ident, $method:ident, $instruction:ident) => {
        impl $operator for Quad {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                #[cfg(target_arch = "x86_64")]
                if let Some(avx2) = self.isa.avx2 {
                    return self
                        .isa
                        .quad(cast(avx2.$instruction(cast(self.values), cast(other.values))));
                }
                self.isa.quad(from_fn(|lane| self.values[lane].$method(other.values[lane])))
            }
        }

        impl $operator<f64> for Quad {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                self.$method(self.isa.splat(other))
            }
        }
    };
}

operator!(Add, add, add_f64x4);
operator!(Sub, sub, sub_f64x4);
operator!(Mul, mul, mul_f64x4);
operator!(Div, div, div_f64x4);

impl Quad {
    /// `self + a * b`, in one rounding where the machine can.
    #[inline(always)]
    pub fn plus_product(self, a: Self, b: Self) -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = self.isa.avx2 {
            return self.isa.quad(cast(avx2.mul_add_f64x4(
                cast(a.values),
                cast(b.values),
                cast(self.values),
            )));
        }
        self + a * b
    }

    /// NaN stays NaN.
    #[inline(always)]
    pub fn clamp(self, low: f64, high: f64) -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = self.isa.avx2 {
            let raised = avx2.max_f64x4(avx2.splat_f64x4(low), cast(self.values));
            return self.isa.quad(cast(avx2.min_f64x4(avx2.splat_f64x4(high), raised)));
        }
        self.isa.quad(self.values.map(|value| value.clamp(low, high)))
    }

    /// The power of two whose biased exponent is in each number's lowest bits.
    #[inline(always)]
    pub(super) fn low_bits_as_exponent(self) -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = self.isa.avx2 {
            return self.isa.quad(cast(avx2.shl_const_u64x4::<52>(cast(self.values))));
        }
        self.isa.quad(self.values.map(|value| f64::from_bits(value.to_bits() << 52)))
    }

    /// The [`Self::sum`] of each of four.
    #[inline(always)]
    pub fn sums(quads: [Self; 4]) -> Self {
        let isa = quads[0].isa;
        #[cfg(target_arch = "x86_64")]
        if let Some(V3 { avx, .. }) = isa.avx2 {
            let [a, b, c, d] = quads;
            let ab = avx._mm256_hadd_pd(cast(a.values), cast(b.values));
            let cd = avx._mm256_hadd_pd(cast(c.values), cast(d.values));
            let crossed = avx._mm256_permute2f128_pd::<0x21>(ab, cd);
            return isa
                .quad(cast(avx._mm256_add_pd(avx._mm256_blend_pd::<0b1100>(ab, cd), crossed)));
        }
        isa.quad(quads.map(Self::sum))
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        let [a, b, c, d] = self.values;
        (a + b) + (c + d)
    }
}
