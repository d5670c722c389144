//! The error allowed in log P.

/// The default tolerances of recursions of ranks 1 and 2, relative to max(1, |log P|).
pub const BY_RANK: [f64; 2] = [1e-11, 1e-8];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tolerance {
    Absolute(f64),
    /// Times max(1, |log P|).
    Relative(f64),
}

impl Tolerance {
    pub fn at(self, log_probability: f64) -> f64 {
        match self {
            Self::Absolute(tol) => tol,
            Self::Relative(tol) => tol * log_probability.abs().max(1.0),
        }
    }
}

/// Where a sweep's log P has this error, a correlation under this is left out of its pairs.
pub fn faded(error: f64) -> f64 {
    (10.0 * error).min(1e-5) + BY_RANK[0]
}
