//! The function H whose expectation is wanted: a sum of terms, each a product or a sum of functions of one
//! coordinate.

mod table;

pub use table::{Table, Tables};

use crate::failure::Outcome;

/// The user's functions. They may live on another thread, so calls are few and carry many points.
pub trait Functions: Sync {
    /// Function number `function` at each of `points`. Every value is finite.
    fn evaluate(&self, function: usize, points: &[f64]) -> Outcome<Vec<f64>>;
    /// The points at which that function is known to jump or kink.
    fn breaks(&self, function: usize) -> &[f64];
    /// The function of the whole vector, at draws that lie one after another.
    fn evaluate_whole(&self, draws: &[f64]) -> Outcome<Vec<f64>>;
}

/// `u(shift + scale * x[at])`, where x is measured from its mean and u is the user's function `function`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Factor {
    pub at: usize,
    pub function: usize,
    pub shift: f64,
    pub scale: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Join {
    Product,
    Sum,
}

impl Join {
    /// The value of a term without factors.
    pub fn identity(self) -> f64 {
        match self {
            Self::Product => 1.0,
            Self::Sum => 0.0,
        }
    }

    #[inline(always)]
    pub fn apply<T: std::ops::Add<Output = T> + std::ops::Mul<Output = T>>(self, a: T, b: T) -> T {
        match self {
            Self::Product => a * b,
            Self::Sum => a + b,
        }
    }
}

/// A coordinate may have any number of factors, in any order.
#[derive(Clone, Debug, PartialEq)]
pub struct Term {
    pub join: Join,
    pub factors: Vec<Factor>,
}

/// A value and a bound on its error, both to be multiplied by `exp(log_scale)`: a product of a thousand
/// factors can leave the range of a double.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scaled {
    pub value: f64,
    pub error: f64,
    pub log_scale: f64,
}

impl Scaled {
    pub fn exact(value: f64) -> Self {
        Self { value, error: 0.0, log_scale: 0.0 }
    }

    /// The same number on another scale.
    pub fn at_scale(self, log_scale: f64) -> Self {
        let times = |x: f64| match (self.log_scale - log_scale).exp() {
            _ if x == 0.0 => 0.0,
            ratio if ratio.is_normal() => x * ratio,
            _ => x.signum() * (x.abs().ln() + self.log_scale - log_scale).exp(),
        };
        Self { value: times(self.value), error: times(self.error), log_scale }
    }
}

impl std::ops::Add for Scaled {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let size = |x: Self| x.log_scale + (x.value.abs() + x.error).ln();
        let log_scale = if size(self) > size(other) { self.log_scale } else { other.log_scale };
        let (a, b) = (self.at_scale(log_scale), other.at_scale(log_scale));
        Self { value: a.value + b.value, error: a.error + b.error, log_scale }
    }
}

impl std::ops::Mul for Scaled {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        let times = |a: f64, b: f64| if a == 0.0 || b == 0.0 { 0.0 } else { a * b };
        let error = times(self.error, other.value.abs() + other.error) + times(other.error, self.value.abs());
        let product =
            Self { value: self.value * other.value, error, log_scale: self.log_scale + other.log_scale };
        match product.value.abs() {
            size if size > 1e100 || (size < 1e-100 && size > 0.0) => {
                product.at_scale(product.log_scale + size.ln())
            }
            _ => product,
        }
    }
}
