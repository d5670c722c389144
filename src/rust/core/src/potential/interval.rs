//! An interval as a potential.

use super::{Matched, Potential};
use crate::interval::Interval;

impl Potential for Interval {
    fn is_flat(&self) -> bool {
        self.is_free()
    }

    #[inline]
    fn matched(&self, mean: f64, variance: f64, narrowest: f64) -> Matched {
        let sd = variance.sqrt();
        let law = self.from(mean).times(sd.recip()).truncated();
        let (centre, share) = (self.clamp(mean + sd * law.mean), law.variance.clamp(narrowest, 1.0));
        let precision = (share.recip() - 1.0) / variance;
        Matched { precision, shift: precision * centre + law.mean / sd, centre, share, law }
    }
}
