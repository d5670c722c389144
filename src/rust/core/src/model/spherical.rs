//! The correlation 1 - 1.5 d + 0.5 d^3 up to d = 1: the overlap of two balls in three dimensions.

use super::kernel::{Kernel, Spec};
use super::stationary::{self, Correlation};
use crate::failure::Outcome;
use crate::numeric::lanes::Lanes;

struct Spherical;

pub fn build<'a>(spec: &Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>> {
    stationary::build(spec, Spherical)
}

impl Correlation for Spherical {
    #[inline(always)]
    fn at(&self, d: f64) -> f64 {
        let d = d.min(1.0);
        (1.0 - d) * (1.0 - d) * (1.0 + 0.5 * d)
    }

    /// Differences would blur the bend at 1.
    fn differentiate(&self, distances: &[Lanes], _: &[Lanes]) -> (Vec<Lanes>, Option<Vec<Lanes>>) {
        (distances.iter().map(|d| d.min(1.0)).map(|d| (d - 1.0) * (d + 1.0) * d * 1.5).collect(), None)
    }

    fn is_valid(&self, dimensions: usize) -> bool {
        dimensions <= 3
    }
}
