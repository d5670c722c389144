//! Building blocks that know nothing of boxes.

pub mod chebyshev;
pub mod dense;
pub mod lanes;
pub mod normal;
pub mod quadrature;
pub mod random;
pub mod small;
pub mod sum;
pub mod tails;

/// Whether the caller has installed a pool of several threads. Outside a pool nothing may call rayon: it
/// would start its global pool, which hangs in a forked process.
pub fn threads_available() -> bool {
    rayon::current_thread_index().is_some() && rayon::current_num_threads() > 1
}

/// The largest power of two that is at most `x`, or the least normal number.
#[inline(always)]
pub fn power_below(x: f64) -> f64 {
    f64::from_bits(x.max(f64::MIN_POSITIVE).to_bits() & f64::INFINITY.to_bits())
}
