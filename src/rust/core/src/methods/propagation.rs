//! Expectation propagation along a recursion of rank 2, as an answer in its own right. It is the approximate
//! likelihood that a fit maximises first.

use super::method::{Case, Conditioning, Law, Method, Offer};
use crate::ep::chain::converge;
use crate::estimate::{Estimate, Family, Job};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::structure::recursion::{Ranked, Recursion};

pub struct Propagation;

fn recursion<'a>(law: Law<'a>) -> Outcome<&'a Recursion<2>> {
    match &law.exact()?.recursion {
        Ranked::Two(recursion) => Ok(recursion),
        Ranked::One(_) => Err(Failure::Unsupported("the sweep is as quick at rank 1")),
    }
}

impl Method for Propagation {
    fn path(&self) -> &'static str {
        "propagation"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "An approximation was asked for, and the matrix has a recursion."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[])?;
        recursion(case.law)?;
        case.wanted.check_marginal()?;
        if !case.wanted.approximate {
            return Err(Failure::Unsupported("it has no error bound"));
        }
        let conditioning = if case.observed > 0 { Conditioning::Chain } else { Conditioning::None };
        Ok(Offer { conditioning, ..Offer::on_recursion(5e-7 * case.law.size() as f64) })
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let (sites, approximation) = converge(recursion(law)?, intervals, job.watch)?;
        Ok(approximation.estimate(&sites, intervals))
    }
}
