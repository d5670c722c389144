//! Hands a part of the law to the sweep: as a recursion, or if it is small as a polytope.

use super::assembly::complete;
use crate::estimate::{Estimate, Job, Method};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::matrix::recursion::Ranked;
use crate::matrix::root::Root;
use crate::matrix::structure::Part;
use crate::plan::Plan;
use crate::sweep::{self, polytope, TOLERANCES};

/// `None` leaves the part to Monte Carlo.
pub fn solve(plan: &Plan, part: &Part, intervals: &[Interval], job: &Job) -> Outcome<Option<Estimate>> {
    let as_polytope = |tolerance: f64| {
        let roots = (job.wanted.draws == 0).then(|| Root::pair(plan.matrix, plan.role, part)).flatten();
        roots.map_or(Ok(None), |roots| polytope::solve(&roots, tolerance, intervals, job))
    };
    let Some(exact) = &part.exact else {
        let estimate = as_polytope(TOLERANCES[1])?;
        if estimate.is_none() && job.settings.method == Some(Method::Sweep) {
            plan.admits(Method::Sweep, job.wanted.draws > 0)?;
            return Err(Failure::Unsupported(
                "the covariance is singular, and the box or h too extreme for it",
            ));
        }
        return Ok(estimate);
    };
    // A law with a recursion has mass in every box, so a polytope that finds none has only declined.
    let as_polytope = |tolerance: f64| match as_polytope(tolerance) {
        Err(Failure::EmptyBox | Failure::Singular) => Ok(None),
        outcome => outcome,
    };
    let as_recursion = || Ok(complete(exact, sweep::solve(exact, intervals, job)?, intervals, &job.wanted));
    if matches!(exact.recursion, Ranked::Two(_)) {
        return as_polytope(TOLERANCES[1])?.map_or_else(as_recursion, Ok).map(Some);
    }
    // Rank 1 is quicker, but a dense matrix near correlation 1 fits its recursion poorly.
    let estimate = as_recursion()?;
    if estimate.error <= job.settings.tolerance(10.0 * TOLERANCES[0]).at(estimate.log_probability) {
        return Ok(Some(estimate));
    }
    Ok(as_polytope(TOLERANCES[0])?.filter(|other| other.error < estimate.error).or(Some(estimate)))
}
