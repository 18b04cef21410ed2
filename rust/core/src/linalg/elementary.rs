//! An exponential that vectorises, which the system library's does not.

use super::{Isa, Quad};

impl Quad {
    /// `e^x` as `power * (1 + fraction)`, for `x` between -708 and 709.
    #[inline(always)]
    fn exp_parts(self) -> (Self, Self) {
        // Adding this leaves the nearest whole number in the low bits.
        const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
        // ln 2 in two parts, the first short enough that its multiples are exact.
        const LN2_HIGH: f64 = 2_977_044_471.0 / 4_294_967_296.0;
        const LN2_LOW: f64 = 1.908_214_929_270_587_7e-10;
        const INVERSE_FACTORIALS: [f64; 14] = {
            let mut terms = [1.0; 14];
            let mut k = 2;
            while k < 14 {
                terms[k] = terms[k - 1] / k as f64;
                k += 1;
            }
            terms
        };
        let isa = self.isa;
        let biased = isa.splat(ROUNDER + 1023.0);
        let shifted = biased.plus_product(self, isa.splat(std::f64::consts::LOG2_E));
        let doublings = shifted - biased;
        let r = self.plus_product(doublings, isa.splat(-LN2_HIGH));
        let r = r.plus_product(doublings, isa.splat(-LN2_LOW));
        // Taylor's series on |r| <= ln(2) / 2, its even and odd terms side by side.
        let square = r * r;
        let (mut even, mut odd) =
            (isa.splat(INVERSE_FACTORIALS[12]), isa.splat(INVERSE_FACTORIALS[13]));
        for k in [10, 8, 6, 4, 2] {
            even = isa.splat(INVERSE_FACTORIALS[k]).plus_product(square, even);
            odd = isa.splat(INVERSE_FACTORIALS[k + 1]).plus_product(square, odd);
        }
        (shifted.low_bits_as_exponent(), r.plus_product(square, even.plus_product(r, odd)))
    }

    /// Right to two units in the last place. It is zero below about `e^-709`, and infinite above
    /// `e^709.4`.
    #[inline(always)]
    pub fn exp(self) -> Self {
        let (power, fraction) = self.clamp(-709.0, 710.0).exp_parts();
        power * (fraction + 1.0)
    }

    /// `e^x` and `1 - e^x` for `x <= 0`, each to full relative precision.
    #[inline(always)]
    pub fn exp_and_complement(self) -> (Self, Self) {
        let (power, fraction) = self.clamp(-709.0, 0.0).exp_parts();
        (power.plus_product(power, fraction), (self.isa.splat(1.0) - power) - power * fraction)
    }
}

/// Replaces each of `values` by the exponential of its excess over `shift`.
pub fn exponentiate(values: &mut [f64], shift: f64) {
    Isa::run(
        #[inline(always)]
        |isa| {
            // Two at a time, as one alone spends most of its time waiting on its own last step.
            let (pairs, rest) = values.as_chunks_mut::<8>();
            for pair in pairs {
                let [a, b] = pair.as_chunks_mut().0 else { unreachable!() };
                (*a, *b) =
                    ((isa.quad(*a) - shift).exp().values, (isa.quad(*b) - shift).exp().values);
            }
            let (quads, rest) = rest.as_chunks_mut();
            for quad in quads {
                *quad = (isa.quad(*quad) - shift).exp().values;
            }
            if !rest.is_empty() {
                let last = isa.quad(std::array::from_fn(|lane| rest[lane.min(rest.len() - 1)]));
                rest.copy_from_slice(&(last - shift).exp().values[..rest.len()]);
            }
        },
    );
}
