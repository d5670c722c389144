//! The one rule for pivots and rounding.
//!
//! A factorisation is exact for a matrix whose entries are off by a few roundings of their diagonal (Higham, Accuracy
//! and Stability of Numerical Algorithms, chapter 10). So a pivot of that size is taken for zero, and the effect of such
//! a change on a result is part of its error.

use crate::failure::{Failure, Outcome};
use faer::fx128;

/// What a factorisation in double precision adds to the error of an entry, as a share of the diagonal.
pub const ROUNDING: f64 = 8.0 * f64::EPSILON;

/// A covariance counts as positive semidefinite if it is definite with its diagonal larger by this share.
pub const SEMIDEFINITE: f64 = 1e-10;

/// The share of its variance below which what is left of a coordinate is rounding, when up to `terms` others may have
/// been subtracted from it. Their roundings add in squares.
pub fn floor(terms: usize) -> f64 {
    5.0 * ROUNDING * (terms.max(1) as f64).sqrt()
}

/// What elimination in twice the precision left of a diagonal `entry`, or zero if that is within the entry's own
/// rounding.
pub fn significant(pivot: fx128, entry: f64) -> f64 {
    if pivot.0 > f64::EPSILON * entry {
        pivot.0
    } else {
        0.0
    }
}

/// Refuses a precision that rounding its entries could make singular. No single pivot shows that: the last one of an
/// intrinsic model gathers the roundings of all N rows, with either sign.
///
/// `inflation` gives each diagonal entry times the coordinate's variance. Their sum is the trace of the inverse of the
/// scaled matrix, which is about the inverse of its least eigenvalue when that is tiny. It is returned.
pub fn check_precision(inflation: impl Iterator<Item = f64>, entries_a_row: usize) -> Outcome<f64> {
    let (mut trace, mut worst) = (0.0, (0, 0.0));
    for (k, own) in inflation.enumerate() {
        trace += own;
        if own > worst.1 {
            worst = (k, own);
        }
    }
    if trace * 0.35 * ROUNDING * (entries_a_row as f64).powf(0.25) < 1.0 {
        return Ok(trace);
    }
    Err(Failure::NotPositive { at: worst.0 })
}
