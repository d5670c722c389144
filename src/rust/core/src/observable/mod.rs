//! The function H whose expectation is wanted: a sum of terms, each a product or a sum of functions of one
//! coordinate.

mod table;

pub use crate::numeric::scaled::Scaled;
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
