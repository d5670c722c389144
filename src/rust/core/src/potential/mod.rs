//! A potential is a function of one coordinate that multiplies the normal density. An interval is one: it is 1 inside
//! and 0 outside.

mod interval;

use crate::numeric::normal::Truncated;

/// What expectation propagation needs of a potential.
pub trait Potential {
    /// Whether it is constant, and so needs no stand-in.
    fn is_flat(&self) -> bool;

    /// For a normal law of this mean and variance. The stand-in leaves at least the share `narrowest` of the variance.
    fn matched(&self, mean: f64, variance: f64, narrowest: f64) -> Matched;
}

/// The stand-in `exp(shift x - precision x^2 / 2)` that gives a normal law the mean and the variance that a potential
/// gives it.
#[derive(Clone, Copy)]
pub struct Matched {
    pub precision: f64,
    pub shift: f64,
    /// That mean, and that variance as a share of the law's own.
    pub centre: f64,
    pub share: f64,
    /// The law times the potential, in standard units.
    pub law: Truncated,
}
