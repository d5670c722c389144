//! Observed values under a singular covariance, where some follow from the others.

use crate::failure::{Failure, Outcome};
use crate::model::Matrix;
use crate::numeric::dense::{self, Pivoted};
use crate::numeric::pivot;
use crate::watch::Watch;

/// A value that others imply may miss theirs by this share of its sd.
const CONSISTENT: f64 = 1e-8;

/// Those of the observed coordinates `equal` that the others determine. `given` has each one's value and mean.
/// Fails with `EmptyBox` if they contradict one another.
pub fn implied(
    joint: &Matrix,
    equal: &[usize],
    given: impl Fn(usize) -> [f64; 2],
    watch: &Watch,
) -> Outcome<Vec<usize>> {
    if equal.is_empty() {
        return Ok(Vec::new());
    }
    let variances: Vec<f64> = equal.iter().map(|&k| joint.entry(k, k)).collect();
    let floor: Vec<f64> =
        variances.iter().map(|variance| 10.0 * pivot::floor(equal.len()) * variance).collect();
    let Pivoted { order, factor } = dense::pivoted_cholesky(
        joint.block(equal, equal, watch)?,
        &floor,
        |k, left| left / variances[k],
        watch,
    )?;
    let mut white: Vec<f64> = Vec::new();
    for (i, &place) in order.iter().enumerate() {
        let [value, mean] = given(equal[place]);
        let terms = || white.iter().enumerate().map(|(j, z)| factor[(i, j)] * z);
        let gap = value - mean - terms().sum::<f64>();
        let rounding = 1e-13 * (value.abs() + mean.abs());
        if i < factor.ncols() {
            white.push(gap / factor[(i, i)]);
        } else if gap.abs()
            > CONSISTENT * (variances[place].sqrt() + terms().map(f64::abs).sum::<f64>()) + rounding
        {
            return Err(Failure::EmptyBox);
        }
    }
    Ok(order[factor.ncols()..].iter().map(|&place| equal[place]).collect())
}
