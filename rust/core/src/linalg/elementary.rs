//! An exponential that vectorises, which the system library's does not.

/// Right to within two units in the last place. Results that would be subnormal are zero.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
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
    let shifted = x * std::f64::consts::LOG2_E + ROUNDER;
    let doublings = shifted - ROUNDER;
    let r = (x - doublings * LN2_HIGH) - doublings * LN2_LOW;
    // Taylor's series on |r| <= ln(2) / 2, grouped so that the terms can be formed side by side.
    let c = INVERSE_FACTORIALS;
    let (r2, pair) = (r * r, |k: usize| c[k] + c[k + 1] * r);
    let r4 = r2 * r2;
    let tail = (pair(2) + r2 * pair(4))
        + r4 * ((pair(6) + r2 * pair(8)) + r4 * (pair(10) + r2 * pair(12)));
    let power = f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52);
    let result = (1.0 + (r + r2 * tail)) * power;
    let result = if x < -708.0 { 0.0 } else { result };
    if x > 709.0 { f64::INFINITY } else { result }
}
