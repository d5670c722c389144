//! The correlation exp(-d^power), which is positive definite in every dimension for a power in (0, 2] (Schoenberg, Ann.
//! Math. 39, 1938).

use super::kernel::{Kernel, Spec};
use super::stationary::{self, Correlation};
use crate::each_distance;
use crate::failure::Outcome;
use crate::numeric::lanes::Lanes;

struct PoweredExponential {
    power: f64,
}

pub fn build<'a>(spec: &Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>> {
    stationary::build(spec, PoweredExponential { power: spec.number("power") })
}

impl PoweredExponential {
    /// The log in lanes is finite at zero, where a small power would then leave a gap.
    #[inline(always)]
    fn raised(&self, d: Lanes) -> Lanes {
        Lanes::ZERO.below(d, (d.min(f64::MAX).ln() * self.power).exp(), 0.0)
    }
}

impl Correlation for PoweredExponential {
    fn at(&self, d: f64) -> f64 {
        (-d.powf(self.power)).exp()
    }

    fn apply(&self, distances: &mut [Lanes]) {
        each_distance!(distances, d => (-self.raised(d)).exp());
    }

    fn has_shape(&self) -> bool {
        true
    }

    fn differentiate(&self, distances: &[Lanes], values: &[Lanes]) -> (Vec<Lanes>, Option<Vec<Lanes>>) {
        let each = distances.iter().zip(values).map(|(d, value)| {
            let slope = -self.raised(*d) * *value;
            (slope * self.power, slope * d.min(f64::MAX).ln())
        });
        let (in_log, in_power) = each.unzip();
        (in_log, Some(in_power))
    }

    fn rounding(&self) -> f64 {
        8.0 * f64::EPSILON
    }
}
