//! A potential is a function of one coordinate that multiplies the normal density. An interval is one: it is 1 inside
//! and 0 outside.

use crate::interval::Interval;
use crate::numeric::normal::Truncated;

/// The stand-in `exp(shift x - precision x^2 / 2)` that gives a normal law the mean and the variance that an interval
/// gives it, and that truncated law.
#[derive(Clone, Copy)]
pub struct Matched {
    pub precision: f64,
    pub shift: f64,
    pub centre: f64,
    /// The share of the variance that is left.
    pub share: f64,
    /// In standard units.
    pub law: Truncated,
}

impl Matched {
    /// The stand-in leaves at least the share `narrowest` of the variance.
    #[inline]
    pub fn new(interval: &Interval, mean: f64, variance: f64, narrowest: f64) -> Self {
        let sd = variance.sqrt();
        let law = interval.from(mean).times(sd.recip()).truncated();
        let (centre, share) = (interval.clamp(mean + sd * law.mean), law.variance.clamp(narrowest, 1.0));
        let precision = (share.recip() - 1.0) / variance;
        Self { precision, shift: precision * centre + law.mean / sd, centre, share, law }
    }
}
