//! Up to five coordinates, by nested Gauss-Legendre rules. In terms of independent standard normals the box is a
//! polytope, and its faces say where each integrand bends. So a singular or nearly singular covariance, whose oblique
//! edges no grid of the general path can follow, is no special case.
//!
//! The cost is about 20^(r - 1) normal tails at rank r, and at worst 100^(r - 1) when every level has layers.

mod faces;
mod nest;
mod results;
mod space;

use super::method::{Case, Conditioning, Law, Method, Offer};
use crate::either_rank;
use crate::estimate::{Estimate, Family, Job, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::linalg::square_root::{SquareRoot, MOST_ROWS};
use crate::model::Role;
use crate::structure::parts::Exact;
use crate::structure::recursion::Ranked;
use crate::tolerance::BY_RANK;

/// At rank 2 a polytope is quicker than the general sweep once the earlier coordinates leave one less than this share
/// of its variance: for a probability, for moments, and for a term of H.
const OBLIQUE: [f64; 3] = [3e-3, 1e-3, 1e-4];

pub struct PolytopePath;

impl Method for PolytopePath {
    fn path(&self) -> &'static str {
        "polytope"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "Nested quadrature integrates up to five coordinates whatever their covariance."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[])?;
        if case.law.size() > MOST_ROWS {
            return Err(Failure::Unsupported("the matrix has no structure of rank 1 or 2"));
        }
        if case.wanted.draws > 0 {
            return Err(Failure::Unsupported("it cannot draw from a singular covariance"));
        }
        let seconds = if is_oblique(case.law, &case.wanted) {
            5e-7 + 5e-4 * case.bounded as f64
        } else {
            2e-3 * case.law.size() as f64
        };
        let reaches = Some(tolerance(case.law).max(1e-10));
        Ok(Offer { reaches, ..Offer::on_entries(Conditioning::None, seconds) })
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let (n, exact) = (law.size(), law.part.exact.as_ref());
        let roots = match exact.filter(|exact| exact.misfit.white == 0.0) {
            Some(exact) => {
                let unit = |j: usize| (0..n).map(|i| f64::from(i == j)).collect::<Vec<f64>>();
                let columns = (0..n).map(|j| either_rank!(&exact.recursion, r => r.colour(unit(j))));
                SquareRoot::pair_from_columns(&columns.collect::<Vec<_>>())
            }
            None => SquareRoot::pair_from_entries(
                n,
                |i, j| law.entry(i, j),
                law.role == Role::Precision,
                law.matrix.rounding(),
            )
            .ok_or(Failure::Unsupported("the precision is too near to singular"))?,
        };
        match results::solve(&roots, tolerance(law), intervals, job) {
            // A law with a recursion has mass in every box, so a polytope that finds none has only failed.
            Err(Failure::EmptyBox | Failure::Singular) if exact.is_some() => {
                Err(Failure::Unsupported("the box is too thin"))
            }
            outcome => outcome,
        }
    }
}

fn tolerance(law: Law) -> f64 {
    BY_RANK[usize::from(!matches!(law.part.exact, Some(Exact { recursion: Ranked::One(_), .. })))]
}

fn is_oblique(law: Law, wanted: &Wanted) -> bool {
    let Some(Exact { recursion: Ranked::Two(recursion), .. }) = &law.part.exact else { return false };
    let task = if wanted.terms.is_empty() { usize::from(wanted.moments || wanted.gradient) } else { 2 };
    recursion
        .steps
        .iter()
        .zip(recursion.variances())
        .any(|(step, whole)| step.sd.powi(2) < OBLIQUE[task] * whole)
}
