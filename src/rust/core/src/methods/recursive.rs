//! What every method that integrates a recursion adds to its estimate.

use crate::condition::chain::pull_on_observed;
use crate::estimate::{Estimate, Job};
use crate::interval::Interval;
use crate::structure::recursion::Recursion;
use crate::tolerance::BY_RANK;

/// Adds the errors of the moments, and the gradient at observed values. `ranges` may give, for each coordinate, its
/// greatest root mean square distance from its centre, from any state in its parent's window.
pub fn finish<const R: usize>(
    recursion: &Recursion<R>,
    intervals: &[Interval],
    ranges: &[f64],
    job: &Job,
    mut estimate: Estimate,
) -> Estimate {
    if !estimate.log_probability.is_finite() || estimate.error.is_nan() {
        (estimate.log_probability, estimate.error) = (f64::NEG_INFINITY, f64::INFINITY);
    }
    // A fit's error is relative to the range of what it was fitted to, which can be far wider than the law.
    let relative = 10.0 * estimate.error.min(1.0) + BY_RANK[R - 1];
    for (k, (marginal, step)) in estimate.marginals.iter_mut().zip(&recursion.steps).enumerate() {
        let widest =
            step.sd.min(intervals[k].width / 12_f64.sqrt()).min(ranges.get(k).copied().unwrap_or(f64::MAX));
        marginal.add_error(relative, marginal.variance.sqrt().max(widest));
    }
    pull_on_observed(recursion, intervals, job, &mut estimate);
    estimate
}
