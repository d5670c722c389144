//! The gradient of the log likelihood in the matrix, from moments given the box.
//!
//! By Fisher's identity it is the mean, given the box, of the gradient of the normal log density. With M the second
//! moment given the box, S the covariance and Q its inverse, that is (Q M Q - Q) / 2 in S, and (S - M) / 2 in Q. So one
//! set of moments serves any number of parameters.

pub mod band;
mod collector;
pub mod precision;
mod runs;
pub mod series;

pub use collector::{Collector, Errors};
pub use runs::{Runs, GROUPS};

/// Derivatives, and bounds on their errors.
#[derive(Clone, Debug, Default)]
pub struct Derivatives {
    pub values: Vec<f64>,
    pub errors: Vec<f64>,
}

impl Derivatives {
    /// Adds a multiple of others, each of which is in further doubt by this share. The errors need not cancel.
    pub fn add(&mut self, other: Self, weight: f64, doubt: f64) {
        if self.values.is_empty() && (weight, doubt) == (1.0, 0.0) {
            return *self = other;
        }
        self.values.resize(other.values.len(), 0.0);
        self.errors.resize(other.values.len(), 0.0);
        for (i, (value, error)) in other.values.iter().zip(&other.errors).enumerate() {
            self.values[i] += weight * value;
            self.errors[i] += weight * (error + doubt * value.abs());
        }
    }

    /// Puts others in the places from `first`, which may be past its end.
    pub fn put(&mut self, first: usize, other: Self) {
        for (own, other) in [(&mut self.values, other.values), (&mut self.errors, other.errors)] {
            own.resize(own.len().max(first + other.len()), 0.0);
            own[first..first + other.len()].copy_from_slice(&other);
        }
    }
}
