//! Building blocks that know nothing of boxes.

pub mod chebyshev;
pub mod dense;
pub mod lanes;
pub mod normal;
pub mod parallel;
pub mod quadrature;
pub mod random;
pub mod small;
pub mod sum;
pub mod tails;

/// The largest power of two that is at most `x`, or the least normal number.
#[inline(always)]
pub fn power_below(x: f64) -> f64 {
    f64::from_bits(x.max(f64::MIN_POSITIVE).to_bits() & f64::INFINITY.to_bits())
}
