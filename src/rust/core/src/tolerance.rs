//! The error allowed in log P.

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
