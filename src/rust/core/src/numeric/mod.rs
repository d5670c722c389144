//! Building blocks that know nothing of boxes.

pub mod chebyshev;
pub mod dense;
pub mod gamma;
pub mod lanes;
pub mod normal;
pub mod parallel;
pub mod pivot;
pub mod quadrature;
pub mod random;
pub mod scale_mixture;
pub mod scaled;
pub mod small;
pub mod sparse;
pub mod sum;
pub mod tails;

/// The largest power of two that is at most `x`, or the least normal number.
#[inline(always)]
pub fn power_below(x: f64) -> f64 {
    f64::from_bits(x.max(f64::MIN_POSITIVE).to_bits() & f64::INFINITY.to_bits())
}

/// Element `k`, or the only one.
#[inline(always)]
pub fn recycled(values: &[f64], k: usize) -> f64 {
    values[if values.len() == 1 { 0 } else { k }]
}

/// Rises from 0 at `from` to 1 at `to`, with two continuous derivatives. It stands in for a threshold wherever a
/// result must be smooth in the problem. NaN gives 0.
pub fn ramp(x: f64, from: f64, to: f64) -> f64 {
    match (x - from) / (to - from) {
        t if t >= 1.0 => 1.0,
        t if t > 0.0 => t * t * t * (10.0 + t * (6.0 * t - 15.0)),
        _ => 0.0,
    }
}
